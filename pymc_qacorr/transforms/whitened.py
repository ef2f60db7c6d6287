"""Normal coordinates at a fixed matrix near the posterior, scaled by a fixed root."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.geometry.exponential import JACOBIAN
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import NormalPoint, log_coordinates
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded


class WhitenedTransform(CorrelationChart, CenteredChart):
    name = "whitened"

    def __init__(self, anchor: Array, root: Array) -> None:
        """`root` is a d×d matrix, or else one number for each matrix of `anchor`."""
        super().__init__()
        self.p, self.is_isotropic = anchor.shape[-1], np.ndim(root) < 2
        self.factor, self.root = FrozenArray.of(np.linalg.cholesky(anchor)), FrozenArray.of(root)

    def encode(self, value: Tensor, *parameters: Any) -> Tensor:
        x = log_coordinates(pt.as_tensor(self.factor.array), self.factor_of(value))[0]
        root = self.root.array
        coordinates = x / root[..., None] if self.is_isotropic else x @ np.linalg.inv(root).T
        return pt.specify_shape(coordinates, (*x.type.shape[:-1], n_pairs(self.p)))

    def decode(self, coordinates: Tensor, *parameters: Any) -> Decoded:
        anchor, root = self.factor.array, self.root.array
        if self.is_isotropic:
            x, scaling = widened(coordinates) * root[..., None], n_pairs(self.p) * np.log(root)
        else:
            x, scaling = widened(coordinates) @ root.T, np.linalg.slogdet(root)[1]
        factor, _, log_jacobian, *_ = NormalPoint.batched(anchor, x, self.powers(self.p), JACOBIAN)
        return Decoded(factor, self.value_of(factor), log_jacobian + scaling)
