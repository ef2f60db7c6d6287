"""Normal coordinates at a fixed matrix near the posterior, scaled by a fixed root."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.geometry.exponential import JACOBIAN
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import NormalPoint, log_coordinates
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded


class WhitenedTransform(CorrelationChart, CenteredChart):
    name = "whitened"

    def __init__(self, anchor: Array, root: Array) -> None:
        super().__init__()
        self.p = len(anchor)
        # As bytes, since a transform is hashed.
        self._factor, self._root = np.linalg.cholesky(anchor).tobytes(), root.tobytes()

    @property
    def factor(self) -> Array:
        return np.frombuffer(self._factor).reshape(self.p, -1).copy()

    @property
    def root(self) -> Array:
        return np.frombuffer(self._root).reshape(n_pairs(self.p), -1).copy()

    def encode(self, value: Tensor, *parameters: Any) -> Tensor:
        x = log_coordinates(pt.as_tensor(self.factor), self.factor_of(value))[0]
        return pt.specify_shape(
            x @ np.linalg.inv(self.root).T, (*x.type.shape[:-1], len(self.root))
        )

    def decode(self, coordinates: Tensor, *parameters: Any) -> Decoded:
        x = widened(coordinates) @ self.root.T
        factor, _, log_jacobian, *_ = NormalPoint.batched(
            self.factor, x, self.powers(self.p), JACOBIAN
        )
        log_jacobian += np.linalg.slogdet(self.root)[1]
        return Decoded(factor, self.value_of(factor), log_jacobian)
