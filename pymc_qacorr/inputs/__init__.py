"""From what users bring to checked float64 arrays, and every error about it."""
