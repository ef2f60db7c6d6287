"""Build a ready model, sample it and check it, in one call."""
