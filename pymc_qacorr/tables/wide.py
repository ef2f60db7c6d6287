"""The wide format: a matrix or a triangle, or several of them stacked."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import blocks, matching, study_columns, vocabulary
from pymc_qacorr.tables.blocks import Block, blocks_of, count_label_columns
from pymc_qacorr.tables.cells import Kind, Place, Row, cell, is_word, sample_size
from pymc_qacorr.tables.matching import Grid, Labelled, correlation_rows, labelled, variables_of
from pymc_qacorr.tables.questions import MOST_VARIABLES, check_size, remark
from pymc_qacorr.tables.study_cells import Study
from pymc_qacorr.tables.study_columns import Groups, by_study, decimal_mark_of, size_of
from pymc_qacorr.tables.vocabulary import folded, is_default, loose, means, position


class Part(NamedTuple):
    name: str | None
    #: The n that a title or a note states, and the cells that hold one.
    stated_size: float
    sizes: list[Place]
    grid: Grid
    coords: Mapping[str, str] = {}


def _grid(rows: list[Labelled], header: Row, columns: list[int]) -> Grid:
    check_size(min(len(rows), len(columns)), MOST_VARIABLES, "variables")
    cells = product(enumerate(row for _, row in rows), enumerate(columns))
    places = {(r, c): row.place(column) for (r, row), (c, column) in cells if row.cells[column]}
    return Grid([label for label, _ in rows], [header.cells[c] for c in columns], places)


def _stated_size(block: Block) -> float:
    """The n in a block's title, or else in its notes."""
    for text in (block.title, *(row.cells[0] for row in block.rows)):
        if match := vocabulary.STATED_SIZE.search(text):
            return sample_size(match[1], "\0")
    return math.nan


def _size_cells(rows: list[Row], size: list[int], counts: list[Row], columns: list[int]) -> list:
    """The cells in a column of sample sizes, and in rows of them."""
    in_rows = (row.place(c) for row in counts for c in columns)
    return [row.place(c) for row in rows for c in size] + [x for x in in_rows if x.value > 1]


def _describes_studies(header: Row, groups: Groups, column: int, labels: set[str]) -> bool:
    """Whether a column among the correlations is filled alike in all rows of each study."""
    cells = [[row.cells[column] for row in rows] for rows in groups.values()]
    is_constant = all(len(own) > 1 and len(set(own)) == 1 for own in cells)
    is_filled = any(cell(x).kind is not Kind.BLANK and cell(x).value != 1 for x, *_ in cells)
    is_variable = folded(header.cells[column]) in labels or position(header.cells[column])
    # A triangle's first column may lack its row, and may hold equal correlations.
    is_first = not any(folded(x) in labels for x in header.cells[:column])
    may_correlate = is_first and all(abs(cell(own[0]).value) < 1 for own in cells)
    return is_constant and is_filled and len(groups) > 1 and not (is_variable or may_correlate)


def _parts(block: Block, start: int) -> Iterator[Part]:
    """A block's rows of correlations, apart by study if a column says so."""
    header = block.header or Row(0, [""] * len(block.rows[0].cells))
    headings, every = header.cells[start:], range(len(header.cells))
    named = matching.label_column(block.rows, start, headings) if start else -1
    rows = labelled(block.rows, named, start) if start else [("", x) for x in block.rows]
    counts = [row for label, row in rows if means(vocabulary.SIZE, label)]
    rows = correlation_rows(rows, start, headings)
    kept = {row.line for _, row in rows}
    counts = [row for row in counts if row.line not in kept]
    labels = {folded(label) for label, _ in rows}
    stems = {folded(vocabulary.numbered(label)[1]) for label, _ in rows}
    keys = (vocabulary.STUDY, vocabulary.SAMPLE, vocabulary.SIZE)
    keyed = [c for c in every[start:] if any(means(k, header.cells[c]) for k in keys)]
    spare = [c for c in every[:start] if c != named]
    spare += [c for c in keyed if folded(header.cells[c]) not in labels | stems]
    columns = [c for c in every[start:] if c not in spare or not any(labels)]
    has_studies = len(labels) < len(rows) or any(means(keys[0], header.cells[c]) for c in spare)
    size = [c for c in spare if any(labels) and means(keys[2], header.cells[c])][:1]
    if not (has_studies and any(labels)):
        name = vocabulary.STATED_SIZE.sub("", block.title).strip(" :,") or None
        sizes = _size_cells([row for _, row in rows], size, counts, columns)
        yield Part(name, _stated_size(block), sizes, _grid(rows, header, columns))
        return
    label_of = {row.line: label for label, row in rows}
    naming = [c for key in keys[:2] for c in spare if means(key, header.cells[c])]
    others = [c for c in spare if c not in size]
    groups = by_study([row for _, row in rows], naming, others, [label for label, _ in rows])
    trailing = [c for c in columns if _describes_studies(header, groups, c, labels)]
    columns = [c for c in columns if c not in trailing]
    coords = study_columns.constant_columns(header, groups, others + trailing, naming)
    for name, group in groups.items():
        lines = {row.line for row in group}
        below = [x for x in counts if max((i for i in kept if i < x.line), default=0) in lines]
        own = [(label_of[row.line], row) for row in group]
        sizes = _size_cells(group, size, below, columns)
        yield Part(name, math.nan, sizes, _grid(own, header, columns), coords[name])


