"""The density of a stack of studies: which form each takes, and the work that they share."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty_stack, empty_vector, kernel, routine
from pymc_qacorr.geometry.logarithm import locate
from pymc_qacorr.geometry.volume import volume_gradient
from pymc_qacorr.laws.student import log_t_constant
from pymc_qacorr.laws.studies.pattern import (
    Spread,
    block,
    effective_size,
    fishers_size,
    measured,
    put_block,
    reported_pairs,
)
from pymc_qacorr.laws.studies.scale_matrix import Basis, basis_of
from pymc_qacorr.laws.studies.term_gradients import (
    TermGradient,
    by_pair_gradient,
    center_gradient,
    fishers_z_gradient,
    isotropic_gradient,
    no_gradient,
)
from pymc_qacorr.laws.studies.terms import Base, base_of, by_pair, isotropic, on_fishers_z
from pymc_qacorr.linalg.basics import dot, equal, zeros
from pymc_qacorr.linalg.triangular import cholesky

#: A reported matrix with a smaller Cholesky pivot is singular but for rounding.
LEAST_PIVOT = 1e-6
#: A shared basis costs about as much as this many studies' own.
_LEAST_SHARING = 6
#: Any noise gives the same shared basis, up to rounding.
_TYPICAL_NOISE = 0.01


class _Shared(NamedTuple):
    """What is worked out once for the studies of one pattern."""

    base: Base
    #: The whitened gradient of -½ log det N at the center.
    volume_bar: Matrix
    #: Empty unless several studies have one basis.
    basis: Basis
    needs_gradients: bool


class _Term(NamedTuple):
    value: float
    #: It counts only if the value is above minus infinity.
    gradient: TermGradient


@routine
def _basis(shared: _Shared, study: Matrix, scales: Matrix, spread: Spread) -> Basis:
    if len(shared.basis.columns):
        return shared.basis
    return basis_of(shared.base.orbit.matrix, study, scales, spread, False)


@routine
def _is_complete(factor: Matrix) -> bool:
    """Whether the study with this factor has no holes and is positive definite."""
    is_complete = True
    for i in range(len(factor)):
        is_complete &= factor[i, i] > LEAST_PIVOT
    return is_complete


@routine
def _term(shared: _Shared, study: Matrix, factor: Matrix, scales: Matrix, spread: Spread) -> _Term:
    base, volume_bar, none = shared.base, shared.volume_bar, no_gradient(0)
    if not (0.0 < spread.noise < np.inf and base.toward.stretch.value > -np.inf):
        return _Term(-np.inf, none)
    if not _is_complete(factor):
        basis = _basis(shared, study, scales, spread)
        on_z = on_fishers_z(base, study, basis, spread)
        if not shared.needs_gradients:
            return _Term(on_z.value, none)
        return _Term(on_z.value, fishers_z_gradient(base, basis, spread, on_z))
    located = locate(base.orbit, factor)
    if located.stretch.value == -np.inf:
        return _Term(-np.inf, none)
    if len(scales):
        basis = _basis(shared, study, scales, spread)
        paired = by_pair(base, factor, located, basis, spread)
        if not shared.needs_gradients:
            return _Term(paired.value, none)
        gradient = by_pair_gradient(base, volume_bar, located, basis, spread, paired)
        return _Term(paired.value, gradient)
    plain = isotropic(base, factor, located, spread)
    if not shared.needs_gradients:
        return _Term(plain.value, none)
    return _Term(plain.value, isotropic_gradient(base, volume_bar, located, spread, plain))


class Densities(NamedTuple):
    """Each study's log density, and that value's gradients."""

    values: Vector
    center_bars: Stack
    sigma_bars: Vector
    strength_bars: Vector
    nu_bars: Vector
    scales_bars: Stack


class _Inputs(NamedTuple):
    studies: Stack
    centers: Stack
    sigmas: Vector
    strengths: Vector
    nus: Vector
    scales: Stack
    sizes: Vector


@routine
def _fill(out: Densities, s: int, shared: _Shared, given: _Inputs) -> None:
    """Work out study s, and put its results in their places."""
    positions = measured(given.studies[s])
    study, n = block(given.studies[s], positions), given.sizes[s]
    factor = cholesky(study)
    noise = 2.0 / (effective_size(n, len(study)) if _is_complete(factor) else fishers_size(n))
    spread = Spread(
        sigma=given.sigmas[s], noise=noise, strength=given.strengths[s], nu=given.nus[s]
    )
    scales = block(given.scales[s], positions)
    value, gradient = _term(shared, study, factor, scales, spread)
    if value > -np.inf and shared.needs_gradients:
        center_bar = center_gradient(shared.base, spread, gradient)
    else:
        center_bar, gradient = zeros(0), no_gradient(0)
    constant = log_t_constant(spread.nu, reported_pairs(study))
    out.sigma_bars[s], out.strength_bars[s], nu_bar = gradient.spread
    out.values[s], out.nu_bars[s] = value + constant.value, nu_bar + constant.nu_bar
    put_block(center_bar, positions, out.center_bars[s], 0.0)
    put_block(gradient.scales if len(scales) else scales, positions, out.scales_bars[s], 0.0)


@routine
def _pattern_key(study: Matrix, center: Matrix) -> float:
    """Equal for studies that may share a base, and seldom otherwise."""
    positions = measured(study)
    return center[1, 0] + dot(positions, positions) + 1e6 * len(positions)


@routine
def _shares(given: _Inputs, s: int, first: int) -> bool:
    """Whether two studies have one base, and if they have scales, one basis too."""
    own, positions = measured(given.studies[s]), measured(given.studies[first])
    is_same = len(own) == len(positions) and equal(given.centers[s], given.centers[first])
    for i in range(len(own) if is_same else 0):
        is_same &= own[i] == positions[i]
    if not is_same or given.scales.shape[1] == 1:
        return is_same
    for i in range(given.studies.shape[1]):
        for j in range(i):
            is_same &= math.isnan(given.studies[s, i, j]) == math.isnan(given.studies[first, i, j])
            is_same &= given.scales[s, i, j] == given.scales[first, i, j]
    return is_same and given.sigmas[s] == given.sigmas[first]


@routine
def _fill_pattern(
    out: Densities, keys: Vector, first: int, given: _Inputs, needs_gradients: bool
) -> None:
    """Work out all studies that share the first one's base, and strike their keys."""
    key, members, count = keys[first], empty_vector(len(keys) - first), 0
    for s in range(first, len(keys)):
        if s == first or (keys[s] == key and _shares(given, s, first)):
            members[count], keys[s], count = s, -np.inf, count + 1
    positions = measured(given.studies[first])
    base = base_of(block(given.centers[first], positions))
    scales = block(given.scales[first], positions)
    is_shared = len(scales) > 0 and count >= _LEAST_SHARING
    pattern = block(given.studies[first], positions) if is_shared else zeros(0)
    typical = Spread(sigma=given.sigmas[first], noise=_TYPICAL_NOISE, strength=0.0, nu=np.inf)
    basis = basis_of(base.orbit.matrix, pattern, scales, typical, is_shared)
    shared = _Shared(
        base=base,
        volume_bar=volume_gradient(base.orbit, 1.0),
        basis=basis,
        needs_gradients=needs_gradients,
    )
    for member in members[:count]:
        _fill(out, int(member), shared, given)


