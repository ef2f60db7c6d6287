"""From a fit to axes. matplotlib is imported only when a plot is drawn."""
