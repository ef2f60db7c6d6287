"""The derivative of the matrix exponential at M = log C, as an integral over powers of C.

    Dexp[E] = ∫₀¹ C^s E C^(1-s) ds

A Gauss rule for s gives its matrix on k entries in O(p³ + k²), where eigenvectors would take
O(k²p²), and needs no second divided differences for its gradient. Matrix i of a *table* holds row i
of a power for every node.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty, empty_stack, routine
from pymc_qacorr.geometry.hessian import pair_weights
from pymc_qacorr.linalg.basics import (
    accumulate,
    exponentials,
    filled,
    hadamard,
    put,
    scale_rows,
    spread,
    times,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.eigen import Eigen
from pymc_qacorr.linalg.products import product, sandwich, scale_columns

_MOST_NODES = 20
#: Row n has the n nodes on (0, 1), or their weights.
NODES, WEIGHTS = np.zeros((2, _MOST_NODES + 1, _MOST_NODES))
for _n in range(1, _MOST_NODES + 1):
    NODES[_n, :_n], WEIGHTS[_n, :_n] = np.add(np.polynomial.legendre.leggauss(_n), [[1], [0]]) / 2


class Entries(NamedTuple):
    """Places (i, j) with j ≤ i. Each stands for E, which is one there and at its mirror image."""

    rows: Vector
    columns: Vector


class Tables(NamedTuple):
    #: C^s.
    powers: Stack
    #: C^(1-s) times the node's weight.
    complements: Stack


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
def _put_rows(place: Matrix, values: Matrix, row: Vector, ut: Matrix) -> None:
    put(product(scale_columns(values, row), ut), place)


@routine
def tables_of(m: Eigen, is_exact: bool) -> Tables:
    """With enough nodes for ten digits, or else for the three that a Newton step can use."""
    p, u, width = len(m.values), transposed(m.ut), spread(m.values)
    n = (
        int(min((6.0 + 0.4 * width) if is_exact else (2.5 + 0.3 * width), _MOST_NODES))
        if width < np.inf
        else 1
    )
    values, powers, complements = empty(n, p), empty_stack(p, n, p), empty_stack(p, n, p)
    for q in range(n):
        for k in range(p):
            values[q, k] = math.exp(NODES[n, q] * m.values[k])
    for i in range(p):
        _put_rows(powers[i], values, u[i], m.ut)
        for q in range(n):
            for k in range(p):
                complements[i, q, k] = WEIGHTS[n, q] * powers[i, n - 1 - q, k]
    return Tables(powers, complements)


@routine
def _fill_row(row: Vector, a: int, tables: Tables, entries: Entries) -> None:
    i, j = int(entries.rows[a]), int(entries.columns[a])
    image, half = product(tables.powers[i].T, tables.complements[j]), 0.5 if i == j else 1.0
    for b in range(a, len(row)):
        k, n = np.uint64(entries.rows[b]), np.uint64(entries.columns[b])
        row[b] = half * (image[k, n] + (image[n, k] if k != n else 0.0))


@routine
def exp_hessian(tables: Tables, entries: Entries) -> Matrix:
    """The upper triangle of ½ tr(E_a Dexp[E_b])."""
    hessian = zeros(len(entries.rows))
    for a in range(len(hessian)):
        _fill_row(hessian[a], a, tables, entries)
    return hessian


@routine
def _add_row(powers_bar: Stack, row_bar: Vector, a: int, tables: Tables, entries: Entries) -> None:
    i, j, image_bar = int(entries.rows[a]), int(entries.columns[a]), zeros(len(powers_bar))
    for b in range(len(row_bar)):
        k, n = np.uint64(entries.rows[b]), np.uint64(entries.columns[b])
        image_bar[k, n] = image_bar[n, k] = row_bar[b]
    accumulate(powers_bar[i], 1.0, product(tables.complements[j], image_bar))
    if i != j:
        accumulate(powers_bar[j], 1.0, product(tables.complements[i], image_bar))


@routine
def _add_node(m_bar: Matrix, m: Eigen, powers_bar: Stack, q: int) -> None:
    power_bar, s = empty(*m_bar.shape), NODES[powers_bar.shape[1], q]
    for i in range(len(m_bar)):
        for j in range(len(m_bar)):
            power_bar[i, j] = 0.5 * (powers_bar[i, q, j] + powers_bar[j, q, i])
    accumulate(m_bar, 1.0, hadamard(sandwich(m.ut, power_bar), exp_slopes(m.values, s)))


@routine
def exp_hessian_pullback(m: Eigen, entries: Entries, bar: Matrix) -> Matrix:
    """The gradient for M in the basis U, given the symmetric one for `exp_hessian`."""
    tables = tables_of(m, True)
    p, n, _ = tables.powers.shape
    powers_bar, m_bar, zero = empty_stack(p, n, p), zeros(p), filled(n, p, 0.0)
    for i in range(p):
        put(zero, powers_bar[i])
    for a in range(len(bar)):
        _add_row(powers_bar, bar[a], a, tables, entries)
    for q in range(n):
        _add_node(m_bar, m, powers_bar, q)
    return m_bar


@routine
def exp_of(m: Eigen) -> Matrix:
    return product(m.ut.T, scale_rows(exponentials(1.0, m.values), m.ut))
