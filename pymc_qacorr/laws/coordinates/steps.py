"""From a sampler's z to x, the normal coordinates of a matrix at its prior's center.

z is first stretched and bent, and then `informed`. That gives x itself, or else the coordinates in
a chart that is fixed at the rows' own correlations, from which a search finds x. The search is
costly, but far from the center, or with uneven gaps, the posterior of x is curved.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, empty, routine, viewer
from pymc_qacorr.geometry.exponential import (
    JACOBIAN,
    NormalPoint,
    exponential,
    normal_point,
    normal_point_pullback,
)
from pymc_qacorr.geometry.logarithm import Logarithm, logarithm, logarithm_pullback
from pymc_qacorr.laws.coordinates.informed import Balance, informed, informed_pullback, uninformed
from pymc_qacorr.laws.coordinates.vine import vine_coordinates, vine_point, vine_pullback
from pymc_qacorr.linalg.basics import add_to, dot, mixed, new_vector, times

#: The charts: normal coordinates at the center, the same at the guide's anchor, and the vine.
AT_CENTER, ANCHORED, VINE = 0.0, 1.0, 2.0


class Guide(NamedTuple):
    """What is known of one matrix before sampling."""

    chart: float
    #: In that chart: x̂, and the number of rows behind each coordinate.
    estimated: Vector
    sizes: Vector
    #: The σ of `informed` is a fixed one plus a multiple of the prior's.
    fixed_sigma: float
    sigma_multiple: float
    #: z is stretched by these ratios along these orthonormal rows.
    ratios: Vector
    axes: Matrix
    #: Beyond about 1/bend, x grows exponentially with z, which tames heavy tails.
    bend: float
    #: The factor of the rough estimate, and the vine's order.
    anchor: Matrix
    order: Matrix


guide_in = viewer(Guide)


class Prior(NamedTuple):
    """A matrix's law, as far as its coordinates follow it."""

    #: A factor. The vectors are in the normal coordinates there.
    center: Matrix
    mean: Vector
    sigma: float
    strength: float
    pull: Vector
    #: The matrix that the guide's x̂ is measured from.
    origin: Vector


@routine
def _balance(prior: Prior, guide: Guide) -> Balance:
    sigma, gap = guide.fixed_sigma + guide.sigma_multiple * prior.sigma, times(0.0, prior.mean)
    if guide.chart != AT_CENTER:
        return Balance(gap, sigma, 0.0, prior.pull, guide.sizes)
    for k in range(len(gap)):
        gap[k] = prior.mean[k] - prior.origin[k] - guide.estimated[k]
    return Balance(gap, sigma, prior.strength, prior.pull, guide.sizes)


@routine
def _stretched(z: Vector, guide: Guide, power: float) -> Vector:
    result = times(1.0, z)
    for k in range(len(guide.ratios)):
        add_to(result, (guide.ratios[k] ** power - 1.0) * dot(guide.axes[k], z), guide.axes[k])
    return result


class Detour(NamedTuple):
    """The way through a fixed chart. At the center, its arrays are empty."""

    own: Vector
    point: NormalPoint
    found: Logarithm


class Step(NamedTuple):
    x: Vector
    #: Minus infinity outside the chart.
    log_jacobian: float
    #: z, stretched and bent.
    bent: Vector
    detour: Detour


@routine
def _detour(own: Vector, center: Matrix, guide: Guide) -> Detour:
    powers = new_vector(len(center), len(center) + 1.0)
    if guide.chart == ANCHORED:
        point = normal_point(guide.anchor, own, powers, JACOBIAN)
    else:
        factor, log_jacobian = vine_point(own, guide.order)
        point = NormalPoint(factor, powers, log_jacobian, powers, factor, factor, factor)
    return Detour(own, point, logarithm(center, point.factor, powers))


