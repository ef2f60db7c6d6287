"""Rows of data, and the few rows that stand for many.

A *block* is the rows with one group and the same gaps. Their summed normal density depends only on
their count and cross products, so any rows with the same cross products can take their place.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_qacorr.arrays import Array, sums_by


class Rows(NamedTuple):
    #: (row, variable), with zeros at the gaps.
    values: Array
    is_seen: Array
    #: What multiplies the group's mean, which is 1 for a row of data, and the (row, covariate).
    ones: Array
    covariates: Array
    groups: Array
    #: The number of rows of data that each stands for.
    counts: Array

    @classmethod
    def of(cls, data: Array, groups: Array, covariates: Array | None = None) -> Self:
        """From rows with NaN at the gaps."""
        is_seen, ones = ~np.isnan(data), np.ones(len(data))
        covariates = np.empty((len(data), 0)) if covariates is None else covariates
        return cls(np.where(is_seen, data, 0.0), is_seen, ones, covariates, groups, ones)

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def taken(self, positions: Array) -> Self:
        return type(self)(*(x[positions] for x in self))

    def without(self, cells: Array) -> Self:
        """With gaps at these cells too."""
        is_seen = self.is_seen & ~cells
        return self._replace(values=self.values * is_seen, is_seen=is_seen)

    def residuals(self, means: Any, slopes: Any = None) -> Any:
        """For means (group, variable) and slopes (covariate, variable), or for stacks of them."""
        residuals = self.values - self.ones[:, None] * means[..., self.groups, :]
        return residuals if slopes is None else residuals - self.covariates @ slopes

    def pair_counts(self, n_groups: int) -> Array:
        """(group, variable, variable): how many rows have both."""
        counted = self.counts[:, None] * self.is_seen
        parts = [sums_by(has[:, None] * counted, self.groups, n_groups) for has in self.is_seen.T]
        return np.stack(parts, axis=1)


class Moments(NamedTuple):
    """Those of each block. `means` and `scatters` run over the covariates and then the values."""

    groups: Array
    is_seen: Array
    counts: Array
    means: Array
    scatters: Array

    def rows(self) -> Rows:
        """For each block a row for its mean, and a root of its scatter."""
        n_blocks, width = self.means.shape
        n_covariates, roots = width - self.is_seen.shape[1], np.sqrt(self.counts)[:, None]
        # In each column's own unit, since an eigenvalue's error is relative to the largest.
        units = np.sqrt(np.maximum(np.diagonal(self.scatters, axis1=1, axis2=2), 0))[:, None]
        divisors = np.where(units > 0, units, np.inf)
        squares, axes = np.linalg.eigh(self.scatters / divisors / divisors.mT)
        spread = np.sqrt(np.maximum(squares, 0))[..., None] * axes.mT * units
        stacked = np.concatenate([(roots * self.means)[:, None], spread], axis=1).reshape(-1, width)
        is_first = np.eye(1, 1 + width)
        is_seen = self.is_seen.repeat(1 + width, axis=0)
        return Rows(
            values=stacked[:, n_covariates:] * is_seen,
            is_seen=is_seen,
            ones=(roots * is_first).ravel(),
            covariates=stacked[:, :n_covariates],
            groups=self.groups.repeat(1 + width),
            counts=(self.counts[:, None] * is_first).reshape(n_blocks * (1 + width)),
        )


class Blocks(NamedTuple):
    """Where the blocks are, in rows that `in_blocks` has sorted."""

    starts: Array
    sizes: Array


def in_blocks(rows: Rows) -> tuple[Array, Blocks]:
    """The order that puts each block's rows together, and the blocks in that order."""
    keys = np.column_stack([np.packbits(~rows.is_seen, axis=1), rows.groups])
    order = np.lexsort(keys.T)
    is_start = np.ones(len(order), dtype=bool)
    is_start[1:] = np.diff(keys[order], axis=0).any(axis=1)
    starts = np.flatnonzero(is_start)
    return order, Blocks(starts, np.diff(starts, append=len(order)))


def compressed_blocks(rows: Rows, blocks: Blocks) -> Rows:
    """Sorted rows, with each block replaced where that makes it shorter. Groups stay together."""
    width = rows.covariates.shape[1] + rows.values.shape[1]
    is_large = blocks.sizes > 1 + width
    starts, sizes = blocks.starts[is_large], blocks.sizes[is_large]
    means, scatters = np.empty((len(starts), width)), np.empty((len(starts), width, width))
    columns = np.hstack([rows.covariates, rows.values]) if rows.covariates.size else rows.values
    counts = np.add.reduceat(rows.counts, blocks.starts)[is_large]
    for k, block in enumerate(map(slice, starts, starts + sizes)):
        means[k] = rows.ones[block] @ columns[block] / counts[k]
        centered = np.outer(rows.ones[block], -means[k])
        centered += columns[block]
        scatters[k] = centered.T @ centered
    few = Moments(rows.groups[starts], rows.is_seen[starts], counts, means, scatters).rows()
    kept = rows.taken(np.flatnonzero(~is_large.repeat(blocks.sizes)))
    joined = Rows.joined([few, kept])
    return joined.taken(np.argsort(joined.groups, kind="stable"))


def compressed(rows: Rows) -> Rows:
    """Few rows with the same summed density as these rows."""
    order, blocks = in_blocks(rows)
    return compressed_blocks(rows.taken(order), blocks)
