"""A t on the reported entries, with the scale matrix S = V∘(aa' + noise) + κ² uu' written out."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, empty, inlined, routine
from pymc_qacorr.laws.studies.pattern import Spread, tail_of
from pymc_qacorr.linalg.basics import dot, log_diagonal, new_vector, symmetric_part, zeros
from pymc_qacorr.linalg.triangular import cholesky, invert_from_factor, is_factor, solve


class _Pairs(NamedTuple):
    """A number for each reported pair."""

    rows: Vector
    columns: Vector
    residuals: Vector
    #: u.
    pulls: Vector
    #: a over σ.
    scales: Vector


@routine
def _pairs(residuals: Matrix, pulls: Matrix, scales: Matrix) -> _Pairs:
    table, d = empty(5, len(pulls) * (len(pulls) - 1) // 2), 0
    pairs = _Pairs(table[0], table[1], table[2], table[3], table[4])
    for i in range(len(pulls)):
        for j in range(i):
            if not math.isnan(residuals[i, j]):
                pairs.rows[d], pairs.columns[d] = i, j
                pairs.residuals[d], pairs.pulls[d] = residuals[i, j], pulls[i, j]
                pairs.scales[d], d = scales[i, j] if len(scales) else 1.0, d + 1
    return _Pairs(table[0, :d], table[1, :d], table[2, :d], table[3, :d], table[4, :d])


@inlined
def inverse_metric(ij: float, kl: float, ik: float, il: float, jk: float, jl: float) -> float:
    """V for the pairs (i, j) and (k, l), from the center's entries: Olkin and Siotani's formula."""
    squares = ik * ik + il * il + jk * jk + jl * jl
    shared = ij * (ik * il + jk * jl) + kl * (ik * jk + il * jl)
    return 0.5 * (0.5 * ij * kl * squares + ik * jl + il * jk - shared)


@routine
def _scale_matrix(c: Matrix, pairs: _Pairs, spread: Spread) -> Matrix:
    """Its upper triangle."""
    d = len(pairs.rows)
    matrix = zeros(d)
    for a in range(d):
        i, j = int(pairs.rows[a]), int(pairs.columns[a])
        for b in range(a, d):
            k, m = int(pairs.rows[b]), int(pairs.columns[b])
            v = inverse_metric(c[i, j], c[k, m], c[i, k], c[i, m], c[j, k], c[j, m])
            variance = spread.sigma**2 * pairs.scales[a] * pairs.scales[b] + spread.noise
            matrix[a, b] = v * variance + spread.strength**2 * pairs.pulls[a] * pairs.pulls[b]
    return matrix


class EntriesDensity(NamedTuple):
    """The log density without the t's constant. Gradients are symmetric, but for the scales."""

    value: float
    center_bar: Matrix
    residuals_bar: Matrix
    pulls_bar: Matrix
    scales_bar: Matrix
    sigma_bar: float
    strength_bar: float
    nu_bar: float


@routine
def entries_density(
    c: Matrix, residuals: Matrix, pulls: Matrix, scales: Matrix, spread: Spread
) -> EntriesDensity:
    """`c` is the center, and `residuals` is NaN at the gaps."""
    pairs, (sigma, noise, strength, nu) = _pairs(residuals, pulls, scales), spread
    d, factor = len(pairs.rows), cholesky(_scale_matrix(c, pairs, spread))
    c_bar, residuals_bar, pulls_bar = zeros(len(c)), zeros(len(c)), zeros(len(c))
    if not is_factor(factor):
        return EntriesDensity(-np.inf, c_bar, c_bar, c_bar, c_bar, 0.0, 0.0, 0.0)
    solved, inverse = solve(factor, pairs.residuals), invert_from_factor(factor)
    tail, scales_bar = tail_of(dot(solved, pairs.residuals), nu, d), zeros(len(c))
    along_pulls, along_scales = new_vector(d, 0.0), new_vector(d, 0.0)
    for a in range(d):
        i, j = int(pairs.rows[a]), int(pairs.columns[a])
        for b in range(d):  # Twice the gradient for S, since each term has a mirror image.
            k, m = int(pairs.rows[b]), int(pairs.columns[b])
            ij, kl, ik, il, jk, jl = c[i, j], c[k, m], c[i, k], c[i, m], c[j, k], c[j, m]
            s_bar = tail.weight * solved[a] * solved[b] - inverse[a, b]
            along_pulls[a] += s_bar * pairs.pulls[b]
            along_scales[a] += s_bar * inverse_metric(ij, kl, ik, il, jk, jl) * pairs.scales[b]
            v_bar = 0.25 * s_bar * (sigma**2 * pairs.scales[a] * pairs.scales[b] + noise)
            squares = ik * ik + il * il + jk * jk + jl * jl
            c_bar[i, j] += v_bar * (kl * squares - 2.0 * (ik * il + jk * jl))
            c_bar[i, k] += v_bar * (ij * kl * ik + jl - ij * il - kl * jk)
            c_bar[i, m] += v_bar * (ij * kl * il + jk - ij * ik - kl * jl)
            c_bar[j, k] += v_bar * (ij * kl * jk + il - ij * jl - kl * ik)
            c_bar[j, m] += v_bar * (ij * kl * jl + ik - ij * jk - kl * il)
        residuals_bar[i, j] = -tail.weight * solved[a]
        pulls_bar[i, j], scales_bar[i, j] = strength**2 * along_pulls[a], sigma**2 * along_scales[a]
    return EntriesDensity(
        tail.value - log_diagonal(factor),
        symmetric_part(c_bar),
        symmetric_part(residuals_bar),
        symmetric_part(pulls_bar),
        scales_bar,
        sigma * dot(along_scales, pairs.scales),
        strength * dot(along_pulls, pairs.pulls),
        tail.nu_bar,
    )
