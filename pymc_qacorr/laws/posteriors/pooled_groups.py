"""The groups of a partly pooled model, each with a Student-t around the population."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import InLanes, Matrix, Vector, flat_view, numbers_of, routine, twin
from pymc_qacorr.geometry.by_squaring import squared_point, squared_pullback
from pymc_qacorr.geometry.convexity import SAFE_SPREAD
from pymc_qacorr.geometry.exponential import JACOBIAN_SIGN, normal_point
from pymc_qacorr.geometry.frame import CenterGradient, center_pullback
from pymc_qacorr.geometry.logarithm import logarithm, logarithm_pullback
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.laws.coordinates.informed import Balance, informed, informed_pullback
from pymc_qacorr.laws.coordinates.steps import Prior, guide_in, step_of, step_pullback
from pymc_qacorr.laws.posteriors.group_rows import Below, block_rows
from pymc_qacorr.laws.posteriors.parts import LogNormals, finish_log_normals
from pymc_qacorr.laws.student import log_t
from pymc_qacorr.linalg.basics import (
    accumulate,
    add_to,
    identity,
    mixed,
    new_vector,
    plus,
    zeros,
)
from pymc_qacorr.linalg.blocks import (
    add_lane,
    add_lanes,
    block_size,
    gathered,
    repeated_matrix,
    repeated_vector,
    scatter,
)

_orbit_of, _log_t, _mixed, _new_vector = map(twin, (orbit_of, log_t, mixed, new_vector))
_squared_point, _squared_pullback = twin(squared_point), twin(squared_pullback)
_informed, _informed_pullback = twin(informed), twin(informed_pullback)


class Groups(NamedTuple):
    """Without partial pooling there are none."""

    #: Those whose chart is at the center, and for all groups their guides' x̂ and sizes.
    at_center: Vector
    estimated: Matrix
    sizes: Matrix
    #: The others, and their packed guides.
    others: Vector
    guides: Matrix
    #: The factor of the rough population, from which x̂ is measured.
    origin: Matrix
    nu: float
    #: The priors of σ and κ.
    spreads: LogNormals


class GroupsPoint(NamedTuple):
    """The coordinates or their gradients; or a draw, with each matrix in a row."""

    spreads: Vector
    corr: Matrix


class _Population(NamedTuple):
    prior: Prior
    nu: float
    orbit: InLanes[Orbit]
    pull: InLanes[Vector]
    origin: InLanes[Vector]


class _Sums(NamedTuple):
    """The groups' log density, σ's and κ's gradients, and those for the population."""

    numbers: Vector
    center: CenterGradient
    factor: Matrix
    pull: Vector
    origin: Vector


@routine
def _add_numbers(
    value: InLanes[float], sigma: InLanes[float], strength: InLanes[float], count: int, sums: _Sums
) -> None:
    block = _new_vector(3, value)
    block[1], block[2] = sigma, strength
    add_lanes(numbers_of(block), count, sums.numbers)


@routine
def _is_past_conjugate_point(x: Matrix, widths: Matrix, count: int, center: Matrix) -> bool:
    """For any of the first so many lanes of these numbers."""
    for lane in range(count):
        if not widths[0, lane] < SAFE_SPREAD:
            own = new_vector(len(x), 0.0)
            add_lane(x, lane, own)
            if normal_point(center, own, own[:0], JACOBIAN_SIGN).log_jacobian == -np.inf:
                return True
    return False


@routine
def _at_coordinates(
    members: Vector, x: InLanes[Vector], law: _Population, sums: _Sums, below: Below, draw: Matrix
) -> InLanes[Vector]:
    """Add the terms of a block with these normal coordinates. Returns their gradient."""
    point, count, prior = _squared_point(law.orbit, x), len(members), law.prior
    rows = block_rows(members, point.corr, below)
    widths = numbers_of(_new_vector(1, point.width))
    is_outside = _is_past_conjugate_point(numbers_of(x), widths, count, prior.center)
    sums.numbers[0] += -np.inf if is_outside else rows.value
    density = _log_t(x, prior.sigma, prior.strength, law.pull, law.nu)
    bars = _squared_pullback(law.orbit, point, rows.corr_bar)
    _add_numbers(density.value, density.sigma_bar, density.strength_bar, count, sums)
    add_lanes(numbers_of(density.pull_bar), count, sums.pull)
    add_lanes(numbers_of(bars.center.whitened), count, flat_view(sums.center.whitened))
    add_lanes(numbers_of(bars.center.gram_factor), count, flat_view(sums.center.gram_factor))
    if len(draw):
        scatter(numbers_of(point.corr), members, draw)
    return _mixed(1.0, bars.x, 1.0, density.x_bar)


