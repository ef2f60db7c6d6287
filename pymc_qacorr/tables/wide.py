"""The wide format: a matrix or a triangle, or several of them stacked."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.blocks import (
    Block,
    blocks_of,
    count_label_columns,
    with_labels_first,
)
from pymc_qacorr.tables.cells import Row, sample_size
from pymc_qacorr.tables.entries import Study
from pymc_qacorr.tables.limits import MOST_VARIABLES, check_size
from pymc_qacorr.tables.matching import Grid, variables_of
from pymc_qacorr.tables.rows import Labelled, correlation_rows, label_column, labelled
from pymc_qacorr.tables.studies import by_study, decimal_mark_of, size_column, size_of
from pymc_qacorr.tables.vocabulary import folded, means


class Part(NamedTuple):
    name: str | None
    n: float
    grid: Grid


def _grid(rows: list[Labelled], header: Row, columns: list[int]) -> Grid:
    check_size(len(rows), MOST_VARIABLES, "variables")
    places = {
        (r, c): (row, column)
        for r, (_, row) in enumerate(rows)
        for c, column in enumerate(columns)
        if row.cells[column]
    }
    return Grid([label for label, _ in rows], [header.cells[c] for c in columns], places)


def _stated_size(block: Block) -> float:
    """The n in a block's title, or else in its notes."""
    for text in (block.title, *(row.cells[0] for row in block.rows)):
        if match := vocabulary.STATED_SIZE.search(text):
            return sample_size(match[1], "\0")
    return math.nan


def _parts(block: Block, start: int) -> Iterator[Part]:
    """A block's rows of correlations, apart by study if a column says so."""
    header = block.header or Row(0, [""] * len(block.rows[0].cells))
    headings, every = header.cells[start:], range(len(header.cells))
    named = label_column(block.rows, start, headings) if start else -1
    rows = labelled(block.rows, named, start) if start else [Labelled("", x) for x in block.rows]
    rows = correlation_rows(rows, start, headings)
    labels = {folded(label) for label, _ in rows}
    keys = (vocabulary.STUDY, vocabulary.SAMPLE, vocabulary.SIZE)
    spare = [
        c
        for c in every
        if (c < start and c != named)
        or (
            c >= start
            and folded(header.cells[c]) not in labels
            and any(means(k, header.cells[c]) for k in keys)
        )
    ]
    columns = [c for c in every[start:] if c not in spare or not any(labels)]
    has_studies = len(labels) < len(rows) or any(means(keys[0], header.cells[c]) for c in spare)
    if not (has_studies and any(labels)):
        name = vocabulary.STATED_SIZE.sub("", block.title).strip(" :,") or None
        yield Part(name, _stated_size(block), _grid(rows, header, columns))
        return
    label_of = {row.line: label for label, row in rows}
    groups = by_study(header, [row for _, row in rows], spare, [label for label, _ in rows])
    size, mark = size_column(header, spare), decimal_mark_of(block.rows)
    for name, group in groups.items():
        sizes = [(row, size) for row in group if size is not None and len(groups) > 1]
        own = [Labelled(label_of[row.line], row) for row in group]
        yield Part(name, size_of(name, sizes, mark), _grid(own, header, columns))


def _continues(earlier: Grid, later: Grid) -> bool:
    """Whether a grid holds further columns of the same rows, as a wrapped print-out does."""
    is_new = set(filter(None, later.headings)).isdisjoint(earlier.headings)
    return is_new and all(later.labels) and set(later.labels) <= set(earlier.labels)


def _side_by_side(left: Grid, right: Grid) -> Grid:
    row_of, width = {label: r for r, label in enumerate(left.labels)}, len(left.headings)
    left.places.update(
        {(row_of[right.labels[r]], width + c): x for (r, c), x in right.places.items()}
    )
    return left._replace(headings=left.headings + right.headings)


def wide_studies(table: list[Row]) -> list[Study]:
    table = with_labels_first(table)
    start = count_label_columns(table)
    parts: list[Part] = []
    for block in blocks_of(table, start):
        for i, part in enumerate(part for part in _parts(block, start) if part.grid.places):
            if parts and i == 0 and _continues(parts[-1].grid, part.grid):
                parts[-1] = parts[-1]._replace(grid=_side_by_side(parts[-1].grid, part.grid))
            else:
                parts.append(part)
    names = [part.name for part in parts]
    if len(parts) == 1:
        names = [None]
    elif None in names or len(set(names)) < len(names):
        names = [str(i) for i in range(len(parts))]
    return [Study(name, *variables_of(x.grid), x.n) for name, x in zip(names, parts, strict=True)]
