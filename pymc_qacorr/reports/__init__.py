"""From a fit to quantities, their errors, and a table."""