def _continued(left: Grid, right: Grid) -> Grid | None:
    """Both grids as one, if `right` has further columns of the same rows, as when wrapped."""
    is_new = set(filter(None, right.headings)).isdisjoint(left.headings)
    if not (is_new and all(right.labels) and set(right.labels) <= set(left.labels)):
        return None
    row_of, width = {label: r for r, label in enumerate(left.labels)}, len(left.headings)
    moved = {(row_of[right.labels[r]], width + c): x for (r, c), x in right.places.items()}
    return Grid(left.labels, left.headings + right.headings, left.places | moved)


def _is_name(text: str) -> bool:
    return is_word(text) and not (is_default(text) or means(vocabulary.DESCRIPTIVE, text))


def _remark_on_names(table: list[Row], grids: list[Grid], studies: list[Study]) -> None:
    """Warns of names that no variable accounts for, and of a variable that lacks a name."""
    advice = "Put each variable's name before its row, and above its column."
    labels = [label or "" for study in studies for label in study.labels]
    filled, lost = {grid.headings[c] for grid in grids for _, c in grid.places}, []
    for grid, study in zip(grids, studies, strict=True):
        if len(names := list(filter(_is_name, grid.headings))) != len(study.labels):
            stems = {x: loose(vocabulary.numbered(x)[1]) for x in names if x not in filled}
            lost += [x for x in stems if not any(loose(y).startswith(stems[x]) for y in labels)]
    if lost:
        remark(f"source has the headings {lost}, with no row and no numbers. {advice}")
    if any(labels) and not all(labels):
        number = next(i for x in studies for i, label in enumerate(x.labels, 1) if not label)
        remark(f"source has no name for variable {number}, which is called '{number}'. {advice}")
    for row in table if labels and not any(labels) else ():
        names = list(filter(_is_name, row.cells))
        if len(names) > 1 and not vocabulary.NOTE.match(names[0]):
            remark(f"source has the names {names} in line {row.line}, which do not fit. {advice}")
            return


def wide_studies(table: list[Row], needs_size: bool) -> list[Study]:
    table = blocks.with_labels_first(blocks.with_diagonal_labels(table))
    start = count_label_columns(table)
    parts: list[Part] = []
    for block in blocks_of(table, start):
        for i, part in enumerate(part for part in _parts(block, start) if part.grid.places):
            if parts and i == 0 and (wider := _continued(parts[-1].grid, part.grid)):
                parts[-1] = parts[-1]._replace(grid=wider)
            else:
                parts.append(part)
    names = [part.name for part in parts]
    if len(parts) == 1:
        names = [None]
    elif None in names or len(set(names)) < len(names):
        titles = [name for name in names if name]
        if titles and titles != names[:1]:  # One title above them all is the table's.
            cause = f"source has {len(parts)} matrices, but as titles only {listing(titles)}"
            remark(f"{cause}, so they are numbered. Give each a title of its own.")
        names = [str(i) for i in range(len(parts))]
    studies, mark = [], decimal_mark_of(table)
    for name, part in zip(names, parts, strict=True):
        n = part.stated_size
        if (needs_size or len(parts) > 1) and math.isnan(n):
            n = size_of(name, part.sizes, mark)
        studies.append(Study(name, *variables_of(part.grid), n, part.coords))
    _remark_on_names(table, [part.grid for part in parts], studies)
    return studies
