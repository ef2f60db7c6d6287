"""Start a learned center near the data.

From the wrong side of the identity it would stay there, explaining the data by a huge
`strength_sd`.
"""

from copy import copy

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import Chart
from pymc_qacorr.ops.random import MatrixRV

#: A mean of matrices with gaps may be indefinite, and is then shrunk toward the identity.
_LEAST_START_EIGENVALUE = 0.05


def mean_matrix(observed: Array) -> Array:
    """A valid matrix near the observed ones, which may have gaps."""
    p = observed.shape[-1]
    mean = np.ma.masked_invalid(observed.reshape(-1, p, p)).mean(axis=0).filled(0.0)
    np.fill_diagonal(mean, 1.0)
    least = np.linalg.eigvalsh(mean)[0]
    if least > 0 and not np.isnan(observed).any():
        return mean
    shrinkage = max(0.0, _LEAST_START_EIGENVALUE - least)
    return (mean + shrinkage * np.eye(p)) / (1 + shrinkage)


def start_near(model: pm.Model, center: Tensor, observed: Array) -> None:
    """Start the matrices behind a learned center at the mean of the observed ones."""
    p, start = observed.shape[-1], mean_matrix(observed)
    for rv in set(ancestors([center], blockers=model.free_RVs)) & set(model.free_RVs):
        op, transform = rv.owner.op, copy(model.rvs_to_transforms[rv])
        if isinstance(op, MatrixRV) and isinstance(transform, Chart) and rv.type.shape[-1] == p:
            transform.start = tuple(
                map(tuple, np.linalg.cholesky(start) if op.is_factor else start)
            )
            model.rvs_to_transforms[rv] = transform
