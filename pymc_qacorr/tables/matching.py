"""Which rows of a block hold correlations, and which variable each row and column stands for."""

import re
from collections import Counter
from itertools import compress
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_diagonal_mark, is_number
from pymc_qacorr.tables.questions import NoLayout, remark_on_strays
from pymc_qacorr.tables.study_cells import Places
from pymc_qacorr.tables.vocabulary import folded, is_default, loose, means, numbered, position

#: A row under its label.
Labelled = tuple[str, Row]
#: The variable of each row, and of each column, that has one. Variables sort into their order.
Matching = tuple[dict[int, int], dict[int, int]]


def label_column(rows: list[Row], start: int, headings: list[str]) -> int:
    """Of the columns before `start`, the one that names variables, and not studies or scales."""
    known = set(map(loose, headings)) - {""}

    def fitness(c: int) -> tuple[int, int]:
        names = {row.cells[c] for row in rows if cell(row.cells[c]).kind is Kind.TEXT}
        n_numbered = sum(n is not None and bool(name) for n, name in map(numbered, names))
        return sum(loose(name) in known for name in names) or n_numbered, len(names)

    return max(range(start), key=fitness)


def labelled(rows: list[Row], column: int, start: int) -> list[Labelled]:
    """Labels, with a number from the column before and a statistic's name from the one after."""
    numbers = [vocabulary.position(row.cells[column - 1]) for row in rows if column]
    first = column - vocabulary.count_up([n for n in numbers if n is not None])
    is_statistic = any(vocabulary.COEFFICIENT.search(" " + row.cells[start - 1]) for row in rows)
    stop = start if is_statistic else column + 1
    return [(" ".join(filter(None, row.cells[first:stop])), row) for row in rows]


def _stated_coefficients(rows: list[Labelled]) -> list[Labelled]:
    """In the output of SPSS and its like, the rows that say they are correlations."""
    kept, name = [], ""
    for label, row in rows:
        if vocabulary.COEFFICIENT.search(" " + label) and any(row.cells[1:]):
            own = vocabulary.COEFFICIENT.sub("", " " + label).strip()
            kept.append((vocabulary.METHOD.sub("", own) or name, row))
        name = label
    return kept if len(kept) > 1 else rows


def _numeric(row: Row, start: int) -> list[int]:
    kinds = (cell(text).kind for text in row.cells)
    return [c for c, kind in enumerate(kinds) if c >= start and kind not in (Kind.BLANK, Kind.TEXT)]


def _without_asides(rows: list[Labelled], start: int) -> list[Labelled]:
    """Leave out the unlabelled rows of p-values, sizes and intervals under a variable's row."""
    has_labels = any(label and _numeric(row, start) for label, row in rows)
    kept: list[Labelled] = []
    for label, row in rows:
        numeric = _numeric(row, start)
        if has_labels and label:
            kept.append((label, row))
        elif has_labels and numeric and not (kept and any(kept[-1][1].cells[start:])):
            cause = f"source has {row.place(numeric[0])} in a row without a label. Add that;"
            raise ValueError(f"{cause} for a variable called NA, pass the path, not a data frame.")
        elif not has_labels and not label:
            is_bracketed = numeric and not any(is_number(row.cells[c]) for c in numeric)
            has_words = any(cell(x).kind is Kind.TEXT and len(x) > 1 for x in row.cells)
            if not ((has_words and not numeric) or (is_bracketed and kept)):
                kept.append((label, row))
    return kept


def _is_statistic(label: str, row: Row, start: int, known: set[str]) -> bool:
    """N, M and SD are also the names of traits. Those head a column, or are too small for an n."""
    if not (means(vocabulary.DESCRIPTIVE, label) or means(vocabulary.ANNOTATION, label)):
        return False
    values = [abs(cell(text).value) for text in row.cells[start:] if is_number(text)]
    is_trait = folded(label) in known or (label == "N" and bool(values))
    return not is_trait or min(values, default=0) > 1


def correlation_rows(rows: list[Labelled], start: int, headings: list[str]) -> list[Labelled]:
    known, is_footer = set(map(folded, headings)), False
    kept: list[Labelled] = []
    unknown: list[Row] = []
    for label, row in _without_asides(_stated_coefficients(rows), start):
        is_variable = folded(label) in known or numbered(label)[0] is not None
        is_note = vocabulary.NOTE.match(label) and len(_numeric(row, start)) < 2
        if _is_statistic(label, row, start, known):
            is_footer |= bool(kept) and means(vocabulary.MEAN, label)
        elif is_variable or not (is_footer or is_note):
            kept.append((label, row))
            is_footer = False
        elif not is_note:
            unknown.append(row)
    numbers = [n for label, _ in kept if (n := numbered(label)[0]) is not None]
    if vocabulary.count_up(numbers) and 2 * len(numbers) >= len(kept):
        is_listed = [numbered(x)[0] is not None or folded(x) in known - {""} for x, _ in kept]
        unknown += [row for (_, row), listed in zip(kept, is_listed, strict=True) if not listed]
        kept = list(compress(kept, is_listed))
    places = (row.place(c) for row in unknown for c in _numeric(row, start))
    remark_on_strays(x for x in places if is_number(x.text))
    return kept


