"""Rows of normal data: their density, their sums, and the latents behind ordinal answers."""
