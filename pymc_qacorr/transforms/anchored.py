"""The coordinates of `informed`, for nearly singular matrices.

Such a matrix can lie far from its center. Normal coordinates at the center then bend its posterior,
and in another way each time that the center moves. These are taken at the rows' own correlations,
the *anchor*. With c the center's coordinates there, the posterior is nearly normal, with

    covariance V = (S⁻¹ + n/2)⁻¹    and mean V S⁻¹ c.

Where the rows outweigh the prior, the mean is left at the anchor: the formula is poor far from the
center, and does more harm there than good. A gradient costs more than in `informed`, since the
density must find its own way from the center.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.geometry.exponential import JACOBIAN
from pymc_qacorr.laws.rows.rough_estimate import AMPLE_ROWS, typical_size
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import NormalPoint, log_coordinates, pull_of
from pymc_qacorr.transforms.correlation_chart import Decoded
from pymc_qacorr.transforms.informed import outweighs
from pymc_qacorr.transforms.noncentered import NormalCoordinatesTransform, law_of
from pymc_qacorr.transforms.spectral import Spectral

#: Below this condition number, coordinates at the center do as well.
_LEAST_CONDITION = 100.0
#: The same for a group of few rows, whose estimate is shrunk and so hides how singular it is.
_LEAST_SHRUNK_CONDITION = 30.0


def needs_anchor(estimates: Array, pair_sizes: Array) -> bool:
    conditions, p = np.linalg.cond(estimates), estimates.shape[-1]
    is_shrunk = (conditions.size > 1) & (typical_size(pair_sizes) <= AMPLE_ROWS * p)
    return bool(np.any(conditions > np.where(is_shrunk, _LEAST_SHRUNK_CONDITION, _LEAST_CONDITION)))


class AnchoredTransform(NormalCoordinatesTransform, CenteredChart):
    name = "anchored"

    def __init__(self, estimates: Array, pair_sizes: Array, sigma: float) -> None:
        """Rough correlation matrices, the number of rows behind each pair, and a low sigma."""
        super().__init__(has_strength=True)
        self.shape, self.sigma = estimates.shape, sigma
        self.factors = FrozenArray.of(np.linalg.cholesky(estimates))
        self.sizes = FrozenArray.of(typical_size(pair_sizes))

    @property
    def anchor(self) -> Tensor:
        return pt.as_tensor(self.factors.array)

    def _posterior(self, parameters: tuple[Tensor, ...]) -> tuple[Tensor, Spectral]:
        """Its mean and the root of its covariance."""
        law, sizes = law_of(*parameters), self.sizes.array
        pull = pull_of(law._replace(center=self.anchor))
        root = Spectral(lambda spread: (1 / spread + sizes / 2) ** -0.5, law, pull)
        follows = 1.0 - outweighs(sizes, self.sigma, self.shape[-1])
        if not follows.any():
            return pt.zeros(()), root
        weight = Spectral(lambda spread: follows / (1 + spread * sizes / 2), law, pull)
        return weight.times(log_coordinates(self.anchor, law.center)[0]), root

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        mean, root = self._posterior(parameters)
        x = log_coordinates(self.anchor, self.factor_of(value))[0]
        return pt.specify_shape(root.solve(x - mean), (*self.shape[:-2], n_pairs(self.shape[-1])))

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        (mean, root), p = self._posterior(parameters), self.shape[-1]
        x = mean + root.times(widened(coordinates))
        factor, _, log_jacobian, *_ = NormalPoint.batched(self.anchor, x, self.powers(p), JACOBIAN)
        return Decoded(factor, self.value_of(factor), log_jacobian + root.log_det(n_pairs(p)))
