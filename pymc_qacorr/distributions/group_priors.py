"""The prior of a `correlation_model`'s matrices: its numbers, its record, and draws from it."""

import math
from collections.abc import Mapping

import numpy as np
import pymc as pm

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions.adaptive import default_prior
from pymc_qacorr.distributions.hyperpriors import (
    SIGMA_SCALE,
    SIGMA_SHAPE,
    Axes,
    structured_center,
    typical_sigma,
)
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.sampling.draws import draw_factors
from pymc_qacorr.laws.sampling.independent import lkj_factors
from pymc_qacorr.laws.sampling.student_draws import (
    MOST_REDRAWN_IN_PRIOR,
    draw_student,
    reported_as_a_whole,
)
from pymc_qacorr.linalg.streams import seeds
from pymc_qacorr.ops.base import is_fixed
from pymc_qacorr.ops.random import QARV, LKJMatrixRV
from pymc_qacorr.records.named_entries import Source

#: The degrees of freedom of the groups around their population. With 8, a group of two or three
#: rows strays to nearly singular matrices, where NUTS diverges.
GROUP_NU = 16.0
PAIRWISE, LKJ, CENTERED = "pairwise", "LKJ", "centered"
#: The sd of the logs of sigma and of strength_sd, and the latter's median.
_LOG_SD, _TYPICAL_STRENGTH = 0.6, 0.15


def spread_priors(p: int) -> dict[str, tuple[float, float]]:
    """The means and sds of their logs."""
    return {
        "sigma": (math.log(0.6 * typical_sigma(p)), _LOG_SD),
        "strength_sd": (math.log(_TYPICAL_STRENGTH), _LOG_SD),
    }


def draw_groups(population: Array, sigma: Array, strength_sd: Array, seed: int) -> Array:
    """One group's matrix for each draw of these."""
    random = seeds(np.random.default_rng(seed), sigma.shape)
    draw = draw_student(correlation_factor(population), sigma, strength_sd, GROUP_NU, random)
    return correlation(reported_as_a_whole(draw, MOST_REDRAWN_IN_PRIOR))


def described(matrix: Tensor) -> tuple[dict[str, Source], Array | None]:
    """The numbers and the center of a user's prior, if they are fixed and serve every group."""
    op = matrix.owner.op
    if isinstance(op, QARV | LKJMatrixRV) and not op.is_factor:
        given = op.named(matrix.owner.inputs)
        if all(map(is_fixed, given.values())):
            values = {name: x.eval(mode="FAST_COMPILE").squeeze() for name, x in given.items()}
            center = values.pop("center", None)
            if not any(x.ndim for x in values.values()) and np.ndim(center) <= 2:
                numbers = {name: float(x) for name, x in values.items()}
                return {"law": LKJ if center is None else CENTERED, **numbers}, center
    return {"law": None}, None


def _default_of_format_4(dims: tuple[str, ...], p: int, is_population: bool) -> Tensor:
    """The Bayes factors of a stored trace need the prior that it was sampled under."""
    center = structured_center("corr", p, "exchangeable", Axes(dims[:1]))
    if is_population:
        sigma = pm.LogNormal("sigma", math.log(1.1 * typical_sigma(p)), 0.4, dims=dims[:1])
    else:
        sigma = pm.Weibull("sigma", SIGMA_SHAPE, SIGMA_SCALE * typical_sigma(p), dims=dims[:1])
    return QACorrStudentT("corr", np.inf, center, sigma, dims=dims)


def draw_prior(
    prior: Mapping[str, Source], center: Array | None, p: int, count: int, seed: int
) -> Array:
    """Matrices from a prior that was `described`."""
    rng = np.random.default_rng(seed)
    if prior["law"] == LKJ:
        return correlation(lkj_factors(p, np.array(prior["eta"]), (count,), rng))
    if prior["law"] == CENTERED and center is not None:
        numbers = {name: np.array(x) for name, x in prior.items() if name != "law"}
        return correlation(draw_factors(Law(correlation_factor(center), **numbers), (count,), rng))
    coords = {"each": range(count), "row": range(p), "column": range(p)}
    with pm.Model(coords=coords, model=None):
        if prior["law"] == PAIRWISE:
            matrices = default_prior("corr", tuple(coords))
        else:
            matrices = _default_of_format_4(tuple(coords), p, bool(prior.get("has_long_tail")))
    return pm.draw(matrices, random_seed=rng, mode="FAST_COMPILE")
