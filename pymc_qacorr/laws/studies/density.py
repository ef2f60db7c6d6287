"""The log density of each study, without the t's constant, and its gradients."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty_stack, empty_vector, kernel, routine
from pymc_qacorr.geometry.logarithm import Located, locate, located_pullback, tangent_of
from pymc_qacorr.geometry.stretch import RayGradient, scaled_stretch_gradient
from pymc_qacorr.geometry.tangent import entries_of, entries_pullback
from pymc_qacorr.geometry.volume import Orbit, log_volume_constant, orbit_of, volume_gradient
from pymc_qacorr.laws.studies.covariance import Basis, basis_of
from pymc_qacorr.laws.studies.entries import entries_density
from pymc_qacorr.laws.studies.pattern import (
    Spread,
    block,
    effective_size,
    measured,
    put_block,
    tail_of,
)
from pymc_qacorr.linalg.basics import (
    accumulate,
    combined,
    dot,
    equal,
    filled,
    identity,
    log_diagonal,
    mirrored,
    new_vector,
    plus,
    scaled,
    zeros,
)
from pymc_qacorr.linalg.products import congruence, inner, sandwich
from pymc_qacorr.linalg.triangular import cholesky

#: A reported matrix with a smaller Cholesky pivot is singular but for rounding.
LEAST_PIVOT = 1e-6
#: A shared basis costs about as much as this many studies' own.
_LEAST_SHARING = 6
#: Any noise gives the same shared basis, up to rounding.
_TYPICAL_NOISE = 0.01


class _Base(NamedTuple):
    """What the studies with one center and one set of variables share."""

    orbit: Orbit
    #: The geodesic to the identity, its X and its entries u.
    toward: Located
    pull: Matrix
    pull_entries: Matrix
    #: The whitened gradient of -½ log det N.
    volume_bar: Matrix


@routine
def _base_of(center: Matrix) -> _Base:
    orbit = orbit_of(cholesky(center))
    toward = locate(orbit, identity(len(center)))
    pull = tangent_of(toward.ray)
    return _Base(orbit, toward, pull, entries_of(orbit, pull), volume_gradient(orbit, 1.0))


class _Term(NamedTuple):
    """One study's value and gradients. That for the center comes by three ways."""

    value: float
    center_bar: Matrix
    whitened: Matrix
    pull_bar: Matrix
    scales_bar: Matrix
    sigma_bar: float
    strength_bar: float
    nu_bar: float


@routine
def _impossible(m: int) -> _Term:
    return _Term(-np.inf, zeros(m), zeros(m), zeros(m), zeros(m), 0.0, 0.0, 0.0)


@routine
def _through(center: Orbit, located: Located, tangent_bar: Matrix, stretch_bar: float) -> Matrix:
    """The center's whitened gradient, given those for a geodesic's X and its stretch."""
    _, ray, stretch = located
    tangent, base = scaled_stretch_gradient(center, ray, stretch, stretch_bar)
    gradient = RayGradient(plus(tangent, sandwich(ray.ut, tangent_bar)), base)
    return congruence(located_pullback(ray, stretch, gradient).base, ray.ut)


@routine
def _isotropic(base: _Base, factor: Matrix, located: Located, spread: Spread) -> _Term:
    """A complete study, for which S is a multiple of the identity plus κ² ww'."""
    m, (sigma, noise, strength, nu) = len(factor), spread
    d, tangent = m * (m - 1) // 2, tangent_of(located.ray)
    along, reach = inner(tangent, base.pull), inner(base.pull, base.pull)
    across, lengthwise = sigma**2 + noise, sigma**2 + noise + strength**2 * reach
    share = strength**2 * along / lengthwise
    solved = combined(1.0 / across, tangent, -share / across, base.pull)
    tail = tail_of(inner(solved, tangent), nu, d)
    log_det = (d - 1) * math.log(across) + math.log(lengthwise)
    fixed = log_volume_constant(m) + log_diagonal(base.orbit.gram_factor)
    log_jacobian = located.stretch.value - fixed + (m + 1) * log_diagonal(factor)
    whitened = _through(base.orbit, located, scaled(-tail.weight, solved), -1.0)
    return _Term(
        tail.value - 0.5 * log_det - log_jacobian,
        zeros(m),
        combined(1.0, whitened, -1.0, base.volume_bar),
        combined(tail.weight * share, solved, -(strength**2) / lengthwise, base.pull),
        zeros(m),
        sigma * (tail.weight * inner(solved, solved) - (d - 1) / across - 1.0 / lengthwise),
        strength * (tail.weight * (along / lengthwise) ** 2 - reach / lengthwise),
        tail.nu_bar,
    )


@routine
def _by_pair(base: _Base, factor: Matrix, located: Located, basis: Basis, spread: Spread) -> _Term:
    """A complete study with a scale for each pair."""
    m, orbit, tangent = len(factor), base.orbit, tangent_of(located.ray)
    t = entries_density(orbit.matrix, basis, entries_of(orbit, tangent), base.pull_entries, spread)
    own = entries_pullback(orbit, tangent, t.residuals_bar)
    pull = entries_pullback(orbit, base.pull, t.pulls_bar)
    volumes = (m + 1) * (log_diagonal(orbit.factor_t) - log_diagonal(factor))
    value = t.value - located.stretch.value + 2.0 * log_diagonal(orbit.gram_factor) + volumes
    whitened = combined(m + 1.0, identity(m), -2.0, base.volume_bar)
    for part in (own.whitened, pull.whitened, _through(orbit, located, own.tangent, -1.0)):
        accumulate(whitened, 1.0, part)
    numbers = t.sigma_bar, t.strength_bar, t.nu_bar
    return _Term(value, t.center_bar, whitened, pull.tangent, t.scales_bar, *numbers)


