"""The derivative of the matrix exponential at M = log C, as an integral over powers of C.

    Dexp[E] = ∫₀¹ C^s E C^(1-s) ds

A Gauss rule for s gives its matrix on k entries in O(p³ + k²), where eigenvectors would take
O(k²p²), and needs no second divided differences for its gradient. Row i p + j of a *table* holds
entry (i, j) at every node.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import LANES, Matrix, Vector, empty, lanes, load, routine, store, total
from pymc_qacorr.geometry.hessian import pair_weights
from pymc_qacorr.linalg.basics import (
    accumulate,
    exponentials,
    filled,
    hadamard,
    put,
    scale_rows,
    times,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.eigen import Eigen
from pymc_qacorr.linalg.products import product, sandwich, scale_columns

#: The rule's relative error is below 1e-10 up to a condition number of 1e12.
N_NODES = 16
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(N_NODES)
NODES, WEIGHTS = tuple(((_POINTS + 1) / 2).tolist()), tuple((_WEIGHTS / 2).tolist())


class Entries(NamedTuple):
    """Places (i, j) with j ≤ i. Each stands for E, which is one there and at its mirror image."""

    rows: Vector
    columns: Vector


class Tables(NamedTuple):
    #: C^s.
    powers: Matrix
    #: C^(1-s) times the node's weight.
    complements: Matrix


@routine
def exp_slopes(logs: Vector, s: float) -> Matrix:
    """The divided differences of exp(s λ)."""
    roots = exponentials(0.5 * s, logs)
    slopes = pair_weights(times(s, logs), roots)
    for i in range(len(logs)):
        for j in range(len(logs)):
            slopes[i, j] = s * roots[j] * roots[j] / slopes[i, j]
    return slopes


@routine
def tables_of(m: Eigen) -> Tables:
    p, u = len(m.values), transposed(m.ut)
    values, powers, complements = empty(p, N_NODES), empty(p * p, N_NODES), empty(p * p, N_NODES)
    for k in range(p):
        for q in range(N_NODES):
            values[k, q] = math.exp(NODES[q] * m.values[k])
    for i in range(p):
        put(product(scale_columns(u, u[i]), values), powers[i * p : (i + 1) * p])
    for q in range(N_NODES):
        weight = WEIGHTS[q]
        for row in range(p * p):
            complements[row, q] = weight * powers[row, N_NODES - 1 - q]
    return Tables(powers, complements)


@routine
def exp_hessian(tables: Tables, entries: Entries, p: int) -> Matrix:
    """The upper triangle of ½ tr(E_a Dexp[E_b])."""
    (powers, complements), count = tables, len(entries.rows)
    hessian = zeros(count)
    for a in range(count):
        i, j = int(entries.rows[a]), int(entries.columns[a])
        for b in range(a, count):
            k, m, sums = int(entries.rows[b]), int(entries.columns[b]), lanes(0.0)
            for q in range(0, N_NODES, LANES):
                sums += load(powers, i * p + k, q) * load(complements, j * p + m, q)
                sums += load(powers, i * p + m, q) * load(complements, j * p + k, q)
            hessian[a, b] = total(sums) * (0.5 if i == j else 1.0) * (0.5 if k == m else 1.0)
    return hessian


@routine
def exp_hessian_pullback(m: Eigen, tables: Tables, entries: Entries, bar: Matrix) -> Matrix:
    """The gradient for M in the basis U, given the symmetric one for `exp_hessian`."""
    p, complements = len(m.values), tables.complements
    powers_bar, m_bar = filled(p * p, N_NODES, 0.0), zeros(p)
    for a in range(len(bar)):
        i, j = int(entries.rows[a]), int(entries.columns[a])
        for b in range(a, len(bar)):
            k, n = int(entries.rows[b]), int(entries.columns[b])
            weight = bar[a, b] * (0.5 if i == j else 1.0) * (0.5 if k == n else 1.0)
            weight *= 2.0 if a != b else 1.0
            for first, second in ((i * p + k, j * p + n), (i * p + n, j * p + k)):
                for q in range(0, N_NODES, LANES):
                    one, other = load(complements, first, q), load(complements, second, q)
                    store(powers_bar, first, q, load(powers_bar, first, q) + weight * other)
                    store(powers_bar, second, q, load(powers_bar, second, q) + weight * one)
    power_bar = empty(p, p)
    for q in range(N_NODES):
        for i in range(p):
            for j in range(p):
                power_bar[i, j] = 0.5 * (powers_bar[i * p + j, q] + powers_bar[j * p + i, q])
        accumulate(m_bar, 1.0, hadamard(sandwich(m.ut, power_bar), exp_slopes(m.values, NODES[q])))
    return m_bar


@routine
def exp_of(m: Eigen) -> Matrix:
    return product(m.ut.T, scale_rows(exponentials(1.0, m.values), m.ut))
