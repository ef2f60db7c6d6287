"""The covariance B = V∘(σ² aa' + noise) of a study's reported entries: its inverse and gradients.

Take rows w that are orthogonal under B. Then B⁻¹ = Σ w'w / (w B w'). Studies that differ only in
their noise share such rows, the generalized eigenvectors of (B, V), and then each costs O(d²) for
d pairs in place of O(d³).
"""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, inlined, routine
from pymc_qacorr.geometry.chart import pair_index
from pymc_qacorr.laws.studies.pattern import Spread
from pymc_qacorr.linalg.basics import (
    dot,
    hadamard,
    log_diagonal,
    mixed,
    new_vector,
    reciprocals,
    scale_rows,
    times,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.eigen import eigen
from pymc_qacorr.linalg.products import (
    FULL,
    LOWER,
    column_products,
    product,
    row_products,
    sandwich,
    scale_columns,
    shaped_product,
    weighted_rows,
)
from pymc_qacorr.linalg.triangular import cholesky, cross_product, invert_lower


class Pairs(NamedTuple):
    """The reported pairs."""

    rows: Vector
    columns: Vector
    #: The pairs' scales a, which are all 1 unless `has_scales`.
    scales: Vector
    has_scales: bool
    v: Matrix


@inlined
def inverse_metric(ij: float, kl: float, ik: float, il: float, jk: float, jl: float) -> float:
    """V for the pairs (i, j) and (k, l), from the center's entries: Olkin and Siotani's formula."""
    squares = ik * ik + il * il + jk * jk + jl * jl
    shared = ij * (ik * il + jk * jl) + kl * (ik * jk + il * jl)
    return 0.5 * (0.5 * ij * kl * squares + ik * jl + il * jk - shared)


@routine
def _pairs_of(c: Matrix, study: Matrix, scales: Matrix) -> Pairs:
    table, d = empty(3, len(study) * (len(study) - 1) // 2), 0
    for i in range(len(study)):
        for j in range(i):
            if not math.isnan(study[i, j]):
                table[0, d], table[1, d], table[2, d] = i, j, scales[i, j] if len(scales) else 1.0
                d += 1
    rows, columns, v = table[0, :d], table[1, :d], empty(d, d)
    for a in range(d):
        i, j = int(rows[a]), int(columns[a])
        for b in range(a, d):
            k, m = int(rows[b]), int(columns[b])
            v[a, b] = v[b, a] = inverse_metric(c[i, j], c[k, m], c[i, k], c[i, m], c[j, k], c[j, m])
    return Pairs(rows=rows, columns=columns, scales=table[2, :d], has_scales=len(scales) > 0, v=v)


class _Forms(NamedTuple):
    """For each of several rows x: x V x', its gradient for the center's lower triangle, and x V."""

    values: Vector
    center_bars: Matrix
    images: Matrix


@routine
def _put_center_bar(place: Vector, c: Matrix, pairs: Pairs, x: Vector) -> None:
    """x V x' = ¼ tr(XCXC), where X has x at the pairs and makes the diagonal of XC zero."""
    weights = zeros(len(c))
    for a in range(len(x)):
        i, j = int(pairs.rows[a]), int(pairs.columns[a])
        weights[i, j] = weights[j, i] = x[a]
    row_sums = column_products(weights, c)
    for i in range(len(c)):
        weights[i, i] = -row_sums[i]
    xc = product(weights, c)
    xcx, cxc_diagonal = shaped_product(xc, FULL, weights, FULL, LOWER), column_products(c, xc)
    for i in range(len(c)):
        for j in range(i):
            through_diagonal = 0.5 * weights[i, j] * (cxc_diagonal[i] + cxc_diagonal[j])
            place[pair_index(i, j)] = xcx[i, j] - through_diagonal


@routine
def _forms_of(c: Matrix, pairs: Pairs, rows: Matrix) -> _Forms:
    center_bars = empty(len(rows), pair_index(len(c), 0))
    for row in range(len(rows)):
        _put_center_bar(center_bars[row], c, pairs, rows[row])
    images = product(rows, pairs.v)
    return _Forms(row_products(rows, images), center_bars, images)


class Variances(NamedTuple):
    """For each of several rows x, the parts of x B x' = σ² between + noise within."""

    rows: Matrix
    #: The forms of x∘a, and of x.
    between: _Forms
    within: _Forms


@routine
def variances_of(c: Matrix, pairs: Pairs, rows: Matrix) -> Variances:
    within = _forms_of(c, pairs, rows)
    if not pairs.has_scales:
        return Variances(rows, within, within)
    return Variances(rows, _forms_of(c, pairs, scale_columns(rows, pairs.scales)), within)


class VariancesGradient(NamedTuple):
    #: For the lower triangle, row by row.
    center: Vector
    scales: Vector
    sigma: float


@routine
def variances_pullback(variances: Variances, spread: Spread, bars: Vector) -> VariancesGradient:
    """The gradient of Σ bar · x B x', with the rows x held fixed."""
    rows, between, within = variances
    center = mixed(
        spread.sigma**2,
        weighted_rows(bars, between.center_bars),
        spread.noise,
        weighted_rows(bars, within.center_bars),
    )
    weights = times(2.0 * spread.sigma**2, bars)
    scales = column_products(scale_rows(weights, rows), between.images)
    sigma = 2.0 * spread.sigma * dot(bars, between.values)
    return VariancesGradient(center=center, scales=scales, sigma=sigma)


@routine
def _trace_pullback(c: Matrix, pairs: Pairs, spread: Spread, weights: Matrix) -> VariancesGradient:
    """The gradient of tr(weights B) for symmetric weights, entry by entry of V."""
    d, c_bar = len(weights), zeros(len(c))
    for a in range(d):
        i, j = int(pairs.rows[a]), int(pairs.columns[a])
        for b in range(d):
            k, m = int(pairs.rows[b]), int(pairs.columns[b])
            ij, kl, ik, il, jk, jl = c[i, j], c[k, m], c[i, k], c[i, m], c[j, k], c[j, m]
            between = spread.sigma**2 * pairs.scales[a] * pairs.scales[b]
            v_bar = 0.5 * weights[a, b] * (between + spread.noise)
            squares = ik * ik + il * il + jk * jk + jl * jl
            # The term for kl is the mirror image of that for ij, which is therefore doubled.
            c_bar[i, j] += v_bar * (kl * squares - 2.0 * (ik * il + jk * jl))
            c_bar[i, k] += v_bar * (ij * kl * ik + jl - ij * il - kl * jk)
            c_bar[i, m] += v_bar * (ij * kl * il + jk - ij * ik - kl * jl)
            c_bar[j, k] += v_bar * (ij * kl * jk + il - ij * jl - kl * ik)
            c_bar[j, m] += v_bar * (ij * kl * jl + ik - ij * jk - kl * il)
    center = new_vector(pair_index(len(c), 0), 0.0)
    for i in range(len(c)):
        for j in range(i):
            center[pair_index(i, j)] = c_bar[i, j] + c_bar[j, i]
    images = weighted_rows(pairs.scales, hadamard(weights, pairs.v))
    return VariancesGradient(
        center=center,
        scales=times(2.0 * spread.sigma**2, images),
        sigma=2.0 * spread.sigma * dot(images, pairs.scales),
    )


class Basis(NamedTuple):
    """Rows that are orthogonal under B. They hold NaN if B is singular."""

    pairs: Pairs
    rows: Matrix
    columns: Matrix
    #: log det B, less the logs of the rows' variances.
    log_det: float
    #: Empty unless the basis is shared: in its one study, each row has variance 1.
    variances: Variances


@routine
def basis_of(c: Matrix, study: Matrix, scales: Matrix, spread: Spread, is_shared: bool) -> Basis:
    """For the pairs that `study` reports. A shared one serves every noise, and costs more."""
    pairs = _pairs_of(c, study, scales)
    d = len(pairs.rows)
    covariance = empty(d, d)
    for a in range(d):
        for b in range(d):
            between = spread.sigma**2 * pairs.scales[a] * pairs.scales[b]
            covariance[a, b] = pairs.v[a, b] * (between + spread.noise)
    factor = cholesky(covariance)
    rows = invert_lower(factor)
    if is_shared:
        rows = product(eigen(sandwich(rows, pairs.v)).ut, rows)
    variances = variances_of(c, pairs, rows if is_shared else empty(0, d))
    return Basis(
        pairs=pairs,
        rows=rows,
        columns=transposed(rows),
        log_det=2.0 * log_diagonal(factor),
        variances=variances,
    )


@routine
def precisions_of(basis: Basis, spread: Spread) -> Vector:
    """1 / (w B w') for each row w."""
    _, between, within = basis.variances
    if not len(between.values):
        return new_vector(len(basis.rows), 1.0)
    return reciprocals(mixed(spread.sigma**2, between.values, spread.noise, within.values))


@routine
def log_det_gradient(c: Matrix, basis: Basis, spread: Spread) -> VariancesGradient:
    """That of log det B, which is that of tr(B⁻¹B) with B⁻¹ held fixed."""
    if not len(basis.variances.rows):
        return _trace_pullback(c, basis.pairs, spread, cross_product(basis.rows))
    return variances_pullback(basis.variances, spread, precisions_of(basis, spread))
