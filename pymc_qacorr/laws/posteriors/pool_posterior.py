"""The log density of a `pooling_model` under its default priors, with its gradient."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty_stack, kernel, routine, viewer
from pymc_qacorr.geometry.chart import correlation, correlation_pullback
from pymc_qacorr.geometry.exponential import (
    NO_JACOBIAN,
    normal_point,
    normal_point_pullback,
    reach,
    shared_pullback,
)
from pymc_qacorr.geometry.frame import CenterGradient, center_pullback, lift
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.laws.coordinates.linear import Slopes, finish_slopes, slopes_at
from pymc_qacorr.laws.coordinates.steps import Guide, Prior, step_of, step_pullback
from pymc_qacorr.laws.posteriors.parts import (
    LogDensity,
    LogNormals,
    finish_log_normals,
    finite_or_impossible,
)
from pymc_qacorr.laws.student import log_t
from pymc_qacorr.laws.studies.pair_scales import pair_scales, pair_scales_pullback
from pymc_qacorr.laws.studies.stack_density import study_densities
from pymc_qacorr.linalg.basics import (
    accumulate,
    add_to,
    dot,
    exponentials,
    filled,
    hadamard,
    identity,
    mixed,
    new_vector,
    put,
    times,
    zeros,
)
from pymc_qacorr.linalg.products import applied, weighted_rows


class SortedStudies(NamedTuple):
    """Those with the same moderators come together."""

    matrices: Stack
    #: What unreliability leaves of each correlation.
    attenuations: Stack
    #: The sample sizes in the model's order, or one for all, and each study's place there.
    sizes: Vector
    places: Vector
    #: The distinct rows of the moderators' design, and where the studies of each start and end.
    design: Matrix
    starts: Vector


class Spreads(NamedTuple):
    """σ, κ and ν: their fixed values or zeros, plus `selection` times those that are learned."""

    sigma: float
    strength: float
    nu: float
    selection: Matrix
    priors: LogNormals


class PoolPlan(NamedTuple):
    point_layout: Vector
    draw_layout: Vector
    constant: float
    spreads: Spreads
    #: The center's coordinates, and the σ and ν of its Student-t around the identity.
    guide: Guide
    center_sigma: float
    center_nu: float
    slopes: Slopes
    #: The prior of the sd of the pairs' logs, and the precision that the studies give one.
    scales_sd: LogNormals
    scales_precision: float
    studies: SortedStudies


class PoolPoint(NamedTuple):
    """The sampler's coordinates, or their gradients, in the model's order."""

    spreads: Vector
    center: Vector
    slopes: Matrix
    pair_scales_sd: Vector
    pair_logs: Vector


class PoolDraw(NamedTuple):
    spreads: Vector
    center: Matrix
    slopes: Matrix
    pair_scales_sd: Vector
    pair_logs: Vector
    pair_scales: Matrix


plan_in, point_in, draw_in = viewer(PoolPlan), viewer(PoolPoint), viewer(PoolDraw)


class _Law(NamedTuple):
    """What all studies share, and the sums of their gradients for it."""

    spreads: Vector
    scales: Matrix
    slopes: Matrix
    spreads_bar: Vector
    scales_bar: Matrix
    slopes_bar: Matrix


@routine
def _around(u: int, factor: Matrix, studies: SortedStudies, law: _Law, factor_bar: Matrix) -> float:
    """The studies with row u of the design. The gradient for their center is added in place."""
    first, stop, p = int(studies.starts[u]), int(studies.starts[u + 1]), len(factor)
    k, q, corr, corr_bar = stop - first, len(law.scales), correlation(factor), zeros(p)
    centers, scales, sizes = empty_stack(k, p, p), empty_stack(k, q, q), new_vector(k, 0.0)
    for s in range(k):
        put(hadamard(corr, studies.attenuations[first + s]), centers[s])
        put(law.scales, scales[s])
        sizes[s] = studies.sizes[int(studies.places[first + s]) % len(studies.sizes)]
    sigmas, strengths = new_vector(k, law.spreads[0]), new_vector(k, law.spreads[1])
    nus, value = new_vector(k, law.spreads[2]), 0.0
    found = study_densities(
        studies.matrices[first:stop], centers, sigmas, strengths, nus, scales, sizes
    )
    for s in range(k):
        value += found.values[s]
        accumulate(corr_bar, 1.0, hadamard(found.center_bars[s], studies.attenuations[first + s]))
        accumulate(law.scales_bar, 1.0, found.scales_bars[s])
        law.spreads_bar[0] += found.sigma_bars[s]
        law.spreads_bar[1] += found.strength_bars[s]
        law.spreads_bar[2] += found.nu_bars[s]
    accumulate(factor_bar, 1.0, correlation_pullback(factor, corr, corr_bar))
    return value


@routine
def _moderated(
    u: int, orbit: Orbit, studies: SortedStudies, law: _Law, center_bar: CenterGradient
) -> float:
    """The same, around the center that their moderators lead to."""
    lifted, own_bar = (
        lift(orbit, weighted_rows(studies.design[u], law.slopes)),
        zeros(len(orbit.matrix)),
    )
    point = reach(orbit, lifted.tangent, lifted.y[:0], NO_JACOBIAN)
    if point.log_jacobian == -np.inf:
        return -np.inf
    value = _around(u, point.factor, studies, law, own_bar)
    x_bar = shared_pullback(orbit, lifted, point, own_bar, center_bar)
    for m in range(len(law.slopes)):
        add_to(law.slopes_bar[m], studies.design[u, m], x_bar)
    return value


@routine
def _likelihood(factor: Matrix, studies: SortedStudies, law: _Law, factor_bar: Matrix) -> float:
    if not len(law.slopes):
        return _around(0, factor, studies, law, factor_bar)
    orbit, value = orbit_of(factor), 0.0
    center_bar = CenterGradient(zeros(len(factor)), zeros(len(factor)))
    for u in range(len(studies.design)):
        value += _moderated(u, orbit, studies, law, center_bar)
    accumulate(factor_bar, 1.0, center_pullback(orbit, center_bar, 0.0))
    return value


@routine
def _with_center(plan: PoolPlan, z: Vector, z_bar: Vector, law: _Law, stored: Matrix) -> float:
    """The center's prior and the studies."""
    p, none = len(plan.guide.anchor), new_vector(len(z), 0.0)
    prior, powers = Prior(identity(p), none, 0.0, 0.0, none, none), new_vector(p, 0.0)
    step, factor_bar = step_of(z, prior, plan.guide), zeros(p)
    point = normal_point(prior.center, step.x, powers, NO_JACOBIAN)
    if step.log_jacobian + point.log_jacobian == -np.inf:
        return -np.inf
    if len(stored):  # The draw needs nothing of the studies.
        put(correlation(point.factor), stored)
        return 0.0
    value = _likelihood(point.factor, plan.studies, law, factor_bar)
    density = log_t(step.x, plan.center_sigma, 0.0, none, plan.center_nu)
    x_bar = normal_point_pullback(
        prior.center, step.x, powers, NO_JACOBIAN, *point[:], factor_bar, powers, 0.0, 0.0
    ).coordinates_bar
    x_bar = mixed(1.0, x_bar, 1.0, density.x_bar)
    add_to(z_bar, 1.0, step_pullback(step, prior, plan.guide, x_bar, 1.0).z)
    return value + density.value + step.log_jacobian