@routine
def _on_fishers_z(base: _Base, study: Matrix, basis: Basis, spread: Spread) -> _Term:
    """A study with holes, or an indefinite one. Residuals in z are scaled back by 1 - c²."""
    m, c, log_jacobian = len(study), base.orbit.matrix, 0.0
    residuals = filled(m, m, np.nan)
    for i in range(m):
        for j in range(i):
            if abs(study[i, j]) >= 1.0:
                return _impossible(m)
            if not math.isnan(study[i, j]):
                slope = 1.0 - c[i, j] ** 2
                residuals[i, j] = slope * (math.atanh(study[i, j]) - math.atanh(c[i, j]))
                log_jacobian += math.log(slope / (1.0 - study[i, j] ** 2))
    t = entries_density(c, basis, residuals, base.pull_entries, spread)
    center_bar = scaled(1.0, t.center_bar)
    for i in range(m):
        for j in range(i):
            if not math.isnan(study[i, j]):
                rate = c[i, j] / (1.0 - c[i, j] ** 2)
                own = t.residuals_bar[i, j] * (1.0 + 2.0 * rate * residuals[i, j]) + rate
                center_bar[i, j] = center_bar[j, i] = center_bar[i, j] - own
    tangent_bar, whitened = entries_pullback(base.orbit, base.pull, t.pulls_bar)
    numbers = t.sigma_bar, t.strength_bar, t.nu_bar
    return _Term(t.value + log_jacobian, center_bar, whitened, tangent_bar, t.scales_bar, *numbers)


@routine
def _basis(base: _Base, shared: Basis, study: Matrix, scales: Matrix, spread: Spread) -> Basis:
    if len(shared.columns):
        return shared
    return basis_of(base.orbit.matrix, study, scales, spread, False)


@routine
def _term(base: _Base, shared: Basis, study: Matrix, scales: Matrix, spread: Spread) -> _Term:
    """`shared` is empty unless several studies have one basis."""
    if not (0.0 < spread.noise < np.inf and base.toward.stretch.value > -np.inf):
        return _impossible(len(study))
    factor = cholesky(study)
    for i in range(len(study)):
        if not factor[i, i] > LEAST_PIVOT:
            return _on_fishers_z(base, study, _basis(base, shared, study, scales, spread), spread)
    located = locate(base.orbit, factor)
    if located.stretch.value == -np.inf:
        return _impossible(len(study))
    if len(scales):
        return _by_pair(base, factor, located, _basis(base, shared, study, scales, spread), spread)
    return _isotropic(base, factor, located, spread)


class Densities(NamedTuple):
    """Each study's value, and that value's gradients."""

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
def _fill(out: Densities, s: int, base: _Base, shared: Basis, given: _Inputs) -> None:
    """Work out study s, and put its results in their places."""
    positions = measured(given.studies[s])
    noise = 2.0 / effective_size(given.sizes[s], len(positions))
    spread = Spread(given.sigmas[s], noise, given.strengths[s], given.nus[s])
    scales = block(given.scales[s], positions)
    term = _term(base, shared, block(given.studies[s], positions), scales, spread)
    if spread.strength != 0.0 and term.value > -np.inf:
        accumulate(term.whitened, 1.0, _through(base.orbit, base.toward, term.pull_bar, 0.0))
    center_bar = plus(term.center_bar, congruence(mirrored(0.5, term.whitened), base.orbit.inverse))
    for i in range(len(center_bar)):
        center_bar[i, i] = 0.0
    put_block(center_bar if term.value > -np.inf else zeros(0), positions, out.center_bars[s], 0.0)
    put_block(term.scales_bar if len(scales) else scales, positions, out.scales_bars[s], 0.0)
    out.values[s], out.sigma_bars[s] = term.value, term.sigma_bar
    out.strength_bars[s], out.nu_bars[s] = term.strength_bar, term.nu_bar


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
def _fill_pattern(out: Densities, keys: Vector, first: int, given: _Inputs) -> None:
    """Work out all studies that share the first one's base, and strike their keys."""
    key, members, count = keys[first], empty_vector(len(keys) - first), 0
    for s in range(first, len(keys)):
        if s == first or (keys[s] == key and _shares(given, s, first)):
            members[count], keys[s], count = s, -np.inf, count + 1
    positions = measured(given.studies[first])
    base, scales = (
        _base_of(block(given.centers[first], positions)),
        block(given.scales[first], positions),
    )
    is_shared = len(scales) > 0 and count >= _LEAST_SHARING
    pattern = block(given.studies[first], positions) if is_shared else zeros(0)
    spread = Spread(given.sigmas[first], _TYPICAL_NOISE, 0.0, np.inf)
    shared = basis_of(base.orbit.matrix, pattern, scales, spread, is_shared)
    for member in members[:count]:
        _fill(out, int(member), base, shared, given)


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
    k, p, q = len(studies), studies.shape[1], scales.shape[1]
    given, keys = (
        _Inputs(studies, centers, sigmas, strengths, nus, scales, sizes),
        new_vector(k, 0.0),
    )
    numbers = filled(4, k, 0.0)
    out = Densities(
        numbers[0], empty_stack(k, p, p), numbers[1], numbers[2], numbers[3], empty_stack(k, q, q)
    )
    for s in range(k):
        keys[s] = _pattern_key(studies[s], centers[s])
    for s in range(k):
        if keys[s] != -np.inf:
            _fill_pattern(out, keys, s, given)
    return out