class Grid(NamedTuple):
    """The cells that are not empty, under their labels and headings. Both may be ""."""

    labels: list[str]
    headings: list[str]
    places: Places

    def text(self, r: int, c: int) -> str:
        return self.places[r, c].text if (r, c) in self.places else ""


def _names(labels: list[str]) -> tuple[list[int | None], list[str]]:
    """Numbers and names. A leading number is a part of the name unless the numbers count up."""
    numbers, names = [numbered(x)[0] for x in labels], [numbered(x)[1] for x in labels]
    found, distinct = [n for n in numbers if n is not None], set(filter(None, names))
    is_list = sorted(found) == list(range(min(found, default=0), max(found, default=0) + 1))
    if any(re.match(r"\d+ ", x) for x in labels):  # "12 month mood", or "1 Mood" in a list.
        others = [x for x, n in zip(labels, numbers, strict=True) if x and n is None]
        is_whole_list = all(means(vocabulary.DESCRIPTIVE, x) for x in others)
        is_list &= is_whole_list and min(found, default=0) <= 2
    if is_list and found[0] < 100 and len(distinct) == sum(map(bool, names)):
        return numbers, names
    return [None] * len(labels), labels


def _same_names(labels: list[str], headings: list[str]) -> dict[int, int]:
    """For each column, the row of the same name, by the strictest spelling that has one."""
    found: dict[int, int] = {}
    for spelling in (str, folded, loose, lambda x: repr(cell(x).value) if is_number(x) else ""):
        taken = set(found.values())
        rows = {spelling(x): r for r, x in enumerate(labels) if x and r not in taken}
        # Of two equal headings the first is a descriptive, as SD before a trait called SD.
        for c in reversed(range(len(headings))):
            if c not in found and (key := spelling(headings[c])) and key in rows:
                found[c] = rows.pop(key)
    return found


def _extent(grid: Grid, rows: set[int], columns: set[int]) -> tuple[set[int], set[int]]:
    """Of these rows and columns, those with a number and with none outside -1 to 1."""
    numbers = [rc for rc, x in grid.places.items() if is_number(x.text)]
    large = [rc for rc in numbers if abs(grid.places[rc].value) > 1]
    own_rows = {r for r, c in numbers if c in columns} - {r for r, c in large if c in columns}
    return own_rows, {c for r, c in numbers if r in rows} - {c for r, c in large if r in rows}


def _by_name(grid: Grid, same: dict[int, int]) -> Matching:
    """A triangle may lack the row or the column of its first or its last variable."""
    rows, columns = {r: r for r in same.values()}, dict(same)
    with_rows, with_columns = _extent(grid, set(rows), set(columns))
    lone_rows, unnamed = sorted(with_rows - set(rows)), sorted(with_columns - set(same))
    lone_columns = [c for c in unnamed if not means(vocabulary.DESCRIPTIVE, grid.headings[c])]
    in_order = dict(zip(sorted([*same, *lone_columns]), sorted([*rows, *lone_rows]), strict=False))
    if len(lone_rows) == len(lone_columns) and same.items() <= in_order.items():  # Abbreviated.
        return {r: r for r in in_order.values()}, in_order
    entries = ((r, same[c]) for (r, c), x in grid.places.items() if c in same and is_number(x.text))
    sides = {r > own for r, own in entries if r in rows and r != own}
    has_marks = any(is_diagonal_mark(grid.text(r, c)) for c, r in same.items())
    before, after = -1, len(grid.labels)
    runs_backward = not has_marks and [same[c] for c in sorted(same)] == sorted(same.values())[::-1]
    runs_backward &= len(same) > 1
    has_earlier_column = bool(lone_columns) and lone_columns[0] < min(same)
    if True not in sides and lone_rows and lone_rows[0] < min(rows):
        rows[lone_rows.pop(0)] = before
    elif False not in sides and has_earlier_column and (lone_rows or not has_marks):
        columns[lone_columns.pop(0)] = before
    if False not in sides and lone_rows and lone_rows[0] > max(same.values()):
        rows[lone_rows.pop(0)] = after
    elif True not in sides and lone_columns and (lone_columns[0] > max(same) or runs_backward):
        columns[lone_columns.pop(0)] = after
    if lone_rows or lone_columns:
        names = [grid.labels[r] for r in lone_rows], [grid.headings[c] for c in lone_columns]
        cause = "As a matrix, it has rows without a column, {}, and columns without a row, {}."
        raise NoLayout(cause.format(*names), {"leave_out": names[1]})
    return rows, columns


