"""The PyMC classes. Importing this package registers their densities, transforms and steps."""

from pymc_qacorr.distributions import (  # noqa: F401
    constrained,
    containers,
    covariance,
    guided,
    lkj,
    logp,
    normal_rows,
    ordinal,
    pairwise,
    sample_correlations,
)
