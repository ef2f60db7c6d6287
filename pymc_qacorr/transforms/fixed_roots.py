"""Linear coordinates for a table of normal parameters whose rough posterior covariance is known."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_qacorr.arrays import Array, symmetric_root
from pymc_qacorr.compat.graph_types import Tensor


def _each_times(rows: Tensor, roots: Array) -> Tensor:
    return rows @ roots if roots.ndim == 2 else (rows[..., None, :] * roots).sum(axis=-1)


class FixedRoots(Transform):
    """Each row has its own covariance in `within`, and the rows have the one `between` them."""

    name = "whitened"
    ndim_supp = 0

    def __init__(self, within: Array, between: Array | None = None) -> None:
        self.within = symmetric_root(within)
        self.between = None if between is None else symmetric_root(between)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows = value if self.between is None else np.linalg.inv(self.between) @ pt.as_tensor(value)
        return _each_times(pt.as_tensor(rows), np.linalg.inv(self.within)).astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows = _each_times(pt.as_tensor(value), self.within)
        return (rows if self.between is None else self.between @ rows).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        roots = [x for x in (self.within, self.between) if x is not None]
        return pt.full_like(value, sum(np.log(np.linalg.eigvalsh(x)).mean() for x in roots))
