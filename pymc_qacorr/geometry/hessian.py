"""The Hessian H of the alignment objective, which also gives the volume in normal coordinates.

With P_ij the entrywise product of column i of Q and column j of R, S_ij = P_ij + P_ji,
t_ij = λi - λj, w = t/(eᵗ - 1) and c = (w + w')/2,

    H/4 = Σ w_ij P_ij P_ij' + c_ij P_ij P_ji' = ½ Σ c_ij S_ij S_ij' - ½ Σ t_ij P_ij P_ij'

The O(p⁴) sums run over pairs j ≤ i only, a slab of pairs at a time.
"""

from typing import NamedTuple

from pymc_qacorr.compiled import LANES, Matrix, Vector, empty, inlined, load, routine, store
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.linalg.basics import scale_rows, whole_lanes, zeros
from pymc_qacorr.linalg.products import FULL, LOWER, UPPER, column_products, product, shaped_product

#: Below this gap between eigenvalues, three terms of a series keep more digits than a quotient.
SERIES_GAP = 0.04
#: A slab of this many numbers stays in the processor's cache.
_SLAB_SIZE = 8192


class Ray(NamedTuple):
    """A symmetric X = U diag(logs) U' at a center, with Q = L₀⁻ᵀ U and R = L₀ U."""

    logs: Vector
    #: exp(logs / 2).
    roots: Vector
    ut: Matrix
    qt: Matrix
    rt: Matrix


@routine
def ray_at(center: Orbit, logs: Vector, roots: Vector, ut: Matrix) -> Ray:
    qt = shaped_product(ut, FULL, center.inverse, LOWER, FULL)
    return Ray(logs, roots, ut, qt, shaped_product(ut, FULL, center.factor_t, UPPER, FULL))


@routine
def pair_weights(logs: Vector, roots: Vector) -> Matrix:
    """w."""
    weights = empty(len(logs), len(logs))
    for i in range(len(logs)):
        weights[i, i] = 1.0
        for j in range(i):
            t, a, b = logs[i] - logs[j], roots[i], roots[j]
            if abs(t) < SERIES_GAP:
                mean = 1.0 + t * t * (1 / 12 - t * t * (1 / 720 - t * t * (1 / 30240)))
                weights[i, j], weights[j, i] = mean - 0.5 * t, mean + 0.5 * t
            else:
                unit = t / ((a - b) * (a + b))
                weights[i, j], weights[j, i] = unit * b * b, unit * a * a
    return weights


@inlined
def slab_end(first: int, p: int) -> int:
    """Where the slab of the pairs with i = first, first + 1, ... stops."""
    stop = first + 1
    while stop < p and (stop + 1 - first) * (stop + 2 + first) // 2 * p <= _SLAB_SIZE:
        stop += 1
    return stop


class Slab(NamedTuple):
    """A padded row for each pair j ≤ i."""

    #: S_ij.
    sums: Matrix
    #: w_ij P_ij + w_ji P_ji, halved for j = i.
    weighted: Matrix


@routine
def slab_of(qt: Matrix, rt: Matrix, weights: Matrix, first: int, stop: int) -> Slab:
    n_rows, width = (stop - first) * (stop + first + 1) // 2, whole_lanes(len(qt))
    sums, weighted, top = empty(n_rows, width), empty(n_rows, width), 0
    for i in range(first, stop):
        for k in range(0, width, LANES):
            q_i, r_i = load(qt, i, k), load(rt, i, k)
            for j in range(i + 1):
                direct, mirror = q_i * load(rt, j, k), load(qt, j, k) * r_i
                mirror_weight = weights[j, i] if j < i else 0.0
                store(sums, top + j, k, direct + mirror)
                store(weighted, top + j, k, weights[i, j] * direct + mirror_weight * mirror)
        top += i + 1
    return Slab(sums, weighted)


@routine
def _add_slab(hessian: Matrix, qt: Matrix, rt: Matrix, weights: Matrix, first: int) -> int:
    """Add one slab's terms in place, and return where the next begins."""
    stop = slab_end(first, len(qt))
    sums, weighted = slab_of(qt, rt, weights, first, stop)
    terms = shaped_product(sums[:, : len(qt)].T, FULL, weighted, FULL, UPPER)
    for i in range(len(qt)):
        for k in range(i // LANES * LANES, len(qt), LANES):
            store(hessian, i, k, load(hessian, i, k) + load(terms, i, k))
    return stop


@routine
def quarter_hessian(qt: Matrix, rt: Matrix, weights: Matrix) -> Matrix:
    """Only the upper triangle is right, which is all that `cholesky` reads."""
    hessian, first = zeros(len(qt)), 0
    while first < len(qt):
        first = _add_slab(hessian, qt, rt, weights, first)
    return hessian


@routine
def quarter_hessian_times(ray: Ray, r: Matrix, weights: Matrix, vector: Vector) -> Vector:
    """(H/4) vector, in O(p³)."""
    change = product(ray.qt, scale_rows(vector, r))
    image = empty(*change.shape)
    for i in range(len(vector)):
        for j in range(i + 1):
            direct, mirror = change[i, j], change[j, i]
            mean = 0.5 * (weights[i, j] + weights[j, i])
            image[i, j] = weights[i, j] * direct + mean * mirror
            image[j, i] = weights[j, i] * mirror + mean * direct
    return column_products(ray.qt, product(image, ray.rt))
