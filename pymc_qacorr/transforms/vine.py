"""Coordinates for a matrix of which the rows measure some pairs far better than others.

The matrices that fit such rows lie in a thin sheet, which is curved in normal coordinates. It is
flat in Fisher's z of a vine's partial correlations, if the variables with the most rows come first:
the correlation of i and j, given the variables before j, then depends on no later variable.
"""

from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import CenteredChart
from pymc_qacorr.laws.rows.rough_estimate import AMPLE_ROWS
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import Correlation, CorrelationFactor
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, entries

#: Up to this ratio of two pairs' posterior precisions, normal coordinates do as well.
_MOST_UNEVEN = 4.0


def _permutations(pair_sizes: Array) -> Array:
    return np.eye(pair_sizes.shape[-1])[np.argsort(-pair_sizes.sum(axis=-1), kind="stable")]


def needs_vine(pair_sizes: Array, sigma: float) -> Array:
    """For each matrix, from the number of rows behind each of its pairs."""
    order, p = _permutations(pair_sizes), pair_sizes.shape[-1]
    precisions, below = 1 + sigma**2 * (order @ pair_sizes @ order.mT) / 2, np.tril_indices(p, -1)
    own = precisions[..., *below]
    is_ample = pair_sizes[..., *below].max(axis=-1) > AMPLE_ROWS * p
    is_uneven = own.max(axis=-1) > _MOST_UNEVEN * own.min(axis=-1)
    # The sheet is curved here too if a well-measured pair is given a badly measured one.
    along_rows = np.minimum.accumulate(precisions, axis=-1)
    within_first = np.minimum.accumulate(np.diagonal(along_rows, axis1=-2, axis2=-1), axis=-1)
    given = np.minimum(along_rows, within_first[..., None, :])[..., *below]
    return is_ample & is_uneven & (own <= _MOST_UNEVEN * given).all(axis=-1)


def _fisher_z(factor: Any, p: int, xp: ModuleType) -> Any:
    later = factor**2 @ np.tri(p, k=-1) + np.tri(p).T  # Ones where there is no pair.
    return xp.arcsinh(factor / xp.sqrt(later))


class VineTransform(CorrelationChart, CenteredChart):
    """Each z in units of its rough posterior, under a prior with a center and a sigma.

    Without those as parameters, the prior is taken to lie around the estimates.
    """

    name = "vine"

    def __init__(self, estimates: Array, pair_sizes: Array, sigma: float) -> None:
        super().__init__()
        self.shape, self.sigma = estimates.shape, sigma
        self.estimates, self.sizes = FrozenArray.of(estimates), FrozenArray.of(pair_sizes)

    def _sorted(self) -> tuple[Array, Array, Array]:
        """The permutation matrices, and in their order the estimates' z and the sizes."""
        estimates, sizes = self.estimates.array, self.sizes.array
        order, p = _permutations(sizes), self.shape[-1]
        z = _fisher_z(np.linalg.cholesky(order @ estimates @ order.mT), p, np)
        below = np.tril_indices(p, -1)
        return order, z[..., *below], (order @ sizes @ order.mT)[..., *below]

    def _z_of(self, corr: Tensor) -> Tensor:
        order, p = self._sorted()[0], self.shape[-1]
        factor = CorrelationFactor.batched(pt.specify_shape(order @ corr @ order.mT, self.shape))
        z = pt.specify_shape(_fisher_z(factor, p, pt), self.shape)
        return entries(z, *np.tril_indices(p, -1))

    def _posterior(
        self, center: Tensor | None = None, sigma: Tensor | None = None
    ) -> tuple[Tensor | Array, Tensor | Array]:
        """Means and sds. The prior gives a z the variance σ²/2, and n rows give it 1/n."""
        _, estimated, sizes = self._sorted()
        if center is None or sigma is None:
            return estimated, (2 / self.sigma**2 + sizes) ** -0.5
        prior_precision = 2 / widened(sigma)[..., None] ** 2
        precision = prior_precision + sizes
        mean = (prior_precision * self._z_of(widened(center)) + sizes * estimated) / precision
        return mean, precision**-0.5

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        mean, sd = self._posterior(*parameters)
        return (self._z_of(value) - mean) / sd

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        (mean, sd), order, p = self._posterior(*parameters), self._sorted()[0], self.shape[-1]
        below = np.tril_indices(p, -1)
        z = pt.zeros(self.shape)[..., *below].set(mean + sd * widened(coordinates))
        log_sech = np.log(2) - pt.logaddexp(z, -z)  # Half the log of 1 - tanh².
        in_order = (pt.tanh(z) + np.eye(p)) * pt.exp(log_sech @ np.tri(p, k=-1).T)
        corr = pt.specify_shape(order.mT @ Correlation.batched(in_order) @ order, self.shape)
        log_jacobian = (log_sech * (p - np.arange(p))).sum(axis=(-2, -1)) + pt.log(sd).sum(axis=-1)
        return Decoded(CorrelationFactor.batched(corr), corr, log_jacobian)
