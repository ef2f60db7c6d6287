"""Coordinates in which the slopes of a regression on matrices have a round posterior."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor


class WhitenedSlopes(Transform):
    """For slopes (moderator, pair) whose posterior precision is about X'X ⊗ Ω + I / prior_sd².

    Ω is one study's share of the precision of the center, whose posterior has the root `root`.
    """

    name = "whitened"
    ndim_supp = 0

    def __init__(self, design: Array, root: Array, prior_sd: float) -> None:
        squares, self.rows = np.linalg.eigh(design.T @ design)
        sds, self.columns = np.linalg.eigh(root)
        self.scales = (np.outer(squares, sds**-2 / len(design)) + prior_sd**-2) ** -0.5

    def _scaled(self, value: Tensor, scales: Array) -> Tensor:
        rotated = self.rows.T @ pt.as_tensor(value) @ self.columns
        return (self.rows @ (scales * rotated) @ self.columns.T).astype(value.dtype)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._scaled(value, 1 / self.scales)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._scaled(value, self.scales)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.full_like(value, np.log(self.scales).mean())
