"""How far rows move the estimate of their covariance matrix, and how far normal rows would.

A change of the matrix C is R E R, with R its symmetric root. A residual z whose seen cells have the
padded precision P gives v = R P z and the projection Π = R P R. Twice its score for E is vv' - Π,
and twice its information is the map E → ΠEΠ, which is the identity for a complete row.
"""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array, sums_by, symmetric_root
from pymc_qacorr.laws.rows.weighted_rows import Rows, in_blocks

_ENTRIES_AT_ONCE = 2_000_000


def _entries(p: int) -> tuple[Array, Array, Array]:
    """The rows and columns of the lower triangle, and the factors that keep a matrix's norm."""
    rows, columns = np.tril_indices(p)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def packed(symmetric: Array) -> Array:
    rows, columns, factors = _entries(symmetric.shape[-1])
    return symmetric[..., rows, columns] * factors


def unit_changes(p: int, which: slice) -> Array:
    """The symmetric matrices that `packed` turns into these unit vectors."""
    rows, columns, factors = (x[which] for x in _entries(p))
    changes, count = np.zeros((len(rows), p, p)), np.arange(len(rows))
    changes[count, rows, columns] = changes[count, columns, rows] = 1 / factors
    return changes


class Patterns(NamedTuple):
    """The rows with one group and the same gaps have one pattern."""

    of_row: Array
    groups: Array
    #: The number of rows of data in each.
    counts: Array
    #: (pattern, p, p): R P, and Π.
    whitening: Array
    projections: Array
    is_complete: bool


def whitening_of(matrices: Array, is_seen: Array) -> tuple[Array, Array]:
    """R P and Π, for each matrix with its own gaps."""
    has_both, roots = is_seen[:, :, None] & is_seen[:, None], symmetric_root(matrices)
    padded = np.where(has_both, matrices, np.eye(matrices.shape[-1]))
    whitening = roots @ (has_both * np.linalg.inv(padded))
    return whitening, whitening @ roots


def patterns_of(rows: Rows, matrices: Array) -> Patterns:
    """`matrices` are the correlations of each group."""
    order, (starts, sizes) = in_blocks(rows)
    of_row = np.empty(len(order), dtype=int)
    of_row[order] = np.arange(len(starts)).repeat(sizes)
    groups, is_seen = rows.groups[order[starts]], rows.is_seen[order[starts]]
    whitening, projections = whitening_of(matrices[groups], is_seen)
    counts = sums_by(rows.counts, of_row)
    return Patterns(of_row, groups, counts, whitening, projections, bool(is_seen.all()))


def scores(rows: Rows, patterns: Patterns, weights: Array, clusters: Array) -> Array:
    """(cluster, entry of E), for standardized residuals. `weights` are by pattern."""
    p, n_clusters = rows.values.shape[1], clusters.max() + 1
    total, step = np.zeros((n_clusters, p * (p + 1) // 2)), max(1, _ENTRIES_AT_ONCE // p**2)
    expected = packed(patterns.projections)
    for part in (slice(start, start + step) for start in range(0, len(clusters), step)):
        own = patterns.of_row[part]
        v = patterns.whitening[own] @ rows.values[part, :, None]
        terms = packed(v * v.mT) - rows.counts[part, None] * expected[own]
        total += sums_by(weights[own, None] * terms, clusters[part], n_clusters)
    return total


def information(projections: Array, counts: Array) -> Array:
    """(entry, entry): the sum of the maps E → ΠEΠ, each so many times."""
    p = projections.shape[-1]
    rows, columns, factors = _entries(p)
    parts = []
    for i in range(p):  # The entries (i, j) against all (k, m).
        products = np.tensordot(
            counts[:, None] * projections[:, i], projections[:, : i + 1], (0, 0)
        )
        parts.append((products[rows, :, columns] + products[columns, :, rows]).T / 2)
    return factors[:, None] * np.vstack(parts) * factors
