"""From the cells of one study to its matrix, with the diagonal and the triangles settled."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array
from pymc_qacorr.tables.cells import Kind, Place, is_diagonal_mark, is_number
from pymc_qacorr.tables.questions import MOST_VARIABLES, Question, Statement, as_missing, check_size

#: By a matrix's row and column.
Places = dict[tuple[int, int], Place]
_DIAGONALS = ({"diagonal": "ignore"}, {"diagonal": "variances"}, {"diagonal": "absent"})
_TRIANGLES = ({"triangle": "lower"}, {"triangle": "upper"})


class Study(NamedTuple):
    """One matrix of a table, found but not yet read."""

    name: str | None
    #: None for a variable that has only a position.
    labels: Sequence[str | None]
    places: Places
    n: float = np.nan
    #: The texts of its further columns, by heading.
    coords: Mapping[str, str] = {}
    #: The roles of its table's columns, in words.
    layout: str = ""


def _refuse(study: Study, pair: tuple[int, int], fault: str, *ways: Statement) -> NoReturn:
    names = ", ".join(study.labels[i] or str(i) for i in pair)
    where = "source" if study.name is None else f"source, study {study.name!r},"
    raise Question(f"{where} has {study.places[pair]} for ({names}), {fault}", *ways)


def _with_room_for_a_diagonal(study: Study) -> Study:
    """A triangle printed without its diagonal has one variable more than it has rows."""
    filled = {pair: x for pair, x in study.places.items() if x.kind is not Kind.BLANK}
    if (first := next((pair for pair in filled if pair[0] == pair[1]), None)) is None:
        return study
    sides, size = {i > j for i, j in filled if i != j}, 1 + max(map(max, filled))
    if len(sides) > 1:
        _refuse(study, first, 'and both triangles, so diagonal="absent" does not fit.')
    if any(study.labels) and size == len(study.labels):
        _refuse(study, first, 'so with diagonal="absent" a variable lacks its label. Add that.')
    down, right = (0, 1) if sides == {False} else (1, 0)
    places = {(i + down, j + right): at for (i, j), at in filled.items()}
    # A header may name the further variable already.
    labels = study.labels if size < len(study.labels) else [*study.labels, None]
    return study._replace(labels=labels, places=places)


def _chosen(study: Study, triangle: str | None) -> Places:
    """The cells off the diagonal to read. A triangle of zeros beside a filled one is blank."""
    filled = [(pair, x) for pair, x in study.places.items() if x.kind is not Kind.BLANK]
    lower = {(i, j): x for (i, j), x in filled if i > j}
    upper = {(i, j): x for (i, j), x in filled if i < j}
    if triangle is not None:
        if not (chosen := lower if triangle == "lower" else upper) and (lower or upper):
            raise ValueError(f"triangle={triangle!r} is empty in source. Leave triangle out.")
        return chosen
    nonzero = [side for side in (lower, upper) if any(x.value != 0 for x in side.values())]
    return nonzero[0] if len(nonzero) == 1 and len(lower) == len(upper) > 1 else lower | upper


def _scales(study: Study, diagonal: str | None, used: set[int]) -> Array:
    """What to divide each variable's row and column by."""
    own = {i: x for (i, j), x in study.places.items() if i == j}
    values = np.array([own[i].value if i in own else np.nan for i in range(len(study.labels))])
    if diagonal == "variances":
        if names := [study.labels[i] or i for i in used if not values[i] > 0]:
            raise ValueError(f'diagonal="variances" needs a positive variance of {names}.')
        return np.sqrt(values)
    if diagonal is None and len(own) > 1 and all(values[i] == 100 for i in used):
        return np.full(len(values), 10.0)  # Percentages without their sign.
    for i, x in own.items() if diagonal is None else ():
        if x.text and not is_diagonal_mark(x.text) and not abs(x.value - 1) <= ROUNDING_TOLERANCE:
            fault = "where a correlation matrix has 1. The diagonal may hold reliabilities or"
            fault += " variances, or a triangle may have been printed without it."
            _refuse(study, (i, i), fault, *_DIAGONALS)
    return np.ones(len(values))


def _refuse_entry(study: Study, pair: tuple[int, int]) -> NoReturn:
    place, values = study.places[pair], [abs(x.value) for x in study.places.values()]
    fault = "outside -1 to 1" if is_number(place.text) else "no correlation"
    ways: list[Statement] = list(_TRIANGLES) if pair[::-1] in study.places else []
    if place.kind is Kind.BRACKETED:
        advice = "Write a negative number with a minus sign before it."
    elif len({x for x in values if 1 < x < 99}) > max(1, len(values) / 3):
        advice = "So are many others. Give percentages a % sign."
    else:
        advice = "Correct it, unless it stands for a missing value."
        ways += as_missing(place)
    _refuse(study, pair, f"which is {fault}. {advice}", *ways)


def matrix_of(study: Study, stated: Statement) -> Array:
    """Gaps are NaN, and so is the diagonal entry of a variable that has no pair."""
    check_size(len(study.labels), MOST_VARIABLES, "variables")
    if (diagonal := stated.get("diagonal")) == "absent":
        study = _with_room_for_a_diagonal(study)
    pairs, p = _chosen(study, stated.get("triangle")), len(study.labels)
    ones = [(i, j) for (i, j), x in pairs.items() if abs(i - j) == 1 and x.text == "1"]
    has_marks = any(is_diagonal_mark(x.text) for (i, j), x in study.places.items() if i == j)
    if len(ones) >= max(2, p - 1) and not has_marks:  # Those ones are the true diagonal.
        _refuse(study, ones[0], "and more ones, so its columns seem shifted. Give each a heading.")
    used = {i for pair in pairs for i in pair}
    scales, matrix = _scales(study, diagonal, used), np.full((p, p), np.nan)
    for (i, j), place in pairs.items():
        value = place.value / (scales[i] * scales[j])
        if not is_number(place.text) or abs(value) > 1 + ROUNDING_TOLERANCE:
            _refuse_entry(study, (i, j))
        if abs(value - matrix[i, j]) > ROUNDING_TOLERANCE:
            fault = f"but {pairs[j, i]} for its mirror image, so the triangles differ."
            _refuse(study, (i, j), fault, *_TRIANGLES)
        matrix[i, j] = matrix[j, i] = value
    matrix[list(used), list(used)] = 1.0
    return matrix
