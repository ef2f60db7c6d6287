"""From a data frame, as it is, to checked rows."""
