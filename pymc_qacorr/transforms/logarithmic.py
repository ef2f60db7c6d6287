"""Coordinates for the pairwise law: the entries of the matrix's logarithm, shifted and scaled.

They are normal coordinates x at the identity, whose prior has a mean m and a spread σ.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.marginalize import own_parameters
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.geometry.logarithm import logarithm
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.ops.base import widened
from pymc_qacorr.transforms.correlation_chart import Decoded, entries, static_size
from pymc_qacorr.transforms.noncentered import NormalCoordinatesTransform
from pymc_qacorr.transforms.spectral import Spectral

#: The sd of a normal law that serves for the heavy tails, in units of σ. With less, NUTS diverges.
_SD_IN_SIGMAS = 1.6
#: Where the likelihood is not known, x follows this share of m. Varying slopes diverge with more,
#: and mix more slowly with less.
_FOLLOWED_SHARE = 0.2
#: Beyond so many units, x grows exponentially with its coordinate, which tames the heavy tails.
_BEND = 4.0


def coordinates_of(mean: Tensor) -> Tensor:
    """m, from the mean of the logarithm."""
    return np.sqrt(2) * entries(widened(mean), *np.tril_indices(static_size(mean), -1))


def _at_identity(p: int) -> tuple[Tensor, ...]:
    """The parameters of plain normal coordinates."""
    return pt.as_tensor(np.eye(p)), pt.as_tensor(np.float64(1)), pt.as_tensor(np.float64(0))


class LogarithmicTransform(NormalCoordinatesTransform):
    """For any likelihood. Its parameters are the mean and σ."""

    name = "logarithmic"

    def __init__(self, *, cholesky: bool = False, is_noncentered: bool = False) -> None:
        super().__init__(cholesky=cholesky, has_strength=True)
        self.is_noncentered = is_noncentered

    def parameters(self, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        own = own_parameters(inputs, 3)
        return own and own[1:]

    def _origin_and_unit(self, mean: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        m = coordinates_of(mean)
        if self.is_noncentered:
            return m, widened(sigma)[..., None]
        return _FOLLOWED_SHARE * m, pt.as_tensor(np.full(1, (static_size(mean) + 4) ** -0.5))

    def _to_units(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """(x - origin)/unit, and the log of its Jacobian."""
        bent = coordinates / _BEND
        return _BEND * pt.sinh(bent), pt.log(pt.cosh(bent)).sum(axis=-1)

    def _from_units(self, units: Tensor) -> Tensor:
        return _BEND * pt.arcsinh(units / _BEND)

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (origin, unit), p = self._origin_and_unit(*parameters), static_size(parameters[0])
        x = super().encode(value, *_at_identity(p))
        coordinates = self._from_units((x - origin) / unit)
        return pt.specify_shape(coordinates, (*value.type.shape[:-2], n_pairs(p)))

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        (origin, unit), p = self._origin_and_unit(*parameters), static_size(parameters[0])
        units, log_slope = self._to_units(widened(coordinates))
        x = origin + unit * units
        point = super().decode(
            pt.specify_shape(x, (*coordinates.type.shape[:-1], n_pairs(p))), *_at_identity(p)
        )
        scaling = log_slope + n_pairs(p) * pt.log(unit).mean(axis=-1)
        # Sds that moved with the correlations would halve the ESS of varying slopes.
        return point._replace(log_jacobian=point.log_jacobian + scaling, log_scales=None)


class InformedLogarithmicTransform(LogarithmicTransform, CenteredChart):
    """In units of a normal posterior, where n rows measure an entry x̂ with the variance 2/n.

    With the prior's variance v and λ = 1/(1 + v n/2), that has the mean λm + (1 - λ)x̂ and the
    variance λv. Where x̂ may also be too strong or too weak as a whole, the units are stretched
    along it.
    """

    def __init__(self, estimates: Array, pair_sizes: Array, strength_in_units: float = 0.0) -> None:
        """Rough correlation matrices, and the number of rows behind each pair.

        `strength_in_units` is the sd of x̂'s relative strength, over that of one entry.
        """
        super().__init__()
        p = estimates.shape[-1]
        found = logarithm(np.eye(p), np.linalg.cholesky(estimates), np.zeros(p))
        self.estimated = FrozenArray.of(found.coordinates)
        self.sizes = FrozenArray.of(pair_sizes[..., *np.tril_indices(p, -1)])
        self.strength_in_units = strength_in_units

    def _stretch(self) -> Spectral:
        """The root of I + ww', where w is x̂ in those units."""
        law = Law(None, pt.as_tensor(np.float64(1)), strength_sd=self.strength_in_units)
        pull = pt.as_tensor(self.estimated.array) if self.strength_in_units else None
        return Spectral(pt.sqrt, law, pull)

    def _to_units(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        # The rows already cut the tails, and a bend halves the ESS at 20 variables.
        stretch = self._stretch()
        return stretch.times(coordinates), stretch.log_det(self.sizes.array.shape[-1])

    def _from_units(self, units: Tensor) -> Tensor:
        return self._stretch().solve(units)

    def _origin_and_unit(self, mean: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        variance, estimated = (_SD_IN_SIGMAS * widened(sigma)[..., None]) ** 2, self.estimated.array
        share = 1 / (1 + variance * self.sizes.array / 2)
        return estimated + share * (coordinates_of(mean) - estimated), pt.sqrt(share * variance)
