"""Correlation matrices with bounds and fixed entries: their chart, and draws."""