@routine
def step_of(z: Vector, prior: Prior, guide: Guide) -> Step:
    bent, log_jacobian = _stretched(z, guide, 1.0), 0.0
    for ratio in guide.ratios:
        log_jacobian += math.log(ratio)
    for k in range(len(z) if guide.bend else 0):
        log_jacobian += math.log(math.cosh(guide.bend * bent[k]))
        bent[k] = math.sinh(guide.bend * bent[k]) / guide.bend
    x, log_units = informed(bent, _balance(prior, guide))
    add_to(x, 1.0, guide.estimated)
    log_jacobian += log_units
    if guide.chart == AT_CENTER:
        add_to(x, 1.0, prior.origin)
        none, nothing = x[:0], empty(0, 0)
        point = NormalPoint(nothing, none, 0.0, none, nothing, nothing, nothing)
        detour = Detour(none, point, Logarithm(none, 0.0, none, none, nothing, nothing))
    else:
        detour = _detour(x, prior.center, guide)
        x = detour.found.coordinates
        log_jacobian += detour.point.log_jacobian - detour.found.log_jacobian
    return Step(x, log_jacobian if abs(log_jacobian) < np.inf else -np.inf, bent, detour)


class DetourGradient(NamedTuple):
    own: Vector
    center: Matrix


@routine
def _detour_pullback(
    detour: Detour, center: Matrix, guide: Guide, x_bar: Vector, value_bar: float
) -> DetourGradient:
    own, point, found = detour
    powers, unused = new_vector(len(center), len(center) + 1.0), new_vector(len(center), 0.0)
    bars = logarithm_pullback(center, point.factor, powers, *found[:], x_bar, -value_bar, 1.0)
    if guide.chart == VINE:
        own_bar = vine_pullback(own, guide.order, point.factor, bars.factor_bar, value_bar)
    else:
        own_bar = normal_point_pullback(
            guide.anchor, own, powers, JACOBIAN, *point[:], bars.factor_bar, unused, value_bar, 0.0
        ).coordinates_bar
    return DetourGradient(own_bar, bars.center_bar)


class StepGradient(NamedTuple):
    """For z and the prior's fields. That for the center is empty if there is no detour."""

    z: Vector
    center: Matrix
    mean: Vector
    sigma: float
    strength: float
    pull: Vector
    origin: Vector


@routine
def step_pullback(
    step: Step, prior: Prior, guide: Guide, x_bar: Vector, value_bar: float
) -> StepGradient:
    """The step must have a finite Jacobian."""
    own_bar, center_bar, follows = x_bar, empty(0, 0), 1.0 * (guide.chart == AT_CENTER)
    if not follows:
        own_bar, center_bar = _detour_pullback(step.detour, prior.center, guide, x_bar, value_bar)
    bars = informed_pullback(step.bent, _balance(prior, guide), own_bar, value_bar)
    for k in range(len(x_bar) if guide.bend else 0):
        sinh = guide.bend * step.bent[k]
        cosh = math.sqrt(1.0 + sinh * sinh)
        bars.z[k] = bars.z[k] * cosh + value_bar * guide.bend * sinh / cosh
    return StepGradient(
        z=_stretched(bars.z, guide, 1.0),
        center=center_bar,
        mean=times(follows, bars.gap),
        sigma=guide.sigma_multiple * bars.sigma,
        strength=bars.strength,
        pull=bars.pull,
        origin=mixed(follows, x_bar, -follows, bars.gap),
    )


@routine
def z_of(x: Vector, prior: Prior, guide: Guide) -> Vector:
    """The inverse of `step_of`."""
    own = mixed(1.0, x, -1.0, prior.origin)
    if guide.chart == VINE:
        own = vine_coordinates(exponential(prior.center, x), guide.order)
    elif guide.chart == ANCHORED:
        no_powers = new_vector(len(guide.anchor), 0.0)
        own = logarithm(guide.anchor, exponential(prior.center, x), no_powers).coordinates
    z = uninformed(mixed(1.0, own, -1.0, guide.estimated), _balance(prior, guide))
    for k in range(len(z) if guide.bend else 0):
        z[k] = math.asinh(guide.bend * z[k]) / guide.bend
    return _stretched(z, guide, -1.0)
