"""Robust errors for a `correlation_model`, from its rows' scores at the posterior mean.

A matrix is estimated from the information H, of which the stored rows give a part. The rest comes
from the prior, the other groups, or ordinal answers. With a quantity's gradient Γ, its variance is
2ΓH⁻¹Γ' if the rows are normal. The robust variance has the rows' own scatter in place of their part
of that, and the ratio of the two widens the posterior. So no covariance over draws enters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_qacorr.arrays import Array, sums_by, symmetric_root, unit_diagonal
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.matrix_draws import MatrixDraws
from pymc_qacorr.fits.row_fit import RowFit, Standardized
from pymc_qacorr.laws.rows import influence
from pymc_qacorr.reports.clusters import merged, row_clusters
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.sandwich import Errors, allowance
from pymc_qacorr.reports.subjects import Member

#: Any prior is taken to be worth so many rows, which settles a pair that no row has.
_PRIOR_ROWS = 1.0
_STEP, _ENTRIES_AT_ONCE = 1e-6, 2_000_000


def _gradient(matrix: Array, quantities: Quantities) -> Array:
    """(entry of E, quantity), by forward differences."""
    p, root, here = len(matrix), symmetric_root(matrix), quantities.function(matrix[None])
    step, parts = max(1, _ENTRIES_AT_ONCE // p**2), []
    for start in range(0, p * (p + 1) // 2, step):
        changes = root @ influence.unit_changes(p, slice(start, start + step)) @ root
        parts.append((quantities.function(unit_diagonal(matrix + _STEP * changes)) - here) / _STEP)
    return np.vstack(parts)


class _Side(NamedTuple):
    """What rows say of the quantities of one matrix. A difference has two sides."""

    #: The clusters that bear on it, and how far each moves each quantity.
    clusters: Array
    moves: Array
    df: float
    #: The variance of the sum of those moves for normal rows, and the estimate's whole variance.
    expected: Array
    whole: Array


@dataclass(frozen=True, eq=False)
class RowEvidence:
    data: Standardized
    #: The number of each row's cluster.
    clusters: Array
    #: Each group's weight in the estimate of a matrix that all share.
    weights: Array
    #: The number of rows that the prior, or the population around a group, is worth.
    prior_rows: float
    warns_of_few: bool
    word = "rows"

    @cached_property
    def n_clusters(self) -> int:
        return len(np.unique(self.clusters))

    @cached_property
    def _rows_by_group(self) -> dict[int, Array]:
        return pd.Series(self.clusters).groupby(self.data.rows.groups).indices

    def _solved(self, patterns: influence.Patterns, gradient: Array) -> tuple[Array, Array]:
        """H⁻¹Γ, and the variance of the weighted scores of normal rows along it."""
        weights, counts = self.weights[patterns.groups], patterns.counts
        if patterns.is_complete:  # H is a multiple of the identity.
            directions = gradient / (weights @ counts + self.prior_rows)
            return directions, 2 * (weights**2 @ counts) * np.sum(directions**2, axis=0)
        whole = influence.information(patterns.projections, weights * counts)
        whole[np.diag_indices_from(whole)] += self.prior_rows
        if self.data.is_ordinal.any():  # The answers add what their normal latents would.
            is_seen = np.tile(~self.data.is_ordinal, (len(counts), 1))
            own = influence.whitening_of(self.data.matrices[patterns.groups], is_seen)[1]
            whole += weights @ counts * np.eye(len(whole))
            whole -= influence.information(own, weights * counts)
        directions = linalg.solve(whole, gradient, assume_a="pos")
        of_rows = influence.information(patterns.projections, weights**2 * counts)
        return directions, 2 * np.sum(directions * (of_rows @ directions), axis=0)

    def _side(self, matrices: Array, positions: Array, quantities: Quantities) -> _Side:
        rows = self.data.rows.taken(positions)
        numbers, clusters = pd.factorize(self.clusters[positions])
        patterns = influence.patterns_of(rows, self.data.matrices)
        gradient = _gradient(matrices.mean(axis=0), quantities)
        directions, expected = self._solved(patterns, gradient)
        moves = (
            influence.scores(rows, patterns, self.weights[patterns.groups], numbers) @ directions
        )
        # The rows of one cluster count as one unit, of their joint weight.
        sizes = sums_by(self.weights[rows.groups] * rows.counts, numbers)
        shares, inflations, df = allowance(
            np.sqrt(sizes)[:, None], np.ones(1), np.arange(len(sizes))
        )
        # Their sum is the prior's pull.
        moves = np.sqrt(inflations)[:, None] * (moves - shares[:, None] * moves.sum(axis=0))
        return _Side(clusters, moves, df, expected, 2 * np.sum(directions * gradient, axis=0))

    def _sides(self, member: Member, quantities: Quantities) -> list[_Side]:
        if member.row is None:
            return [self._side(member.matrices, np.arange(len(self.clusters)), quantities)]
        ends = [
            (member.matrices, member.row.argmax(), 1),
            (member.baseline, member.row.argmin(), -1),
        ]
        sides = []
        for matrices, place, sign in ends:
            positions = self._rows_by_group.get(int(place))
            if matrices is not None and positions is not None:
                side = self._side(matrices, positions, quantities)
                sides.append(side._replace(moves=sign * side.moves))
        return sides

    def errors(self, member: Member, quantities: Quantities, values: Array) -> Errors:
        none, variance = np.zeros(values.shape[1]), values.var(axis=0, ddof=1)
        if not (sides := self._sides(member, quantities)):  # The group has no continuous value.
            return Errors(variance, variance, none, none + np.inf, none, none + np.inf)
        numbers = pd.factorize(np.concatenate([side.clusters for side in sides]))[0]
        seen = np.sum(sums_by(np.vstack([side.moves for side in sides]), numbers) ** 2, axis=0)
        whole = np.sum([side.whole for side in sides], axis=0) + 1e-300
        robust = seen + whole - np.sum([side.expected for side in sides], axis=0)
        # Satterthwaite's rule, for a variance of which only the rows' part is estimated.
        doubt = sum((np.sum(side.moves**2, axis=0) / robust) ** 2 / side.df for side in sides)
        least_df = min(side.df for side in sides)
        return Errors(
            variance=variance,
            robust_variance=variance * robust / whole,
            noise=none,
            df=np.maximum(1 / (doubt + 1e-12), least_df),
            n_reporting=none + min(len(side.clusters) for side in sides),
            n_equal=none + 1 + least_df,
        )


def row_evidence(
    fit: RowFit, var_name: str, draws: MatrixDraws, clusters: Clusters | None
) -> RowEvidence | None:
    """None if all columns are ordinal, which leaves no rows that could be other than normal."""
    if var_name not in ("corr", "population"):
        raise Unanswerable(f'The rows bear on "corr" and "population", not on {var_name!r}.')
    keys = tuple(*draws.batch.values()) if draws.batch else None
    fit = fit.restricted(draws.labels, keys)
    numbers = row_clusters(fit, clusters)
    if fit.is_ordinal().all():
        return None
    data = fit.standardized(numbers)
    weights, prior_rows = np.ones(len(data.matrices)), _PRIOR_ROWS
    if fit.record.pooling == "partial":
        worth = 2 / np.median(fit.parameter("sigma")) ** 2
        if keys is None:  # A group tells of the population no more than its own distance allows.
            sizes = sums_by(data.rows.counts, data.rows.groups, len(weights))
            weights = 1 / (1 + sizes / worth)
        else:
            prior_rows = worth
    return RowEvidence(
        data=data,
        clusters=merged(data.clusters, data.rows.groups),
        weights=weights,
        prior_rows=prior_rows,
        warns_of_few=clusters is not None or fit.record.clusters is not None,
    )
