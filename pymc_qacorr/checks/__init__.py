"""From a fit to findings, with a file for each kind."""
