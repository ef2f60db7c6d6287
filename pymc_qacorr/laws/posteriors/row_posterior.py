"""The log density of a `correlation_model` under its default prior, with its gradient.

Each *top* matrix has that prior. There is one for all groups, or one for each; or with partial
pooling one population, around which each group has a Student-t. A value and its gradient come in
one pass, a block of groups at a time. Where a draw is wanted, that pass stores the model's
variables too.
"""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, flat_view, kernel, numbers_of, routine, viewer
from pymc_qacorr.geometry.chart import correlation, correlation_pullback
from pymc_qacorr.laws.coordinates.linear import Slopes, finish_slopes, slopes_at
from pymc_qacorr.laws.coordinates.steps import guide_in
from pymc_qacorr.laws.posteriors.adaptive_matrix import (
    AdaptiveDraw,
    AdaptivePoint,
    Hyperprior,
    adaptive_at,
    finish_adaptive,
    store_adaptive,
)
from pymc_qacorr.laws.posteriors.group_rows import Below, Data, MarginTables, block_rows
from pymc_qacorr.laws.posteriors.parts import LogDensity, finite_or_impossible
from pymc_qacorr.laws.posteriors.pooled_groups import Groups, GroupsPoint, Term, around_population
from pymc_qacorr.linalg.basics import add_to, exponentials, filled, new_vector, put, times, zeros
from pymc_qacorr.linalg.blocks import add_lanes, block_size, repeated_matrix


class RowPlan(NamedTuple):
    point_layout: Vector
    draw_layout: Vector
    constant: float
    hyperprior: Hyperprior
    top_guides: Matrix
    groups: Groups
    slopes: Slopes
    data: Data


class RowPoint(NamedTuple):
    """The sampler's coordinates, or their gradients, in the model's order."""

    top: AdaptivePoint
    groups: GroupsPoint
    margins: MarginTables


class RowDraw(NamedTuple):
    """The model's variables. They are all empty unless a draw is wanted."""

    top: AdaptiveDraw
    groups: GroupsPoint
    margins: MarginTables


plan_in, point_in, draw_in = viewer(RowPlan), viewer(RowPoint), viewer(RowDraw)


@routine
def _add_block(first: int, count: int, corr: Matrix, below: Below, corr_bar: Matrix) -> float:
    members = new_vector(count, first)
    for lane in range(count):
        members[lane] += lane
    value, bars = block_rows(members, repeated_matrix(corr), below)
    add_lanes(numbers_of(bars), count, flat_view(corr_bar))
    return value


@routine
def _sharing(factor: Matrix, first: int, stop: int, below: Below) -> Term:
    """The groups that have this one matrix."""
    value, corr, corr_bar = 0.0, correlation(factor), zeros(len(factor))
    for g in range(first, stop, block_size()):
        value += _add_block(g, min(block_size(), stop - g), corr, below, corr_bar)
    return Term(value, correlation_pullback(factor, corr, corr_bar))


@routine
def _under_top(
    k: int, plan: RowPlan, z: RowPoint, z_bar: RowPoint, below: Below, draw: RowDraw
) -> float:
    """Top matrix k, and all that depends on it."""
    guide = guide_in(plan.top_guides[k], plan.top_guides[k])
    top, n_groups = adaptive_at(k, z.top, plan.hyperprior, guide), len(plan.data.margins)
    if len(draw.top.matrix):
        store_adaptive(k, z.top, top, draw.top)
    if top.step.log_jacobian + top.point.log_jacobian == -np.inf:
        return -np.inf
    if len(z.groups.corr):
        own = plan.groups, z.groups, z_bar.groups
        term = around_population(top.point.factor, *own, below, draw.groups.corr)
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
    below = Below(plan.data, z.margins, z_bar.margins, slopes, slopes_bar, draw.margins)
    for k in range(len(plan.top_guides)):
        value += _under_top(k, plan, z, z_bar, below, draw)
    value += finish_slopes(slopes, plan.slopes, slopes_bar, z_bar.margins.slopes)
    if len(stored):
        put(slopes, draw.margins.slopes)
        add_to(draw.groups.spreads, 1.0, exponentials(1.0, z.groups.spreads))
    return finite_or_impossible(value, gradient)


@kernel("(n),(m)->(),(n)")
def row_posterior(point: Vector, plan: Vector) -> LogDensity:
    return _evaluated(point, plan, point[:0])


@kernel("(n),(m),(k)->(k)")
def row_draw(point: Vector, plan: Vector, like: Vector) -> Vector:
    stored = new_vector(len(like), 0.0)
    _evaluated(point, plan, stored)
    return stored
