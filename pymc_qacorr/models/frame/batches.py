"""Batches of a frame as rows of numbers. Those of a lazy frame are reduced as they come."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.frames import as_numbers
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.inputs.levels import is_category
from pymc_qacorr.laws.rows.weighted_rows import Rows, compressed_blocks, in_blocks
from pymc_qacorr.models.frame.coding import ordinal_codes
from pymc_qacorr.models.frame.extremes import Tails
from pymc_qacorr.models.frame.roles import Roles

#: The sums of so many random lots of rows give a robust error to about 2%.
_N_LOTS = 1000
#: The name of the lots among the labels, which no column can have.
LOT = object()


class Cells(NamedTuple):
    """Rows, whose `groups` number their cells. A cell is the rows with all labels alike."""

    #: With only the covariates that hold numbers.
    rows: Rows
    #: A row for each cell.
    labels: pd.DataFrame


class Batch(NamedTuple):
    cells: Cells
    #: The positions of the rows that have a value, and the index of all rows.
    kept: Array
    index: pd.Index
    #: For each variable; empty if it is continuous. An ordinal column holds its levels' numbers.
    levels: list[Labels]
    #: For each variable, and each covariate that holds numbers.
    tails: dict[Hashable, Tails]


def _distinct(labels: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """The number of each row's cell, and the cells' labels."""
    numbers = np.zeros(len(labels), dtype=int)
    for _, column in labels.items():
        codes, found = pd.factorize(column)
        numbers = pd.factorize(numbers * (len(found) + 1) + codes)[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
    return numbers, labels.iloc[firsts].reset_index(drop=True)


def read_batch(frame: pd.DataFrame, roles: Roles, lots: Array | None = None) -> Batch:
    values = np.empty((len(frame), len(roles.variables)))
    levels: list[Labels] = []
    for j, name in enumerate(roles.variables):
        if name in roles.ordinal:
            codes, own = ordinal_codes(frame[name])
            values[:, j] = np.where(codes < 0, np.nan, codes)
        else:
            values[:, j], own = as_numbers(frame[[name]], "data")[:, 0], ()
        levels.append(own)
    kept = np.flatnonzero(~np.isnan(values).all(axis=1))
    values, amounts = values[kept], as_numbers(frame[list(roles.amounts)], "data")[kept]
    labels = frame[list(roles.labelling)]
    if lots is not None:
        labels.insert(0, LOT, lots)
    numbers, distinct = _distinct(labels.iloc[kept])
    columns = zip(roles.variables + roles.amounts, (*values.T, *amounts.T), strict=True)
    tails = {name: Tails.of(column) for name, column in columns}
    cells = Cells(Rows.of(values, numbers, np.nan_to_num(amounts)), distinct)
    return Batch(cells, kept, frame.index, levels, tails)


def _joined(parts: Sequence[Cells]) -> Cells:
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    for name, column in parts[0].labels.items():
        if is_category(column) and not is_category(labels[name]):  # Each batch had its own levels.
            labels[name] = labels[name].astype("category")
    numbers, distinct = _distinct(labels)
    starts = np.cumsum([0] + [len(part.labels) for part in parts])
    renumbered = (
        rows._replace(groups=numbers[start + rows.groups])
        for (rows, _), start in zip(parts, starts, strict=False)
    )
    return Cells(Rows.joined(renumbered), distinct)


def _merge(parts: list[Cells]) -> None:
    """Replace `parts` by few rows that stand for them. In place, which frees each copy early."""
    parts[:] = [_joined(parts)]
    order, blocks = in_blocks(parts[0].rows)
    parts[0] = parts[0]._replace(rows=parts[0].rows.taken(order))
    parts[0] = parts[0]._replace(rows=compressed_blocks(parts[0].rows, blocks))


def reduced(frames: Iterable[pd.DataFrame], roles: Roles) -> tuple[Cells, dict[Hashable, Tails]]:
    """Few rows for each cell. Without clusters, the cells are split into random lots."""
    rng, parts = np.random.default_rng(0), list[Cells]()
    tails: dict[Hashable, Tails] = {}
    for frame in frames:
        lots = (_N_LOTS * rng.random(len(frame))).astype(int) if roles.clusters is None else None
        batch = read_batch(frame, roles, lots)
        tails = {x: own.joined(tails[x]) if tails else own for x, own in batch.tails.items()}
        parts.append(batch.cells)
        sizes = [len(part.rows.counts) for part in parts]
        # New rows wait until they are many, so that rows that do not reduce are seldom copied.
        if len(parts) == 1 or sum(sizes[1:]) >= sizes[0] / 2:
            _merge(parts)
    if len(parts) > 1:
        _merge(parts)
    return parts[0], tails
