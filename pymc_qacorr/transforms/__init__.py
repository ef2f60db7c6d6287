"""From a sampler's free vector to a correlation matrix: a file for each chart."""

# First, since `ops` loads the distributions, which must not meet a half-loaded transform.
from pymc_qacorr import ops  # noqa: F401
