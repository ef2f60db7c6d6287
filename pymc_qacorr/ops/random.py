"""The random variables."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import PrintedByName
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.laws.parameters import Law, batch_of
from pymc_qacorr.laws.sampling.draws import draw_factors
from pymc_qacorr.laws.sampling.independent import lkj_factors
from pymc_qacorr.laws.sampling.pairwise_draws import NO_PAIRWISE_DRAW, draw_pairwise
from pymc_qacorr.laws.sampling.student_draws import draw_study, reported
from pymc_qacorr.linalg.streams import seeds

BAD_ETA = "LKJCorrMatrix has no draw for these parameters: eta must be positive."


class MatrixRV(PrintedByName, RandomVariable):
    dtype = "floatX"
    is_factor: ClassVar[bool] = False
    parameter_names: ClassVar[tuple[str, ...]]

    def named(self, inputs: Sequence[Any]) -> dict[str, Any]:
        """The parameters by name, from inputs that end with them."""
        return dict(zip(self.parameter_names, inputs[-len(self.parameter_names) :], strict=True))

    def law(self, inputs: Sequence[Any]) -> Law:
        return Law(**{name: x for name, x in self.named(inputs).items() if name in Law._fields})


class QARV(MatrixRV):
    """A QA Gaussian or Student-t, with the options that its logp and its transform will need."""

    __props__ = (*MatrixRV.__props__, "parametrization", "normalizer_nodes")
    signature = "(p,p),()->(p,p)"
    parameter_names: ClassVar[tuple[str, ...]] = ("center", "sigma")

    def __init__(
        self, parametrization: str = "chart", normalizer_nodes: int | None = None, **options: object
    ) -> None:
        self.parametrization, self.normalizer_nodes = parametrization, normalizer_nodes
        super().__init__(**options)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        law, size = self.law(arguments[:-1]), arguments[-1]
        law = law._replace(center=correlation_factor(law.center))
        factors = draw_factors(law, batch_of(law) if size is None else size, rng)
        return factors if self.is_factor else correlation(factors)


class QACorrRV(QARV):
    name = "QACorrGaussian"


class QACholeskyRV(QARV):
    name = "QACorrCholesky"
    is_factor = True


class StudentRV(QARV):
    name = "QACorrStudentT"
    signature = "(),(p,p),(),()->(p,p)"
    parameter_names = ("nu", "center", "sigma", "strength_sd")


class StudentCholeskyRV(StudentRV):
    name = "QACorrCholesky"
    is_factor = True


class PairwiseRV(MatrixRV):
    """`AdaptiveCorr`'s own law. `weights` are its factors', in units of their prior sds."""

    __props__ = (*MatrixRV.__props__, "parametrization")
    name = "AdaptiveCorr"
    signature = "(),(p,r),()->(p,p)"
    parameter_names = ("nu", "weights", "sigma")

    def __init__(self, parametrization: str | None = None, **options: object) -> None:
        self.parametrization = parametrization
        super().__init__(**options)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        nu, weights, sigma, size = arguments
        batch = np.broadcast_shapes(nu.shape, weights.shape[:-2], sigma.shape)
        factors = draw_pairwise(nu, weights, sigma, seeds(rng, batch if size is None else size))
        if np.isnan(factors).any():
            raise ValueError(NO_PAIRWISE_DRAW)
        return factors if self.is_factor else correlation(factors)


class PairwiseCholeskyRV(PairwiseRV):
    is_factor = True


class StudiesRV(MatrixRV):
    """`pair_scales` is 1×1 if there are none. Draws are NaN where `gaps` is."""

    name = "SampleCorrelations"
    signature = "(p,p),(),(),(),(),(q,q),(p,p)->(p,p)"
    parameter_names = ("center", "n", "sigma", "strength_sd", "nu", "pair_scales", "gaps")
    #: Whether to warn if too many draws are singular in float64, and are redrawn.
    warns_of_redraws: ClassVar[bool] = True

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        pairs = zip(parameters, self.ndims_params, strict=True)
        batch = np.broadcast_shapes(*(x.shape[: x.ndim - ndim] for x, ndim in pairs))
        draw = draw_study(*parameters, seeds(rng, batch if size is None else size))
        return reported(draw, self.warns_of_redraws)


class DefaultStudiesRV(StudiesRV):
    """Under `pooling_model`'s own priors.

    Their rare far draws lose many matrices each, but too few in all to matter, and the user has set
    nothing that could be mended.
    """

    warns_of_redraws = False


class LKJMatrixRV(MatrixRV):
    name = "LKJCorrMatrix"
    signature = "(),()->(p,p)"
    parameter_names = ("n", "eta")

    def _supp_shape_from_params(
        self, dist_params: Sequence[Tensor], param_shapes: object = None
    ) -> tuple[Tensor, ...]:
        return (dist_params[0].squeeze(),) * 2

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        n, eta, size = arguments
        factors = lkj_factors(n.item(), eta, eta.shape if size is None else size, rng)
        if np.isnan(factors).any():
            raise ValueError(BAD_ETA)
        return correlation(factors)
