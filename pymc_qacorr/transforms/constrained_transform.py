"""The chart for matrices with bounds and fixed entries."""

import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.compat.linalg import eigh
from pymc_qacorr.compat.transform import Chart
from pymc_qacorr.laws.constrained.constrained_draws import START_MARGIN
from pymc_qacorr.laws.constrained.solver import SOFTNESS
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.constrained_ops import ConstrainedPoint, ConstrainedRV
from pymc_qacorr.ops.geometry import CorrelationFactor
from pymc_qacorr.transforms.correlation_chart import Decoded, entries, with_size


class ConstrainedTransform(Chart):
    name = "constrained"
    ndim_supp = 2

    def __init__(self, op: ConstrainedRV) -> None:
        self.op = op

    def encode(self, value: TensorLike, *parameters: Tensor, margin: float = 0.0) -> Tensor:
        """An entry nearer to a bound than `margin` of its range counts as that near."""
        constraints = self.op.constraints
        pairs, p = constraints.open_pairs, len(constraints.lower)
        matrix = with_size(widened(value), p)
        values, axes = eigh(matrix)
        logarithm = with_size((axes * pt.log(values)[..., None, :]) @ axes.mT, p)
        lower, upper = constraints.lower[pairs], constraints.upper[pairs]
        shares = (entries(matrix, *pairs) - lower) / (upper - lower)
        shares = pt.clip(shares, margin, 1 - margin) if margin else shares
        shifts = SOFTNESS * constraints.is_constrained[pairs] * (pt.log(shares) - pt.log1p(-shares))
        return entries(logarithm, *pairs) + shifts

    def encode_start(self, value: TensorLike, *parameters: Tensor) -> Tensor:
        return self.encode(value, margin=START_MARGIN)

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        outputs = ConstrainedPoint.batched(coordinates, *self.op.constraints.arguments)
        matrix, log_jacobian = outputs[:2]  # The matrix itself, so fixed entries stay exact.
        return Decoded(CorrelationFactor.batched(matrix), matrix, log_jacobian)