@routine
def _densities(given: _Inputs, needs_gradients: bool) -> Densities:
    k, p, q = len(given.studies), given.studies.shape[1], given.scales.shape[1]
    out = Densities(
        values=empty_vector(k),
        center_bars=empty_stack(k, p, p),
        sigma_bars=empty_vector(k),
        strength_bars=empty_vector(k),
        nu_bars=empty_vector(k),
        scales_bars=empty_stack(k, q, q),
    )
    keys = empty_vector(k)
    for s in range(k):
        keys[s] = _pattern_key(given.studies[s], given.centers[s])
    for s in range(k):
        if keys[s] != -np.inf:
            _fill_pattern(out, keys, s, given, needs_gradients)
    return out


@kernel("(k,p,p),(k,p,p),(k),(k),(k),(k,q,q),(k)->(k),(k,p,p),(k),(k),(k),(k,q,q)")
def study_densities(
    studies: Stack,
    centers: Stack,
    sigmas: Vector,
    strengths: Vector,
    nus: Vector,
    scales: Stack,
    sizes: Vector,
) -> Densities:
    """Gaps are NaN. Of `scales` the lower triangle counts; it is 1×1 if there are none."""
    return _densities(_Inputs(studies, centers, sigmas, strengths, nus, scales, sizes), True)


@kernel("(k,p,p),(k,p,p),(k),(k),(k),(k,q,q),(k)->(k)")
def study_values(
    studies: Stack,
    centers: Stack,
    sigmas: Vector,
    strengths: Vector,
    nus: Vector,
    scales: Stack,
    sizes: Vector,
) -> Vector:
    """The same without the gradients."""
    given = _Inputs(studies, centers, sigmas, strengths, nus, scales, sizes)
    return _densities(given, False).values
