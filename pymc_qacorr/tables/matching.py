"""Which variable each row and each column of a grid stands for."""

from collections import Counter
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import cell, is_diagonal_mark, is_number
from pymc_qacorr.tables.questions import NoLayout, remark_on_strays
from pymc_qacorr.tables.study_cells import Places
from pymc_qacorr.tables.vocabulary import folded, is_default, loose, means, numbered, position


class Grid(NamedTuple):
    """The cells that are not empty, under their labels and headings. Both may be ""."""

    labels: list[str]
    headings: list[str]
    places: Places

    def text(self, r: int, c: int) -> str:
        return self.places[r, c].text if (r, c) in self.places else ""


class Matching(NamedTuple):
    """The variable of each row and column that has one. Variables sort into their final order."""

    rows: dict[int, int]
    columns: dict[int, int]


def _names(labels: list[str]) -> tuple[list[int | None], list[str]]:
    """Numbers and names. A leading number is a part of the name unless the numbers count up."""
    numbers, names = [numbered(x)[0] for x in labels], [numbered(x)[1] for x in labels]
    found, distinct = [n for n in numbers if n is not None], set(filter(None, names))
    is_list = sorted(found) == list(range(min(found, default=0), max(found, default=0) + 1))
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
        return Matching({r: r for r in in_order.values()}, in_order)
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
    return Matching(rows, columns)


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
        return Matching(dict(ones), columns)  # Empty rows are gone, so counting would shift them.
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
    return Matching({r: variable for variable, r in enumerate(rows)}, columns)


def _matching(grid: Grid, row_numbers: list, labels: list[str], headings: list[str]) -> Matching:
    same = _same_names(labels, headings)
    numbers = {c: n for c, text in enumerate(grid.headings) if (n := position(text)) is not None}
    if len(same) >= max(1, len(numbers)):
        return _by_name(grid, same)
    if numbers and any(n is not None for n in row_numbers):
        return Matching({r: n for r, n in enumerate(row_numbers) if n is not None}, numbers)
    if vocabulary.count_up(list(numbers.values())) or list(numbers.values()) in ([1], [2]):
        first = min(1, *numbers.values())
        return _by_position(grid, {c: n - first for c, n in numbers.items()})
    used = {c for _, c in grid.places}
    names = dict(enumerate(grid.headings))
    columns = [c for c, x in names.items() if c in used or is_default(x) or (x and not any(labels))]
    described = {c for c in columns if means(vocabulary.DESCRIPTIVE, names[c])}
    columns = [c for c in columns if c not in described or (c in used and not any(labels))]
    if len(columns) == len(labels) == 1 and labels[0] and headings[columns[0]]:
        return Matching({0: 1}, {columns[0]: 0})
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
