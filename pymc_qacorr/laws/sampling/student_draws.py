"""Draws of the Student-t and of reported matrices. Each is a function of its own seed alone."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.geometry.logarithm import logarithm
from pymc_qacorr.geometry.tangent import coordinates_to_entries, entries_to_coordinates
from pymc_qacorr.laws.sampling.independent import MOST_ATTEMPTS, is_shortest
from pymc_qacorr.laws.studies.pattern import (
    Spread,
    block,
    effective_size,
    fishers_size,
    measured,
    put_block,
)
from pymc_qacorr.linalg.basics import filled, hadamard, identity, mirrored, mixed, new_vector, times
from pymc_qacorr.linalg.products import inner
from pymc_qacorr.linalg.streams import Stream, gamma, normal, normals, stream_of
from pymc_qacorr.linalg.triangular import cholesky, invert_lower, is_factor

#: The share of draws that may be beyond float64 without a warning.
MOST_REDRAWN = 1e-3
#: The same for a prior, whose heavy tails lose a few matrices, which hardly moves an interval.
MOST_REDRAWN_IN_PRIOR = 0.05
NO_STUDENT_DRAW = (
    "There is no draw for these parameters: center must be a positive definite correlation matrix, "
    "nu positive, n large enough, and sigma and strength_sd not negative and small enough that "
    "draws are not singular in float64."
)
_N_PROBES = 200
_EPSILON = float(np.finfo(np.float64).eps)


class _Source(NamedTuple):
    center: Matrix
    pull: Vector
    #: Empty if all pairs have the same.
    scales: Matrix
    spread: Spread


@routine
def _source(center: Matrix, scales: Matrix, spread: Spread) -> _Source:
    p = len(center)
    pull = new_vector(p * (p - 1) // 2, 0.0)
    if spread.strength != 0.0:
        pull = logarithm(center, identity(p), new_vector(p, 0.0)).coordinates
    return _Source(center, pull, mirrored(1.0, scales), spread)


@routine
def _normal_draw(source: _Source, stream: Stream) -> Vector:
    """Normal coordinates with the covariance S, as a sum of its three terms."""
    center, pull, scales, (sigma, noise, strength, _) = source
    between = normals(len(pull), stream)
    if len(scales):
        entries = hadamard(scales, coordinates_to_entries(center, between))
        between = entries_to_coordinates(center, entries)
    isotropic = mixed(sigma, between, math.sqrt(noise), normals(len(pull), stream))
    return mixed(1.0, isotropic, strength * normal(stream), pull)


@routine
def _t_draw(source: _Source, stream: Stream) -> Vector:
    half = 0.5 * source.spread.nu
    precision = gamma(half, stream) / half if half < np.inf else 1.0
    return times(1.0 / math.sqrt(precision), _normal_draw(source, stream))


@routine
def is_held(factor: Matrix) -> bool:
    """Whether the matrix has its eigenvalues above what our own checks take for singular."""
    inverse = invert_lower(factor)
    return inner(inverse, inverse) * 16 * len(factor) * _EPSILON < 1.0


@routine
def _is_lost(source: _Source, log_precision: float, stream: Stream) -> bool:
    x = times(math.exp(-0.5 * log_precision), _normal_draw(source, stream))
    return not is_held(exponential(source.center, x))


@routine
def _lost_share(source: _Source, stream: Stream) -> float:
    """The share of draws beyond float64, by a grid over the t's scale that reaches its far tail."""
    half, lost, mass = 0.5 * min(source.spread.nu, 1e6), 0.0, 0.0
    lowest, highest = -12.0 / half - 4.0 / math.sqrt(half), math.log1p(4.0 / math.sqrt(half))
    for i in range(_N_PROBES):
        log_precision = lowest + (highest - lowest) * (i + 0.5) / _N_PROBES
        weight = math.exp(half * (log_precision - math.expm1(log_precision)))
        lost, mass = lost + weight * _is_lost(source, log_precision, stream), mass + weight
    return lost / mass


class Draw(NamedTuple):
    """Both are NaN if the parameters allow no draw."""

    matrix: Matrix
    #: Zero unless this draw was redrawn; then the share of draws that would be.
    redrawn_share: float


