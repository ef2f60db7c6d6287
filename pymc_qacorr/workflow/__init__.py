"""Summaries, checks, comparisons and plots of fitted models."""
