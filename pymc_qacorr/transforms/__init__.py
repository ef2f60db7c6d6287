"""From a sampler's free vector to a correlation matrix: a file for each chart."""
