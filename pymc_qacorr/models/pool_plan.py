"""The default priors of a `pooling_model`, and what its kernel needs to know of it."""

import numpy as np
import pymc as pm

from pymc_qacorr.arrays import Array, n_pairs, pairs_of
from pymc_qacorr.inputs.reported import attenuation_of
from pymc_qacorr.laws.coordinates.steps import Guide
from pymc_qacorr.laws.posteriors.parts import LogNormals
from pymc_qacorr.laws.posteriors.pool_posterior import (
    PoolDraw,
    PoolPlan,
    PoolPoint,
    SortedStudies,
    Spreads,
)
from pymc_qacorr.laws.student import log_t_constant
from pymc_qacorr.laws.studies.whitening import whitened_slopes
from pymc_qacorr.models.pool import CENTER_NU, Pool, center_sigma
from pymc_qacorr.models.ready_model import Posterior, Slot, laid_out, normal_constant
from pymc_qacorr.ops.posterior_ops import PoolPosterior, PoolVariables

#: The means and sds of their logs. A half-normal's steep tail makes NUTS diverge now and then.
SPREAD_PRIORS = {
    "sigma": (np.log(0.15), 1.0),
    "strength_sd": (np.log(0.1), 0.8),
    "nu": (np.log(15), 0.8),
}
SCALES_SD_PRIOR = (np.log(0.25), 0.6)
#: Studies that give a log scale a precision of 1. This suits pairs whose spread drowns in sampling
#: noise, since those mix worst.
_STUDIES_PER_PRECISION = 30


def slope_sd(p: int) -> float:
    return min(0.3, 3 / p)


def scales_precision(studies: Array) -> float:
    return float(np.sum(~np.isnan(pairs_of(studies)), axis=0).mean()) / _STUDIES_PER_PRECISION


def _log_normals(priors: list[tuple[float, float]]) -> LogNormals:
    return LogNormals(*np.reshape(priors, (-1, 2)).T)


def _sorted_studies(model: pm.Model, given: Pool, design: Array) -> SortedStudies:
    distinct, index = np.unique(design, axis=0, return_inverse=True)
    places = np.argsort(index.ravel(), kind="stable")
    reliabilities = given.reliabilities
    shares = np.ones_like(given.studies) if reliabilities is None else attenuation_of(reliabilities)
    return SortedStudies(
        matrices=given.studies[places],
        attenuations=shares[places],
        sizes=model["r_n"],
        places=places,
        design=distinct,
        starts=np.r_[0, np.cumsum(np.bincount(index.ravel()))],
    )


def pool_posterior(model: pm.Model, given: Pool, guide: Guide) -> Posterior:
    """The model has its default priors, but its spreads may be fixed numbers."""
    (k, p, _), free = given.studies.shape, {rv.name for rv in model.free_RVs}
    d, learned, has_scales = (
        n_pairs(p),
        [x for x in SPREAD_PRIORS if x in free],
        "pair_logs" in free,
    )
    design = np.empty((k, 0)) if given.moderators is None else given.moderators.design
    slopes = whitened_slopes(design, guide, slope_sd(p))
    fixed = {name: 0.0 if name in free else model[name] for name in SPREAD_PRIORS}
    spreads = Spreads(
        sigma=fixed["sigma"],
        strength=fixed["strength_sd"],
        nu=fixed["nu"],
        selection=np.equal.outer(list(SPREAD_PRIORS), np.array(learned, str)),
        priors=_log_normals([SPREAD_PRIORS[name] for name in learned]),
    )
    scales_sd = _log_normals([SCALES_SD_PRIOR] * has_scales)
    first, steps = Slot.scalars(learned), Slot.of("slopes", design.shape[1], d)
    scales = Slot.scalars(["pair_scales_sd"] * has_scales), Slot.of("pair_logs", d * has_scales)
    matrix = Slot.of("pair_scales", p * has_scales, p * has_scales)
    point_layout, coordinates = laid_out(PoolPoint(first, Slot.of("center", d), steps, *scales))
    draw_layout, stored = laid_out(PoolDraw(first, Slot.of("center", p, p), steps, *scales, matrix))
    constant = normal_constant(spreads.priors.sds, scales_sd.sds, np.ones(d * has_scales))
    plan = PoolPlan(
        point_layout=point_layout,
        draw_layout=draw_layout,
        constant=constant + log_t_constant(CENTER_NU, d).value + slopes.log_constant(),
        spreads=spreads,
        guide=guide,
        center_sigma=center_sigma(p),
        center_nu=CENTER_NU,
        slopes=slopes,
        scales_sd=scales_sd,
        scales_precision=scales_precision(given.studies),
        studies=_sorted_studies(model, given, design),
    )
    priors = SPREAD_PRIORS | {"pair_scales_sd": SCALES_SD_PRIOR}
    starts = {name: mean for name, (mean, _) in priors.items()}
    return Posterior(PoolPosterior, PoolVariables, plan, coordinates, stored, starts, "r")
