"""The Hessian H of the alignment objective, which also gives the volume in normal coordinates.

With P_ij the entrywise product of column i of Q and column j of R, S_ij = P_ij + P_ji,
t_ij = λi - λj, w = t/(eᵗ - 1) and c = (w + w')/2,

    H/4 = Σ w_ij S_ij P_ij' = ½ Σ c_ij S_ij S_ij' - ½ Σ t_ij P_ij P_ij'
"""

from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, routine
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.linalg.basics import scale_rows
from pymc_qacorr.linalg.pairs import pair_gram
from pymc_qacorr.linalg.products import FULL, LOWER, UPPER, column_products, product, shaped_product

#: Below this gap between eigenvalues, three terms of a series keep more digits than a quotient.
SERIES_GAP = 0.04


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
    return Ray(
        logs=logs,
        roots=roots,
        ut=ut,
        qt=qt,
        rt=shaped_product(ut, FULL, center.factor_t, UPPER, FULL),
    )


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


@routine
def quarter_hessian(ray: Ray, weights: Matrix) -> Matrix:
    """Only the upper triangle is right, which is all that `cholesky` reads."""
    return pair_gram(ray.qt, ray.rt, weights)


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
