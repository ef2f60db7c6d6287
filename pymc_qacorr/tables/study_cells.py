"""From the cells of one study to its matrix, with the diagonal and the triangles settled."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array
from pymc_qacorr.tables.cells import Kind, Row, cell
from pymc_qacorr.tables.limits import MOST_VARIABLES, check_size

#: For each (row, column) of a matrix, the table's row and the position in it.
Places = dict[tuple[int, int], tuple[Row, int]]
_DIAGONAL_MARKS = ("x", "×", "•", "\\", "/", "*")


class Study(NamedTuple):
    """One matrix of a table, found but not yet read."""

    name: str | None
    #: None for a variable that has only a position.
    labels: Sequence[str | None]
    places: Places
    n: float = np.nan
    #: The texts of its further columns, by heading.
    coords: Mapping[str, str] = {}
    #: Its line, if its name only counts the rows.
    counted_line: int | None = None


def is_diagonal_mark(text: str) -> bool:
    """Whether a cell shows by itself that it is on a diagonal."""
    kind, value = cell(text)
    if kind is Kind.BLANK:
        return bool(text)
    return value == 1 or kind is Kind.BRACKETED or text.casefold() in _DIAGONAL_MARKS


def _refuse(study: Study, pair: tuple[int, int], fault: str) -> NoReturn:
    row, column = study.places[pair]
    names = ", ".join(study.labels[i] or str(i) for i in pair)
    where = "source" if study.name is None else f"source, study {study.name!r},"
    raise ValueError(f"{where} has {row.place(column)} for ({names}){fault}")


def _with_room_for_a_diagonal(study: Study) -> Study:
    """A triangle printed without its diagonal has one variable more than it has rows."""
    filled = {
        pair: at
        for pair, at in study.places.items()
        if cell(at[0].cells[at[1]]).kind is not Kind.BLANK
    }
    on_diagonal = [pair for pair in filled if pair[0] == pair[1]]
    if not on_diagonal:
        return study
    sides = {i > j for i, j in filled if i != j}
    if len(sides) > 1:
        _refuse(study, on_diagonal[0], ', and both triangles, so diagonal="absent" does not fit.')
    size = 1 + max(map(max, filled))
    if any(study.labels) and size == len(study.labels):
        _refuse(
            study,
            on_diagonal[0],
            ', so with diagonal="absent" a variable has no label. Label the rows and the columns.',
        )
    down, right = (0, 1) if sides == {False} else (1, 0)
    places = {(i + down, j + right): at for (i, j), at in filled.items()}
    # A header may name the further variable already.
    labels = study.labels if size < len(study.labels) else [*study.labels, None]
    return study._replace(labels=labels, places=places)


def _chosen(study: Study, triangle: str | None) -> Places:
    """The cells off the diagonal to read. A triangle of zeros beside a filled one is blank."""
    sides: dict[str, Places] = {"lower": {}, "upper": {}}
    for (i, j), (row, column) in study.places.items():
        if i != j and cell(row.cells[column]).kind is not Kind.BLANK:
            sides["lower" if i > j else "upper"][i, j] = row, column
    if triangle is not None:
        if not sides[triangle] and any(sides.values()):
            raise ValueError(f"triangle={triangle!r} is empty in source. Leave triangle out.")
        return sides[triangle]
    nonzero = [s for s in sides.values() if any(cell(r.cells[c]).value != 0 for r, c in s.values())]
    return (
        nonzero[0]
        if len(nonzero) == 1 and len(sides["lower"]) == len(sides["upper"]) > 1
        else sides["lower"] | sides["upper"]
    )


def _scales(study: Study, diagonal: str | None, used: set[int]) -> Array:
    """What to divide each variable's row and column by."""
    texts = {i: row.cells[column] for (i, j), (row, column) in study.places.items() if i == j}
    values = np.array([cell(texts.get(i, "")).value for i in range(len(study.labels))])
    if diagonal == "variances":
        for i in used:
            if not values[i] > 0:
                name = study.labels[i] or i
                raise ValueError(
                    f'source has no positive variance for {name}, which diagonal="variances" needs.'
                )
        return np.sqrt(values)
    if diagonal is None and len(texts) > 1 and all(values[i] == 100 for i in used):
        return np.full(len(values), 10.0)  # Percentages without their sign.
    for i, text in texts.items() if diagonal is None else ():
        if text and not is_diagonal_mark(text) and not abs(values[i] - 1) <= ROUNDING_TOLERANCE:
            is_triangle = len({a > b for a, b in study.places if a != b}) < 2
            absent = '; if the triangle was printed without it, diagonal="absent"' * is_triangle
            _refuse(
                study,
                (i, i),
                ", where a correlation matrix has 1. If the diagonal holds reliabilities, pass "
                f'diagonal="ignore"; if variances, diagonal="variances"{absent}.',
            )
    return np.ones(len(values))


def _correlation(study: Study, pair: tuple[int, int], scales: Array) -> float:
    row, column = study.places[pair]
    kind, value = cell(row.cells[column])
    if kind not in (Kind.INTEGER, Kind.FRACTION):
        sign = "Write a negative number with a minus sign. " * (kind is Kind.BRACKETED)
        advice = (
            ' If one triangle holds something else, choose the other with triangle="lower" or '
            'triangle="upper".'
        )
        has_mirror = pair[::-1] in study.places
        _refuse(
            study, pair, f", which is no correlation. {sign}Leave a gap empty.{advice * has_mirror}"
        )
    value /= scales[pair[0]] * scales[pair[1]]
    if abs(value) > 1 + ROUNDING_TOLERANCE:
        _refuse(
            study,
            pair,
            ", which is outside -1 to 1. Give percentages a % sign. For covariances pass "
            'diagonal="variances", and if only one triangle holds correlations, triangle=.',
        )
    return value


def _check_not_shifted(study: Study, pairs: Places) -> None:
    """A line of ones beside the diagonal is the true diagonal, after a column was misread."""
    ones = [(i, j) for (i, j), (row, c) in pairs.items() if abs(i - j) == 1 and row.cells[c] == "1"]
    marks = (is_diagonal_mark(row.cells[c]) for (i, j), (row, c) in study.places.items() if i == j)
    if len(ones) >= max(2, len(study.labels) - 1) and not any(marks):
        _refuse(
            study,
            ones[0],
            ", and more ones beside the diagonal, so its columns seem shifted. Remove the columns "
            "that hold no correlations, and give each of the others a heading.",
        )


def matrix_of(study: Study, diagonal: str | None, triangle: str | None) -> Array:
    """Gaps are NaN, and so is the diagonal entry of a variable that has no pair."""
    check_size(len(study.labels), MOST_VARIABLES, "variables")
    if diagonal == "absent":
        study = _with_room_for_a_diagonal(study)
    pairs, p = _chosen(study, triangle), len(study.labels)
    _check_not_shifted(study, pairs)
    used = {i for pair in pairs for i in pair}
    scales, matrix = _scales(study, diagonal, used), np.full((p, p), np.nan)
    for i, j in pairs:
        value = _correlation(study, (i, j), scales)
        if abs(value - matrix[i, j]) > ROUNDING_TOLERANCE:
            row, column = pairs[j, i]
            _refuse(
                study,
                (i, j),
                f", but {row.place(column)} for its mirror image, so the triangles differ. They "
                'may be two groups: choose one with triangle="lower" or triangle="upper".',
            )
        matrix[i, j] = matrix[j, i] = value
    matrix[list(used), list(used)] = 1.0
    return matrix
