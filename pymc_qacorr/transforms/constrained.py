"""The chart for matrices with bounds and fixed entries."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.compat import eigh
from pymc_qacorr.laws.constrained.draws import START_MARGIN
from pymc_qacorr.laws.constrained.solver import SOFTNESS
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.constrained import ConstrainedPoint, ConstrainedRV
from pymc_qacorr.transforms.base import Decoded, DecodingTransform, entries, with_size


class ConstrainedTransform(DecodingTransform):
    """Its `Decoded` holds the matrix in the factor's place, since fixed entries must stay exact."""

    name = "constrained"
    ndim_supp = 2

    def __init__(self, op: ConstrainedRV) -> None:
        self.op = op

    def chart_for(self, variable: Tensor) -> "ConstrainedTransform":
        return self

    def coordinates(self, value: Tensor, *inputs: Any, margin: float = 0.0) -> Tensor:
        """An entry nearer to a bound than `margin` of its range counts as that near."""
        constraints = self.op.constraints
        pairs, matrix = constraints.open_pairs, with_size(widened(value), len(constraints.lower))
        values, axes = eigh(matrix)
        logarithm = with_size(
            (axes * pt.log(values)[..., None, :]) @ axes.mT, len(constraints.lower)
        )
        shares = (entries(matrix, *pairs) - constraints.lower[pairs]) / np.subtract(
            *constraints[::-1]
        )[pairs]
        shares = pt.clip(shares, margin, 1 - margin) if margin else shares
        shifts = SOFTNESS * constraints.is_constrained[pairs] * (pt.log(shares) - pt.log1p(-shares))
        return entries(logarithm, *pairs) + shifts

    def coordinates_near(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.coordinates(value, margin=START_MARGIN)

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        return Decoded(*ConstrainedPoint.batched(value, *self.op.constraints.arguments)[:2])

    def assemble(self, decoded: Decoded) -> Tensor:
        return decoded.factor
