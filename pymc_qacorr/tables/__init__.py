"""Correlation tables as people have them, read in steps that `reader` lists."""