@routine
def _finish_scales(
    plan: PoolPlan, z: PoolPoint, z_bar: PoolPoint, logs: Vector, law: _Law
) -> float:
    """The log prior of the pairs' coordinates and their sd. It sets their gradients."""
    sd, square = math.exp(z.pair_scales_sd[0]), dot(z.pair_logs, z.pair_logs)
    share = 1.0 / (1.0 + plan.scales_precision * sd * sd)
    logs_bar = pair_scales_pullback(logs, law.scales[0], law.scales, law.scales_bar)
    add_to(z_bar.pair_logs, 1.0, mixed(sd * math.sqrt(share), logs_bar, -share, z.pair_logs))
    log_sd_bar = share * dot(logs, logs_bar) + (1.0 - share) * (share * square - len(logs))
    sd_bar = new_vector(1, log_sd_bar / sd)
    prior = finish_log_normals(z.pair_scales_sd, plan.scales_sd, sd_bar, z_bar.pair_scales_sd)
    return prior + 0.5 * (len(logs) * math.log(share) - share * square)


@routine
def _evaluated(point: Vector, packed_plan: Vector, stored: Vector) -> LogDensity:
    """`stored` is empty, or zeros that receive the draw."""
    plan, gradient = plan_in(packed_plan, packed_plan), new_vector(len(point), 0.0)
    z, z_bar = point_in(plan.point_layout, point), point_in(plan.point_layout, gradient)
    draw = draw_in(plan.draw_layout if len(stored) else times(0.0, plan.draw_layout), stored)
    spreads = applied(plan.spreads.selection, exponentials(1.0, z.spreads))
    for k, fixed in enumerate((plan.spreads.sigma, plan.spreads.strength, plan.spreads.nu)):
        spreads[k] += fixed
    logs, scales, slopes = z.pair_logs, identity(1), slopes_at(z.slopes, plan.slopes)
    if len(logs):
        precision = math.exp(-2.0 * z.pair_scales_sd[0]) + plan.scales_precision
        logs = times(precision**-0.5, z.pair_logs)
        scales = pair_scales(logs, plan.guide.anchor[0])
    slopes_bar = filled(len(slopes), slopes.shape[1], 0.0)
    law = _Law(spreads, scales, slopes, new_vector(3, 0.0), zeros(len(scales)), slopes_bar)

    value = plan.constant + _with_center(plan, z.center, z_bar.center, law, draw.center)
    learned_bar = weighted_rows(law.spreads_bar, plan.spreads.selection)
    value += finish_log_normals(z.spreads, plan.spreads.priors, learned_bar, z_bar.spreads)
    value += finish_slopes(slopes, plan.slopes, slopes_bar, z_bar.slopes)
    if len(logs):
        value += _finish_scales(plan, z, z_bar, logs, law)
    if len(stored):
        add_to(draw.spreads, 1.0, exponentials(1.0, z.spreads))
        add_to(draw.pair_scales_sd, 1.0, exponentials(1.0, z.pair_scales_sd))
        add_to(draw.pair_logs, 1.0, logs)
        put(slopes, draw.slopes)
        put(scales[: len(draw.pair_scales)], draw.pair_scales)
    return finite_or_impossible(value, gradient)


@kernel("(n),(m)->(),(n)")
def pool_posterior(point: Vector, plan: Vector) -> LogDensity:
    return _evaluated(point, plan, point[:0])


@kernel("(n),(m),(k)->(k)")
def pool_draw(point: Vector, plan: Vector, like: Vector) -> Vector:
    stored = new_vector(len(like), 0.0)
    _evaluated(point, plan, stored)
    return stored
