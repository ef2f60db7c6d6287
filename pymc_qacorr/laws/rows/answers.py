"""Rows with ordinal columns: their levels, the prior of their cuts, and a first set of latents."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymc_qacorr.arrays import Array
from pymc_qacorr.laws.rows.sweep import LOCATION_SD, LOG_GAP_SD, Swept, sweep
from pymc_qacorr.laws.rows.weighted_rows import Blocks, Rows, compressed_blocks, in_blocks

#: A group's first cuts count the whole table's shares as so many further rows.
_BORROWED_ROWS = 5


def _quantiles(counts: Array) -> Array:
    return special.ndtri(np.cumsum(counts, axis=-1)[..., :-1] / counts.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class CutPrior:
    """For each variable, the cuts' mean and the logs of their gaps are normal around anchors."""

    #: The cuts of all variables, end to end, and how many each variable has.
    anchors: Array
    n_cuts: Array

    @property
    def spans(self) -> dict[int, slice]:
        """Where the cuts of each ordinal variable are."""
        ends = np.cumsum(self.n_cuts)
        return {j: slice(ends[j] - n, ends[j]) for j, n in enumerate(self.n_cuts) if n}

    def linear_parts(self) -> tuple[Array, Array]:
        """The matrices that give each variable's mean cut, and every gap."""
        identity, spans = np.eye(len(self.anchors)), self.spans.values()
        means = np.stack([identity[span].mean(axis=0) for span in spans])
        return means.T, np.vstack([np.diff(identity[span], axis=0) for span in spans]).T

    def drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Array:
        to_means, to_gaps = self.linear_parts()
        means = rng.normal(self.anchors @ to_means, LOCATION_SD, (*batch, to_means.shape[1]))
        gaps = rng.lognormal(np.log(self.anchors @ to_gaps), LOG_GAP_SD, (*batch, to_gaps.shape[1]))
        return np.concatenate([means, gaps], axis=-1) @ np.linalg.inv(
            np.hstack([to_means, to_gaps])
        )


@dataclass(frozen=True, eq=False)
class Answers:
    #: Sorted into `blocks`. In the ordinal columns they hold the first latents.
    rows: Rows
    blocks: Blocks
    #: (row, variable): from zero, and negative at a gap and in a continuous column.
    levels: Array
    prior: CutPrior
    #: (group, cut): those that the first latents lie between.
    first_cuts: Array

    @classmethod
    def of(cls, rows: Rows, n_levels: Array, n_groups: int) -> Self:
        """From rows of data that hold the levels' numbers. A continuous variable has no levels."""
        order, blocks = in_blocks(rows)
        rows = rows.taken(order)
        levels = np.where(rows.is_seen & (n_levels > 0), rows.values, -1.0)
        anchors, first_cuts = [], []
        for j in np.flatnonzero(n_levels):
            seen = np.flatnonzero(rows.is_seen[:, j])
            groups, own = rows.groups[seen], levels[seen, j].astype(int)
            cells = np.bincount(groups * n_levels[j] + own, minlength=n_groups * n_levels[j])
            counts = cells.reshape(n_groups, -1)
            overall = counts.sum(axis=0) + 0.5  # An empty level keeps a narrow gap.
            anchors.append(_quantiles(overall))
            first_cuts.append(_quantiles(counts + _BORROWED_ROWS * overall / overall.sum()))
            shares = np.pad(special.ndtr(first_cuts[-1]), [(0, 0), (1, 1)], constant_values=(0, 1))
            rows.values[seen, j] = special.ndtri(
                (shares[groups, own] + shares[groups, own + 1]) / 2
            )
        prior = CutPrior(np.concatenate(anchors), np.maximum(n_levels - 1, 0))
        return cls(rows, blocks, levels, prior, np.hstack(first_cuts))

    def sums(self, values: Array) -> Rows:
        """The few rows that stand for these latents. Only their `values` and `covariates` vary."""
        return compressed_blocks(self.rows._replace(values=values), self.blocks)

    def swept(
        self, state: Swept, means: Array, slopes: Array, covariances: Array, seed: Array
    ) -> Swept:
        """`covariances` has one matrix for each group."""
        rows, prior = self.rows, self.prior
        sizes = np.bincount(rows.groups, minlength=len(means))
        expected = means.repeat(sizes, axis=0)
        return sweep(
            covariances,
            rows.groups,
            state.values,
            expected + rows.covariates @ slopes if len(slopes) else expected,
            rows.is_seen,
            self.levels,
            sizes,
            state.cuts,
            prior.anchors,
            prior.n_cuts,
            seed,
        )
