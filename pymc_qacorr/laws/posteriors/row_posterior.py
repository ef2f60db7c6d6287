"""The log density of a `correlation_model` under its default prior, with its gradient.

Each *top* matrix has that prior. There is one for all groups, or one for each; or with partial
pooling one population, around which each group has a Student-t. A value and its gradient come in
one pass, a group at a time. Where a draw is wanted, that pass stores the model's variables too.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, kernel, routine, viewer
from pymc_qacorr.geometry.chart import correlation, correlation_pullback
from pymc_qacorr.geometry.exponential import JACOBIAN_SIGN, reach, shared_pullback
from pymc_qacorr.geometry.frame import CenterGradient, center_pullback, lift
from pymc_qacorr.geometry.logarithm import logarithm, logarithm_pullback
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.laws.coordinates.linear import Slopes, finish_slopes, slopes_at
from pymc_qacorr.laws.coordinates.steps import Prior, guide_in, step_of, step_pullback
from pymc_qacorr.laws.posteriors.adaptive_matrix import (
    AdaptiveDraw,
    AdaptivePoint,
    Hyperprior,
    adaptive_at,
    finish_adaptive,
    store_adaptive,
)
from pymc_qacorr.laws.posteriors.group_rows import MarginPoint, Table, group_rows
from pymc_qacorr.laws.posteriors.parts import (
    LogDensity,
    LogNormals,
    finish_log_normals,
    finite_or_impossible,
)
from pymc_qacorr.laws.student import log_t
from pymc_qacorr.linalg.basics import (
    accumulate,
    add_to,
    exponentials,
    filled,
    identity,
    new_vector,
    plus,
    put,
    times,
    zeros,
)


class Data(NamedTuple):
    rows: Table
    #: Where each group's rows start, and where the last one's end.
    starts: Vector
    #: Each group's packed `Margins`.
    margins: Matrix


class Groups(NamedTuple):
    """The groups' law around their population. Without partial pooling there are no guides."""

    guides: Matrix
    #: The factor of the rough population, from which the guides measure.
    origin: Matrix
    nu: float
    #: The priors of σ and κ.
    spreads: LogNormals


class RowPlan(NamedTuple):
    point_layout: Vector
    draw_layout: Vector
    constant: float
    hyperprior: Hyperprior
    top_guides: Matrix
    groups: Groups
    slopes: Slopes
    data: Data


class MarginsPoint(NamedTuple):
    sd: Matrix
    slopes: Matrix
    intercept: Matrix


class RowPoint(NamedTuple):
    """The sampler's coordinates, or their gradients, in the model's order."""

    spreads: Vector
    top: AdaptivePoint
    corr: Matrix
    margins: MarginsPoint


class MarginsDraw(NamedTuple):
    """The means are where the centered covariates are zero."""

    sd: Matrix
    slopes: Matrix
    mean: Matrix


class RowDraw(NamedTuple):
    """The model's variables. They are all empty unless a draw is wanted."""

    spreads: Vector
    top: AdaptiveDraw
    corr: Stack
    margins: MarginsDraw


plan_in, point_in, draw_in = viewer(RowPlan), viewer(RowPoint), viewer(RowDraw)


class _Below(NamedTuple):
    """What the groups' rows and margins need, and where their results go."""

    data: Data
    z: MarginsPoint
    z_bar: MarginsPoint
    slopes: Matrix
    slopes_bar: Matrix
    draw: MarginsDraw


class _Term(NamedTuple):
    value: float
    factor_bar: Matrix


@routine
def _rows_of(g: int, corr: Matrix, below: _Below, corr_bar: Matrix) -> float:
    """Group g's rows and margins. The gradient for its matrix is added in place."""
    (rows, starts, margins), z, z_bar, slopes, slopes_bar, draw = below
    own = slice(int(starts[g]), int(starts[g + 1]))
    found = group_rows(
        Table(
            rows.values[own],
            rows.is_seen[own],
            rows.ones[own],
            rows.covariates[own],
            rows.counts[own],
        ),
        margins[g],
        corr,
        MarginPoint(z.sd[g], z.intercept[g]),
        MarginPoint(z_bar.sd[g], z_bar.intercept[g]),
        slopes,
        slopes_bar,
    )
    accumulate(corr_bar, 1.0, found.corr_bar)
    if len(draw.sd):
        add_to(draw.sd[g], 1.0, found.sds)
        add_to(draw.mean[g], 1.0, found.means)
    return found.value


@routine
def _sharing(factor: Matrix, first: int, stop: int, below: _Below) -> _Term:
    """The groups that have this one matrix."""
    value, corr, corr_bar = 0.0, correlation(factor), zeros(len(factor))
    for g in range(first, stop):
        value += _rows_of(g, corr, below, corr_bar)
    return _Term(value, correlation_pullback(factor, corr, corr_bar))


class _Population(NamedTuple):
    """The groups' law, and the sums of their gradients for it."""

    orbit: Orbit
    prior: Prior
    nu: float
    center_bar: CenterGradient
    factor_bar: Matrix
    spreads_bar: Vector
    pull_bar: Vector
    origin_bar: Vector


