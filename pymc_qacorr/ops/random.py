"""The random variables."""

from typing import Any, ClassVar

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.laws.sampling.independent import independent_factors, lkj_factors

BAD_ETA = "LKJCorrMatrix has no draw for these parameters: eta must be positive."


def print_name(name: str) -> tuple[str, str]:
    return name, rf"\operatorname{{{name}}}"


class QARV(RandomVariable):
    """A QA Gaussian, with the options that its logp and its transform will need.

    `labels` are those of a center that came through ``.dist()``, where no dims can hold them.
    """

    __props__ = (*RandomVariable.__props__, "parametrization", "normalizer_nodes", "labels")
    signature = "(p,p),()->(p,p)"
    dtype = "floatX"
    is_factor: ClassVar[bool]

    def __init__(
        self,
        parametrization: str = "chart",
        normalizer_nodes: int | None = None,
        labels: Labels | None = None,
        **options: Any,
    ) -> None:
        self.parametrization, self.normalizer_nodes = parametrization, normalizer_nodes
        self.labels = labels
        super().__init__(**options)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        center, sigma, size = arguments
        shape = np.broadcast_shapes(center.shape[:-2], sigma.shape) if size is None else size
        factors = independent_factors(correlation_factor(center), sigma, shape, rng)
        return factors if self.is_factor else correlation(factors)


class QACorrRV(QARV):
    name = "QACorrGaussian"
    is_factor = False
    _print_name = print_name(name)


class QACholeskyRV(QARV):
    name = "QACorrCholesky"
    is_factor = True
    _print_name = print_name(name)


class LKJMatrixRV(RandomVariable):
    name = "LKJCorrMatrix"
    signature = "(),()->(p,p)"
    dtype = "floatX"
    _print_name = print_name(name)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (dist_params[0].squeeze(),) * 2

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        n, eta, size = arguments
        factors = lkj_factors(n.item(), eta, eta.shape if size is None else size, rng)
        if np.isnan(factors).any():
            raise ValueError(BAD_ETA)
        return correlation(factors)
