"""A t on the reported entries r, with the scale matrix S = B + κ² uu'.

docs/derivatives.md derives its gradient, under the names used here.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, empty, routine
from pymc_qacorr.geometry.chart import pair_index
from pymc_qacorr.laws.student import log_tail, tail_gradient
from pymc_qacorr.laws.studies.pattern import Spread, SpreadGradient
from pymc_qacorr.laws.studies.scale_matrix import (
    Basis,
    Pairs,
    log_det_gradient,
    precisions_of,
    variances_of,
    variances_pullback,
)
from pymc_qacorr.linalg.basics import (
    dot,
    mixed,
    new_vector,
    symmetric_part,
    times,
    zeros,
)
from pymc_qacorr.linalg.products import weighted_rows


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


class EntriesDensity(NamedTuple):
    #: The log density without the t's constant; minus infinity if B is singular.
    value: float
    u: Vector
    #: S⁻¹r, B⁻¹u, r'S⁻¹r and 1 + κ² u'g.
    s: Vector
    g: Vector
    quadratic: float
    lengthwise: float


@routine
def entries_density(
    basis: Basis, residuals: Matrix, pulls: Matrix, spread: Spread
) -> EntriesDensity:
    r, u = _at_pairs(residuals, basis.pairs), _at_pairs(pulls, basis.pairs)
    precisions = precisions_of(basis, spread)
    g = _solved(basis, precisions, u)
    lengthwise = 1.0 + spread.strength**2 * dot(u, g)
    share = spread.strength**2 * dot(g, r) / lengthwise
    s = mixed(1.0, _solved(basis, precisions, r), -share, g)
    quadratic, log_det = dot(s, r), basis.log_det + math.log(lengthwise)
    for precision in precisions:
        log_det -= math.log(precision)
    value = log_tail(quadratic, spread.nu, len(r)) - 0.5 * log_det
    return EntriesDensity(
        value=value if abs(log_det) < np.inf else -np.inf,
        u=u,
        s=s,
        g=g,
        quadratic=quadratic,
        lengthwise=lengthwise,
    )


class EntriesGradient(NamedTuple):
    """The matrices are symmetric, but for the scales', which is a lower triangle."""

    center: Matrix
    residuals: Matrix
    pulls: Matrix
    scales: Matrix
    spread: SpreadGradient


@routine
def entries_gradient(c: Matrix, basis: Basis, spread: Spread, t: EntriesDensity) -> EntriesGradient:
    """`c` is the center."""
    p, d, pairs, strength = len(c), len(t.s), basis.pairs, spread.strength
    weight, nu_bar = tail_gradient(t.quadratic, spread.nu, d)
    rows, bars = empty(2, d), new_vector(2, 0.0)
    for a in range(d):
        rows[0, a], rows[1, a] = t.s[a], t.g[a]
    bars[0], bars[1] = 0.5 * weight, 0.5 * strength**2 / t.lengthwise
    own = variances_pullback(variances_of(c, pairs, rows), spread, bars)
    volume = log_det_gradient(c, basis, spread)
    center_bar = zeros(p)
    for i in range(p):
        for j in range(i):
            at = pair_index(i, j)
            center_bar[i, j] = own.center[at] - 0.5 * volume.center[at]
    lever = mixed(weight * dot(t.s, t.u), t.s, -1.0 / t.lengthwise, t.g)
    return EntriesGradient(
        center=symmetric_part(center_bar),
        residuals=symmetric_part(_lower_triangle(times(-weight, t.s), pairs, p)),
        pulls=symmetric_part(_lower_triangle(times(strength**2, lever), pairs, p)),
        scales=_lower_triangle(mixed(1.0, own.scales, -0.5, volume.scales), pairs, p),
        spread=SpreadGradient(
            sigma=own.sigma - 0.5 * volume.sigma, strength=strength * dot(lever, t.u), nu=nu_bar
        ),
    )
