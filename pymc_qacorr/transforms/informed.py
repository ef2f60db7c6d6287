"""Normal coordinates that allow for what rows say about a matrix.

Around its center a matrix has the spread S, and n rows measure it with the variance 2/n in every
direction. So given the center and S, its posterior is nearly normal with

    covariance V = (S⁻¹ + n/2)⁻¹    and mean V n/2 x̂,

where x̂ are the coordinates of the rows' own correlations. The sampler moves in units of that law.
With few rows this is the non-centered form, and with many the centered one. Where some pairs have
far more rows than others, a `VineTransform` gives the matrix instead.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.laws.rows.rough_estimate import AMPLE_ROWS, typical_size
from pymc_qacorr.laws.student import log_root_determinant, root_times
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import log_coordinates, pull_of
from pymc_qacorr.transforms.correlation_chart import Decoded, Step
from pymc_qacorr.transforms.noncentered import NormalCoordinatesTransform, law_of
from pymc_qacorr.transforms.spectral import Spectral
from pymc_qacorr.transforms.vine import VineTransform, needs_vine

#: Where the rows weigh less than this against the prior, the mean is left at zero: it matters
#: little there, and costs more than all the rest.
_LEAST_WEIGHT = 1.2


def outweighs(sizes: Array, sigma: float, p: int) -> Array:
    """Whether so many rows put a matrix near their own correlations, under this spread."""
    return (sizes > AMPLE_ROWS * p) & (sizes * sigma**2 / 2 >= _LEAST_WEIGHT)


def _taken(parameter: Tensor, positions: Array, core_ndim: int) -> Tensor:
    """Its values for these matrices, unless all matrices share one."""
    is_shared = parameter.ndim == core_ndim or parameter.type.shape[0] == 1
    return parameter if is_shared else parameter[positions]


class InformedTransform(NormalCoordinatesTransform, CenteredChart):
    """For a Student-t with one center, or with one for each matrix."""

    name = "informed"

    def __init__(self, estimates: Array, pair_sizes: Array, sigma: float) -> None:
        """Rough correlation matrices, the number of rows behind each pair, and a rough sigma."""
        super().__init__(has_strength=True)
        self.shape, self.sigma, self.vine = estimates.shape, sigma, None
        uneven = needs_vine(pair_sizes, sigma)
        self.uneven = tuple(np.flatnonzero(uneven).tolist())
        if self.uneven:
            which = ... if uneven.all() else uneven
            self.vine = VineTransform(estimates[which], pair_sizes[which], sigma)
        self.factors = FrozenArray.of(np.linalg.cholesky(estimates))
        self.sizes = FrozenArray.of(np.where(uneven, 0.0, typical_size(pair_sizes)))

    def _estimated(self, center: Tensor, sizes: Array) -> Tensor | None:
        """x̂, where it is worth its cost."""
        factors, p = self.factors.array, self.shape[-1]
        large = np.flatnonzero(outweighs(sizes, self.sigma, p))
        if len(large) == sizes.size:
            return log_coordinates(center, factors)[0]
        if len(large) == 0:
            return None
        found = log_coordinates(_taken(center, large, 2), factors[large])[0]
        return pt.zeros((len(sizes), n_pairs(p)))[large].set(found)

    def _posterior(self, parameters: tuple[Tensor, ...]) -> tuple[Tensor | float, Spectral]:
        """Its mean and the root of its covariance, in units of the root of S."""
        law, sizes = law_of(*parameters), self.sizes.array
        pull, estimated = pull_of(law), self._estimated(law.center, sizes)
        root = Spectral(lambda spread: (1 + spread * sizes / 2) ** -0.5, law, pull)
        if estimated is None:
            return 0.0, root
        weight = Spectral(lambda spread: 1 - 1 / (1 + spread * sizes / 2), law, pull)
        return weight.times(root_times(estimated, law, pull, -1)), root

    def _uneven(self, parameters: tuple[Tensor, ...]) -> tuple[Array, list[Tensor]]:
        """The positions of the vine's matrices, and their parameters."""
        which, pairs = np.array(self.uneven), zip(parameters, (2, 0, 0), strict=True)
        return which, [_taken(x, which, core_ndim) for x, core_ndim in pairs]

    def _by_vine(
        self, vine: VineTransform, coordinates: Tensor, parameters: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Normal coordinates in units of the root of S, and the log Jacobian to them."""
        law, p = law_of(*parameters), self.shape[-1]
        point = vine.decode(coordinates, *parameters[:2])
        x, to_entries = log_coordinates(law.center, point.factor, self.powers(p))
        pull = pull_of(law)
        step = Step.of(root_times(x, law, pull, -1), to_entries, to_entries)
        back = step.log_jacobian + log_root_determinant(law, pull, n_pairs(p), pt)
        return step.z, pt.switch(step.is_in_support, point.log_jacobian - back, -np.inf)

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if self.vine is not None and self.vine.shape == self.shape:
            return self.vine.encode(value, *parameters[:2])
        mean, root = self._posterior(parameters)
        coordinates = root.solve(super().encode(value, *parameters) - mean)
        if self.vine is not None:
            which, own = self._uneven(parameters)
            coordinates = coordinates[which].set(self.vine.encode(value[which], *own[:2]))
        return pt.specify_shape(coordinates, (*self.shape[:-2], n_pairs(self.shape[-1])))

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        if self.vine is not None and self.vine.shape == self.shape:
            return self.vine.decode(coordinates, *parameters[:2])
        (mean, root), d = self._posterior(parameters), n_pairs(self.shape[-1])
        z, log_jacobian = mean + root.times(widened(coordinates)), root.log_det(d)
        if self.vine is not None:
            which, own = self._uneven(parameters)
            own_z, own_jacobian = self._by_vine(self.vine, coordinates[which], own)
            z, log_jacobian = z[which].set(own_z), log_jacobian[which].set(own_jacobian)
        point = super().decode(pt.specify_shape(z, (*coordinates.type.shape[:-1], d)), *parameters)
        return point._replace(log_jacobian=point.log_jacobian + log_jacobian)