class _Tables(NamedTuple):
    """The groups' coordinates, their gradients, and the draw of their matrices."""

    z: Matrix
    z_bar: Matrix
    draw: Matrix


@routine
def _add_block(
    members: Vector, groups: Groups, tables: _Tables, law: _Population, sums: _Sums, below: Below
) -> None:
    """Groups at the center, for which `step_of` is only `informed`."""
    z, count = gathered(tables.z, members), len(members)
    gap = _mixed(-1.0, law.origin, -1.0, gathered(groups.estimated, members))
    spreads = _new_vector(2, law.prior.sigma)
    spreads[1] = law.prior.strength
    balance = Balance(gap, spreads[0], spreads[1], law.pull, gathered(groups.sizes, members))
    offset, log_jacobian = _informed(z, balance)
    x_bar = _at_coordinates(members, _mixed(1.0, offset, -1.0, gap), law, sums, below, tables.draw)
    bars = _informed_pullback(z, balance, x_bar, 1.0)
    scatter(numbers_of(bars.z), members, tables.z_bar)
    _add_numbers(log_jacobian, bars.sigma, bars.strength, count, sums)
    add_lanes(numbers_of(bars.pull), count, sums.pull)
    add_lanes(numbers_of(_mixed(1.0, x_bar, -1.0, bars.gap)), count, sums.origin)


@routine
def _add_other(
    k: int, groups: Groups, tables: _Tables, law: _Population, sums: _Sums, below: Below
) -> None:
    """A group in a fixed chart, which needs a search of its own."""
    member, guide = groups.others[k : k + 1], guide_in(groups.guides[k], groups.guides[k])
    step = step_of(tables.z[int(member[0])], law.prior, guide)
    sums.numbers[0] += step.log_jacobian
    block = _at_coordinates(member, repeated_vector(step.x), law, sums, below, tables.draw)
    x_bar = new_vector(len(step.x), 0.0)
    add_lane(numbers_of(block), 0, x_bar)
    bars = step_pullback(step, law.prior, guide, x_bar, 1.0)
    add_to(tables.z_bar[int(member[0])], 1.0, bars.z)
    accumulate(sums.factor, 1.0, bars.center)


class Term(NamedTuple):
    value: float
    factor_bar: Matrix


@routine
def around_population(
    factor: Matrix, groups: Groups, z: GroupsPoint, z_bar: GroupsPoint, below: Below, draw: Matrix
) -> Term:
    """The log density of the groups' coordinates, spreads and rows, but for a constant."""
    p, d, none = len(factor), z.corr.shape[1], new_vector(len(factor), 0.0)
    pull, origin = logarithm(factor, identity(p), none), logarithm(factor, groups.origin, none)
    sigma, strength = math.exp(z.spreads[0]), math.exp(z.spreads[1])
    law = _Population(
        prior=Prior(
            factor, new_vector(d, 0.0), sigma, strength, pull.coordinates, origin.coordinates
        ),
        nu=groups.nu,
        orbit=_orbit_of(repeated_matrix(factor)),
        pull=repeated_vector(pull.coordinates),
        origin=repeated_vector(origin.coordinates),
    )
    center_bar, tables = CenterGradient(zeros(p), zeros(p)), _Tables(z.corr, z_bar.corr, draw)
    sums = _Sums(new_vector(3, 0.0), center_bar, zeros(p), new_vector(d, 0.0), new_vector(d, 0.0))
    for first in range(0, len(groups.at_center), block_size()):
        _add_block(groups.at_center[first : first + block_size()], groups, tables, law, sums, below)
    for k in range(len(groups.others)):
        _add_other(k, groups, tables, law, sums, below)

    prior = finish_log_normals(z.spreads, groups.spreads, sums.numbers[1:], z_bar.spreads)
    factor_bar = plus(sums.factor, center_pullback(orbit_of(factor), center_bar, 0.0))
    for end, found, bar in ((identity(p), pull, sums.pull), (groups.origin, origin, sums.origin)):
        bars = logarithm_pullback(factor, end, none, *found[:], bar, 0.0, 1.0)
        accumulate(factor_bar, 1.0, bars.center_bar)
    return Term(sums.numbers[0] + prior, factor_bar)
