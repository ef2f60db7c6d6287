"""A t on the reported entries r, with the scale matrix S = B + κ² uu'.

With s = S⁻¹r, g = B⁻¹u and the t's weight w, the gradient for B is half of
w ss' + κ² gg' / (1 + κ² u'g) - B⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, empty, routine
from pymc_qacorr.laws.studies.covariance import (
    Basis,
    Pairs,
    log_det_gradient,
    precisions_of,
    variances_of,
    variances_pullback,
)
from pymc_qacorr.laws.studies.pattern import Spread, tail_of
from pymc_qacorr.linalg.basics import (
    dot,
    mixed,
    new_vector,
    symmetric_part,
    times,
    zeros,
)
from pymc_qacorr.linalg.products import weighted_rows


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
def _at_pairs(matrix: Matrix, pairs: Pairs) -> Vector:
    values = new_vector(len(pairs.rows), 0.0)
    for a in range(len(values)):
        values[a] = matrix[int(pairs.rows[a]), int(pairs.columns[a])]
    return values


@routine
def _lower_triangle(values: Vector, pairs: Pairs, p: int) -> Matrix:
    matrix = zeros(p)
    for a in range(len(values)):
        matrix[int(pairs.rows[a]), int(pairs.columns[a])] = values[a]
    return matrix


@routine
def _solved(basis: Basis, precisions: Vector, x: Vector) -> Vector:
    """B⁻¹x."""
    along_rows = weighted_rows(x, basis.columns)
    for a in range(len(x)):
        along_rows[a] *= precisions[a]
    return weighted_rows(along_rows, basis.rows)


@routine
def entries_density(
    c: Matrix, basis: Basis, residuals: Matrix, pulls: Matrix, spread: Spread
) -> EntriesDensity:
    """`c` is the center."""
    p, pairs, strength = len(c), basis.pairs, spread.strength
    r, u = _at_pairs(residuals, pairs), _at_pairs(pulls, pairs)
    precisions, d = precisions_of(basis, spread), len(r)
    g = _solved(basis, precisions, u)
    lengthwise = 1.0 + strength**2 * dot(u, g)
    s = mixed(1.0, _solved(basis, precisions, r), -(strength**2) * dot(g, r) / lengthwise, g)
    tail, log_det = tail_of(dot(s, r), spread.nu, d), basis.log_det + math.log(lengthwise)
    for precision in precisions:
        log_det -= math.log(precision)
    if not abs(log_det) < np.inf:
        return EntriesDensity(-np.inf, zeros(p), zeros(p), zeros(p), zeros(p), 0.0, 0.0, 0.0)

    rows, bars = empty(2, d), new_vector(2, 0.0)
    for a in range(d):
        rows[0, a], rows[1, a] = s[a], g[a]
    bars[0], bars[1] = 0.5 * tail.weight, 0.5 * strength**2 / lengthwise
    own = variances_pullback(variances_of(c, pairs, rows), spread, bars)
    volume = log_det_gradient(c, basis, spread)
    center_bar = zeros(p)
    for i in range(p):
        for j in range(i):
            at = i * (i - 1) // 2 + j
            center_bar[i, j] = own.center[at] - 0.5 * volume.center[at]
    s_bar_u = mixed(tail.weight * dot(s, u), s, -1.0 / lengthwise, g)
    return EntriesDensity(
        value=tail.value - 0.5 * log_det,
        center_bar=symmetric_part(center_bar),
        residuals_bar=symmetric_part(_lower_triangle(times(-tail.weight, s), pairs, p)),
        pulls_bar=symmetric_part(_lower_triangle(times(strength**2, s_bar_u), pairs, p)),
        scales_bar=_lower_triangle(mixed(1.0, own.scales, -0.5, volume.scales), pairs, p),
        sigma_bar=own.sigma - 0.5 * volume.sigma,
        strength_bar=strength * dot(s_bar_u, u),
        nu_bar=tail.nu_bar,
    )