@routine
def _own_matrix(
    g: int, z: Vector, z_bar: Vector, guide: Vector, law: _Population, below: _Below, draw: Stack
) -> float:
    """Group g, around the population."""
    orbit, prior, own_guide = law.orbit, law.prior, guide_in(guide, guide)
    step = step_of(z, prior, own_guide)
    lifted = lift(orbit, step.x)
    point = reach(orbit, lifted.tangent, lifted.y[:0], JACOBIAN_SIGN)
    if step.log_jacobian + point.log_jacobian == -np.inf:
        return -np.inf
    rows = _sharing(point.factor, g, g + 1, below)
    density = log_t(step.x, prior.sigma, prior.strength, prior.pull, law.nu)
    x_bar = shared_pullback(orbit, lifted, point, rows.factor_bar, law.center_bar)
    add_to(x_bar, 1.0, density.x_bar)
    bars = step_pullback(step, prior, own_guide, x_bar, 1.0)
    add_to(z_bar, 1.0, bars.z)
    accumulate(law.factor_bar, 1.0, bars.center)
    law.spreads_bar[0] += density.sigma_bar + bars.sigma
    law.spreads_bar[1] += density.strength_bar + bars.strength
    add_to(law.pull_bar, 1.0, density.pull_bar)
    add_to(law.pull_bar, 1.0, bars.pull)
    add_to(law.origin_bar, 1.0, bars.origin)
    if len(draw):
        put(correlation(point.factor), draw[g])
    return rows.value + density.value + step.log_jacobian


@routine
def _around(
    factor: Matrix, groups: Groups, z: RowPoint, z_bar: RowPoint, below: _Below, draw: Stack
) -> _Term:
    """All groups, around this population."""
    p, d, none = len(factor), z.corr.shape[1], new_vector(len(factor), 0.0)
    unit, value = identity(p), 0.0
    pull, origin = logarithm(factor, unit, none), logarithm(factor, groups.origin, none)
    sigma, strength = math.exp(z.spreads[0]), math.exp(z.spreads[1])
    law = _Population(
        orbit=orbit_of(factor),
        prior=Prior(
            factor, new_vector(d, 0.0), sigma, strength, pull.coordinates, origin.coordinates
        ),
        nu=groups.nu,
        center_bar=CenterGradient(zeros(p), zeros(p)),
        factor_bar=zeros(p),
        spreads_bar=new_vector(2, 0.0),
        pull_bar=new_vector(d, 0.0),
        origin_bar=new_vector(d, 0.0),
    )
    for g in range(len(groups.guides)):
        value += _own_matrix(g, z.corr[g], z_bar.corr[g], groups.guides[g], law, below, draw)
    value += finish_log_normals(z.spreads, groups.spreads, law.spreads_bar, z_bar.spreads)
    factor_bar = plus(law.factor_bar, center_pullback(law.orbit, law.center_bar, 0.0))
    for end, found, bar in ((unit, pull, law.pull_bar), (groups.origin, origin, law.origin_bar)):
        bars = logarithm_pullback(factor, end, none, *found[:], bar, 0.0, 1.0)
        accumulate(factor_bar, 1.0, bars.center_bar)
    return _Term(value, factor_bar)


@routine
def _under_top(
    k: int, plan: RowPlan, z: RowPoint, z_bar: RowPoint, below: _Below, draw: RowDraw
) -> float:
    """Top matrix k, and all that depends on it."""
    guide = guide_in(plan.top_guides[k], plan.top_guides[k])
    top, n_groups = adaptive_at(k, z.top, plan.hyperprior, guide), len(plan.data.margins)
    if len(draw.top.matrix):
        store_adaptive(k, z.top, top, draw.top)
    if top.step.log_jacobian + top.point.log_jacobian == -np.inf:
        return -np.inf
    if len(plan.groups.guides):
        term = _around(top.point.factor, plan.groups, z, z_bar, below, draw.corr)
    else:
        n_sharing = n_groups // len(plan.top_guides)
        term = _sharing(top.point.factor, k * n_sharing, (k + 1) * n_sharing, below)
    prior = finish_adaptive(k, z.top, z_bar.top, plan.hyperprior, guide, top, term.factor_bar)
    return term.value + prior


@routine
def _evaluated(point: Vector, packed_plan: Vector, stored: Vector) -> LogDensity:
    """`stored` is empty, or zeros that receive the draw."""
    plan, gradient = plan_in(packed_plan, packed_plan), new_vector(len(point), 0.0)
    z, z_bar = point_in(plan.point_layout, point), point_in(plan.point_layout, gradient)
    draw = draw_in(plan.draw_layout if len(stored) else times(0.0, plan.draw_layout), stored)
    slopes = slopes_at(z.margins.slopes, plan.slopes)
    slopes_bar, value = filled(len(slopes), slopes.shape[1], 0.0), plan.constant
    below = _Below(plan.data, z.margins, z_bar.margins, slopes, slopes_bar, draw.margins)
    for k in range(len(plan.top_guides)):
        value += _under_top(k, plan, z, z_bar, below, draw)
    value += finish_slopes(slopes, plan.slopes, slopes_bar, z_bar.margins.slopes)
    if len(stored):
        put(slopes, draw.margins.slopes)
        add_to(draw.spreads, 1.0, exponentials(1.0, z.spreads))
    return finite_or_impossible(value, gradient)


@kernel("(n),(m)->(),(n)")
def row_posterior(point: Vector, plan: Vector) -> LogDensity:
    return _evaluated(point, plan, point[:0])


@kernel("(n),(m),(k)->(k)")
def row_draw(point: Vector, plan: Vector, like: Vector) -> Vector:
    stored = new_vector(len(like), 0.0)
    _evaluated(point, plan, stored)
    return stored
