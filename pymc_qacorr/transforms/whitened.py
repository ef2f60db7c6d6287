"""Normal coordinates at a fixed matrix near the posterior, scaled by a fixed root."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.geometry import NormalPoint, log_coordinates
from pymc_qacorr.transforms.base import CorrelationTransform, Decoded
from pymc_qacorr.transforms.starts import is_default_start


class WhitenedTransform(CorrelationTransform):
    name = "whitened"

    def __init__(self, anchor: Array, root: Array) -> None:
        super().__init__()
        # As bytes, since a transform is hashed.
        self.p, self._factor, self._root = (
            len(anchor),
            *(np.ascontiguousarray(x).tobytes() for x in (np.linalg.cholesky(anchor), root)),
        )

    @property
    def factor(self) -> Array:
        return np.frombuffer(self._factor).reshape(self.p, -1).copy()

    @property
    def root(self) -> Array:
        return np.frombuffer(self._root).reshape(n_pairs(self.p), -1).copy()

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        if is_default_start(value := pt.as_tensor(value)):
            return pt.zeros(n_pairs(self.p), value.dtype)
        return super().forward(value, *inputs)

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        return log_coordinates(pt.as_tensor(self.factor), factor)[0] @ np.linalg.inv(self.root).T

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        x = widened(value) @ self.root.T
        factor, _, log_jacobian, *_ = NormalPoint.batched(self.factor, x, self.powers(self.p), 1.0)
        return Decoded(factor, log_jacobian + np.linalg.slogdet(self.root)[1])
