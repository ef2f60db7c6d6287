"""Normal coordinates that allow for what rows say about a matrix.

Around its center a matrix has the spread S, and n rows measure it with the variance 2/n in every
direction. So given the center and S, its posterior is nearly normal with

    covariance V = (S⁻¹ + n/2)⁻¹    and mean V n/2 x̂,

where x̂ are the coordinates of the rows' own correlations. The sampler moves in units of that law.
With few rows this is the non-centered form, and with many the centered one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.rows.rough_estimate import AMPLE_ROWS
from pymc_qacorr.laws.student import root_times
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.geometry import log_coordinates, pull_of
from pymc_qacorr.transforms.correlation_chart import Decoded, static_size
from pymc_qacorr.transforms.noncentered import NormalCoordinatesTransform, law_of

#: Where the rows weigh less than this against the prior, the mean is left at zero: it matters
#: little there, and costs more than all the rest.
_LEAST_WEIGHT = 1.2


def outweighs(sizes: Array, sigma: float, p: int) -> Array:
    """Whether so many rows put a matrix near their own correlations, under this spread."""
    return (sizes > AMPLE_ROWS * p) & (sizes * sigma**2 / 2 >= _LEAST_WEIGHT)


class _Spectral:
    """A function of S, which has one eigenvalue along the pull and another across it."""

    def __init__(self, function: Callable[[Tensor], Tensor], law: Law, pull: Tensor | None) -> None:
        self.across = self.along = function(law.sigma**2)
        self.direction = None
        if pull is not None:
            square = pt.square(pull).sum(axis=-1)
            # At the identity there is no pull, and then no direction either.
            self.direction = pull / pt.sqrt(square + 1e-12)[..., None]
            self.share = square / (square + 1e-12)
            self.along = function(law.sigma**2 + law.strength_sd**2 * square)

    def _with(self, z: Tensor, across: Tensor, extra: Tensor) -> Tensor:
        if self.direction is None:
            return across[..., None] * z
        along = extra * (self.direction * z).sum(axis=-1)
        return across[..., None] * z + along[..., None] * self.direction

    def times(self, z: Tensor) -> Tensor:
        return self._with(z, self.across, self.along - self.across)

    def _lengthwise(self) -> Tensor:
        if self.direction is None:
            return self.across
        return self.across + self.share * (self.along - self.across)

    def solve(self, z: Tensor) -> Tensor:
        extra = (self.across - self.along) / (self.across * self._lengthwise())
        return self._with(z, 1 / self.across, extra)

    def log_det(self, d: int) -> Tensor:
        return (d - 1) * pt.log(self.across) + pt.log(self._lengthwise())


class InformedTransform(NormalCoordinatesTransform, CenteredChart):
    """For a Student-t with one center, or with one for each matrix."""

    name = "informed"

    def __init__(self, estimates: Array, sizes: Array, sigma: float) -> None:
        """Rough correlation matrices, the number of rows behind each, and a rough sigma."""
        super().__init__(has_strength=True)
        self.shape, self.sigma = estimates.shape, sigma
        # As bytes, since a transform is hashed.
        self._factors = np.linalg.cholesky(estimates).tobytes()
        self._sizes = np.asarray(sizes, dtype=float).tobytes()

    def _estimated(self, center: Tensor, sizes: Array) -> Tensor | None:
        """x̂, where it is worth its cost."""
        factors, p = np.frombuffer(self._factors).reshape(self.shape).copy(), self.shape[-1]
        large = np.flatnonzero(outweighs(sizes, self.sigma, p))
        if len(large) == sizes.size:
            return log_coordinates(center, factors)[0]
        if len(large) == 0:
            return None
        is_shared = center.ndim == 2 or center.type.shape[0] == 1
        found = log_coordinates(center if is_shared else center[large], factors[large])[0]
        return pt.zeros((len(sizes), n_pairs(p)))[large].set(found)

    def _posterior(self, parameters: tuple[Any, ...]) -> tuple[Tensor, _Spectral]:
        """Its mean and the root of its covariance, in units of the root of S."""
        law, sizes = law_of(*parameters), np.frombuffer(self._sizes).reshape(self.shape[:-2]).copy()
        pull, estimated = pull_of(law), self._estimated(law.center, sizes)
        root = _Spectral(lambda spread: (1 + spread * sizes / 2) ** -0.5, law, pull)
        if estimated is None:
            return 0.0, root
        weight = _Spectral(lambda spread: 1 - 1 / (1 + spread * sizes / 2), law, pull)
        return weight.times(root_times(estimated, law, pull, -1)), root

    def encode(self, value: Tensor, *parameters: Any) -> Tensor:
        mean, root = self._posterior(parameters)
        coordinates = root.solve(super().encode(value, *parameters) - mean)
        return pt.specify_shape(coordinates, (*self.shape[:-2], n_pairs(self.shape[-1])))

    def decode(self, coordinates: Tensor, *parameters: Any) -> Decoded:
        mean, root = self._posterior(parameters)
        d = n_pairs(static_size(parameters[0]))
        z = mean + root.times(widened(coordinates))
        point = super().decode(pt.specify_shape(z, (*coordinates.type.shape[:-1], d)), *parameters)
        return point._replace(log_jacobian=point.log_jacobian + root.log_det(d))