@routine
def _has_draws(center: Matrix, spread: Spread) -> bool:
    sigma, noise, strength, nu = spread
    return is_factor(center) and nu > 0.0 and min(sigma, noise, strength) >= 0.0 and noise < np.inf


@routine
def _factor_draw(center: Matrix, scales: Matrix, spread: Spread, stream: Stream) -> Draw:
    source = _source(center, scales, spread)
    for attempt in range(MOST_ATTEMPTS if _has_draws(center, spread) else 0):
        x = _t_draw(source, stream)
        end = exponential(center, x)
        if is_held(end) and is_shortest(center, x, end):
            return Draw(end, _lost_share(source, stream) if attempt else 0.0)
    return Draw(filled(len(center), len(center), np.nan), np.nan)


@kernel("(p,p),(),(),(),()->(p,p),()")
def draw_student(center: Matrix, sigma: float, strength: float, nu: float, seed: float) -> Draw:
    """A factor, around the center with this factor."""
    spread = Spread(sigma if sigma > 0.0 else -1.0, 0.0, strength, nu)
    return _factor_draw(center, identity(0), spread, stream_of(seed))


@routine
def _on_fishers_z(
    center: Matrix, gaps: Matrix, scales: Matrix, spread: Spread, stream: Stream
) -> Matrix:
    """The law of a study with holes, or of an indefinite one."""
    factor, study = cholesky(center), identity(len(center))
    moves = coordinates_to_entries(factor, _t_draw(_source(factor, scales, spread), stream))
    for i in range(len(center)):
        for j in range(i):
            z = math.atanh(center[i, j]) + moves[i, j] / (1.0 - center[i, j] ** 2)
            r = max(-1.0 + _EPSILON, min(math.tanh(z), 1.0 - _EPSILON))
            study[i, j] = study[j, i] = np.nan if math.isnan(gaps[i, j]) else r
    return study


@kernel("(p,p),(),(),(),(),(q,q),(p,p),()->(p,p),()")
def draw_study(
    center: Matrix,
    n: float,
    sigma: float,
    strength: float,
    nu: float,
    scales: Matrix,
    gaps: Matrix,
    seed: float,
) -> Draw:
    """A matrix that is NaN where `gaps` is. With an infinite n it is a study's true matrix."""
    positions, stream, whole = measured(gaps), stream_of(seed), identity(len(center))
    center, scales, gaps = (
        block(center, positions),
        block(scales, positions),
        block(gaps, positions),
    )
    has_holes = math.isnan(inner(gaps, gaps))
    size = fishers_size(n) if has_holes else effective_size(n, len(positions))
    spread = Spread(sigma, 2.0 / size, strength, nu)
    has_draws = _has_draws(cholesky(center), spread)
    if not (has_holes and has_draws):
        factor, share = _factor_draw(cholesky(center), scales, spread, stream)
        # Unequal scales can lead so far from a nearly singular center that every draw is lost.
        if not (math.isnan(share) and has_draws and len(scales) > 0):
            put_block(correlation(factor), positions, whole, np.nan)
            return Draw(whole, share)
    put_block(_on_fishers_z(center, gaps, scales, spread, stream), positions, whole, np.nan)
    return Draw(whole, 0.0 if has_holes else 1.0)


def report_redraws(shares: Array, _option: int = 0) -> Array:
    """Raise if there was no draw, and warn if too many would be redrawn."""
    if np.isnan(shares).any():
        raise ValueError(NO_STUDENT_DRAW)
    is_countable = shares.size * MOST_REDRAWN >= 10
    if (share := np.mean(shares > 0) if is_countable else shares.max(initial=0)) > MOST_REDRAWN:
        warnings.warn(
            f"About {share:.1%} of the draws are singular in float64 and were redrawn, so their "
            "tails are too light. Raise nu, or lower sigma or strength_sd.",
            AccuracyWarning,
            stacklevel=2,
        )
    return np.zeros(1)


def reported(draw: Any, warns: bool = True) -> Array:
    report_redraws(draw.redrawn_share * warns)  # NaN stays, and raises.
    return draw.matrix


def reported_as_a_whole(draw: Any, harmless_share: float) -> Array:
    """Rare far parameters lose many matrices each. What counts is the share of all."""
    share = np.mean(np.sign(draw.redrawn_share), keepdims=True)
    report_redraws(share * (share > harmless_share))
    return draw.matrix