def _by_position(grid: Grid, columns: dict[int, int]) -> Matching:
    """Rows in their order. Without a diagonal, the first or the last row is only a label."""
    cells = [(r, c) for r, c in grid.places if c in columns]
    rows = sorted({r for r, _ in cells})
    if not rows:
        raise NoLayout("As a matrix, it has no correlations.")
    ones = [(r, columns[c]) for r, c in sorted(cells) if cell(grid.text(r, c)).value == 1]
    on_diagonal = [variable for _, variable in ones]
    is_marked = [r for r, _ in ones] == rows and on_diagonal == sorted(set(on_diagonal))
    if is_marked and not any(grid.labels) and all(grid.headings[c] for c in columns):
        return dict(ones), columns  # Empty rows are gone, so counting would shift them.
    top, bottom = ([c for r, c in cells if r == edge] for edge in (rows[0], rows[-1]))
    corner = grid.text(rows[0], min(columns))
    lacks_diagonal = not columns[min(columns)] and is_number(corner) and cell(corner).value != 1
    has_next = rows[-1] + 1 < len(grid.labels)
    if lacks_diagonal and len(top) == 1 and rows[0] > 0:
        rows.insert(0, rows[0] - 1)
    elif lacks_diagonal and len(bottom) == 1 and has_next:
        columns = {c: variable + 1 for c, variable in columns.items()}
    if len(rows) == max(columns.values()) and has_next:
        rows.append(rows[-1] + 1)
    excess = abs(len(rows) - max(columns.values()) - 1)
    if excess > 1 or (excess and len(top) == len(bottom) > 1):
        raise NoLayout(f"Its numbers fill {len(rows)} rows and {len(columns)} columns: no square.")
    return {r: variable for variable, r in enumerate(rows)}, columns


def _matching(grid: Grid, row_numbers: list, labels: list[str], headings: list[str]) -> Matching:
    same = _same_names(labels, headings)
    numbers = {c: n for c, text in enumerate(grid.headings) if (n := position(text)) is not None}
    if len(same) >= max(1, len(numbers)):
        return _by_name(grid, same)
    if numbers and any(n is not None for n in row_numbers):
        return {r: n for r, n in enumerate(row_numbers) if n is not None}, numbers
    if vocabulary.count_up(list(numbers.values())) or list(numbers.values()) in ([1], [2]):
        first = min(1, *numbers.values())
        return _by_position(grid, {c: n - first for c, n in numbers.items()})
    used = {c for _, c in grid.places}
    names = dict(enumerate(grid.headings))
    columns = [c for c, x in names.items() if c in used or is_default(x) or (x and not any(labels))]
    described = {c for c in columns if means(vocabulary.DESCRIPTIVE, names[c])}
    columns = [c for c in columns if c not in described or (c in used and not any(labels))]
    if len(columns) == len(labels) == 1 and labels[0] and headings[columns[0]]:
        return {0: 1}, {columns[0]: 0}
    return _by_position(grid, {c: variable for variable, c in enumerate(columns)})


def variables_of(grid: Grid) -> tuple[list[str | None], Places]:
    """The variables' labels, and the grid's cells by pair of variables."""
    (row_numbers, labels), headings = _names(grid.labels), _names(grid.headings)[1]
    if repeated := [x for x, count in Counter(labels).items() if x and count > 1]:
        raise NoLayout(f"As a matrix, it has several rows for {repeated}.")
    rows, columns = _matching(grid, row_numbers, labels, headings)
    labels = vocabulary.lettered(labels, headings)
    names = {v: headings[c] for c, v in columns.items() if not is_default(headings[c])}
    names |= {v: labels[r] for r, v in rows.items() if labels[r]}
    order = {v: i for i, v in enumerate(sorted({*rows.values(), *columns.values()}))}
    places, strays, statistics = Places(), [], (vocabulary.DESCRIPTIVE, vocabulary.ANNOTATION)
    for (r, c), place in grid.places.items():
        if r in rows and c in columns:
            places[order[rows[r]], order[columns[c]]] = place
        elif is_number(place.text) and not any(means(x, grid.headings[c]) for x in statistics):
            strays.append(place)
    remark_on_strays(strays)
    return [names.get(v) or None for v in order], places
