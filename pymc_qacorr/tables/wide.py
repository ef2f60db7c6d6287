"""The wide format: a matrix or a triangle, or several of them stacked."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.blocks import (
    Block,
    blocks_of,
    count_label_columns,
    with_labels_first,
)
from pymc_qacorr.tables.cells import Kind, Row, cell, sample_size
from pymc_qacorr.tables.coordinates import constant_columns
from pymc_qacorr.tables.leftovers import warn_of_headings, warn_of_lost_names
from pymc_qacorr.tables.limits import MOST_VARIABLES, check_size
from pymc_qacorr.tables.matching import Grid, variables_of
from pymc_qacorr.tables.rows import Labelled, correlation_rows, label_column, labelled
from pymc_qacorr.tables.study_cells import Study
from pymc_qacorr.tables.study_keys import Groups, by_study, decimal_mark_of, size_of
from pymc_qacorr.tables.vocabulary import folded, means, position


class Part(NamedTuple):
    name: str | None
    #: The n that a title or a note states, and the cells that hold one.
    stated_size: float
    sizes: list[tuple[Row, int]]
    grid: Grid
    coords: Mapping[str, str] = {}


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


def _size_cells(
    rows: list[Row], column: int | None, counts: list[Row], columns: list[int]
) -> list[tuple[Row, int]]:
    """Those in a column of sample sizes, and in rows of them."""
    in_column = [] if column is None else [(row, column) for row in rows]
    return in_column + [(row, c) for row in counts for c in columns if cell(row.cells[c]).value > 1]


def _describes_studies(header: Row, groups: Groups, column: int, labels: set[str]) -> bool:
    """Whether a column among the correlations is filled alike in all rows of each study."""
    cells = [[row.cells[column] for row in rows] for rows in groups.values()]
    is_constant = all(len(own) > 1 and len(set(own)) == 1 for own in cells)
    is_filled = any(
        cell(own[0]).kind is not Kind.BLANK and cell(own[0]).value != 1 for own in cells
    )
    is_variable = folded(header.cells[column]) in labels or position(header.cells[column])
    # A triangle's first column may lack its row, and may hold equal correlations.
    is_first = not any(folded(x) in labels for x in header.cells[:column])
    may_correlate = is_first and all(abs(cell(own[0]).value) < 1 for own in cells)
    return is_constant and is_filled and len(groups) > 1 and not (is_variable or may_correlate)


def _parts(block: Block, start: int) -> Iterator[Part]:
    """A block's rows of correlations, apart by study if a column says so."""
    header = block.header or Row(0, [""] * len(block.rows[0].cells))
    headings, every = header.cells[start:], range(len(header.cells))
    named = label_column(block.rows, start, headings) if start else -1
    rows = labelled(block.rows, named, start) if start else [Labelled("", x) for x in block.rows]
    counts = [row for label, row in rows if means(vocabulary.SIZE, label)]
    rows = correlation_rows(rows, start, headings)
    kept = {row.line for _, row in rows}
    counts = [row for row in counts if row.line not in kept]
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
    size = next((c for c in spare if any(labels) and means(keys[2], header.cells[c])), None)
    if not (has_studies and any(labels)):
        name = vocabulary.STATED_SIZE.sub("", block.title).strip(" :,") or None
        sizes = _size_cells([row for _, row in rows], size, counts, columns)
        yield Part(
            name=name,
            stated_size=_stated_size(block),
            sizes=sizes,
            grid=_grid(rows, header, columns),
        )
        return
    label_of = {row.line: label for label, row in rows}
    naming = [c for key in keys[:2] for c in spare if means(key, header.cells[c])]
    others = [c for c in spare if c != size]
    groups = by_study([row for _, row in rows], naming, others, [label for label, _ in rows])
    trailing = [c for c in columns if _describes_studies(header, groups, c, labels)]
    columns = [c for c in columns if c not in trailing]
    coords = constant_columns(header, groups, others + trailing, naming)
    for name, group in groups.items():
        lines = {row.line for row in group}
        below = [x for x in counts if max((i for i in kept if i < x.line), default=0) in lines]
        own = [Labelled(label_of[row.line], row) for row in group]
        sizes = _size_cells(group, size, below, columns)
        yield Part(
            name=name,
            stated_size=math.nan,
            sizes=sizes,
            grid=_grid(own, header, columns),
            coords=coords[name],
        )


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


def wide_studies(table: list[Row], needs_size: bool) -> list[Study]:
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
        titles = [name for name in names if name]
        if titles and titles != names[:1]:  # One title above them all is the table's.
            warn(
                f"source has no distinct title for each of its {len(parts)} matrices, only "
                f"{listing(titles)}, so they are numbered. Give each a title of its own."
            )
        names = [str(i) for i in range(len(parts))]
    studies, mark = [], decimal_mark_of(table)
    for name, part in zip(names, parts, strict=True):
        n = part.stated_size
        if (needs_size or len(parts) > 1) and math.isnan(n):
            n = size_of(name, part.sizes, mark)
        studies.append(Study(name, *variables_of(part.grid), n, part.coords))
    filled = {part.grid.headings[c] for part in parts for _, c in part.grid.places}
    warn_of_headings([x for part in parts for x in part.grid.headings if x not in filled], studies)
    warn_of_lost_names(table, studies)
    return studies
