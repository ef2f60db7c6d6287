"""Values that look like codes for a missing answer, or like a spreadsheet's totals."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.models.frame.advice import Advice

#: Nines, with the sevens and eights that surveys put beside them.
_CODE = re.compile(r"-?(9+[6-9]?(\.9+)?|8{2,}|7{2,})|8|-6{2,}")
#: These are codes only in a column that has no other negative value.
_SMALL_CODE = re.compile(r"-[1-8]")
_NO_ANSWER = re.compile(
    r"(do(n.?t| not) know|dk\b|refus|declin|prefer not|rather not|no (answer|response|opinion)"
    r"|(not |in|non.?)applicable|(does not|doesn.?t) apply|not (answered|asked|stated|known)"
    r"|can.?t (say|choose)|unknown|missing|n/?a$|wei(ß|ss) nicht|keine angabe|ne sai[st] pas"
    r"|no sabe)",
    re.IGNORECASE,
)
_VALUES_AT_EACH_END, _MOST_CODES, _ROWS_IN_A_TAIL = 20, 4, 10
#: The least gap before a suspect value: in the length of the column's tail, and in the range of its
#: other values. A code is less likely if only one cell has it, or if it is positive and lowest.
_GAP_TO_A_CODE, _GAP_TO_AN_UNLIKELY_CODE, _GAP_TO_ANY = (5.0, 0.1), (7.0, 0.8), (100.0, 10.0)
_TOTAL_TOLERANCE, _LEAST_OTHERS = 1e-3, 5
_MOST_REPORTED = 5


class Tails(NamedTuple):
    """A column's lowest and highest distinct values, and how often it has each."""

    values: Array
    counts: Array
    #: The number and the sum of all its values.
    size: int
    total: float

    def ends(self) -> Self:
        k = _VALUES_AT_EACH_END
        ends = np.r_[:k, -k:0] if len(self.values) > 2 * k else np.arange(len(self.values))
        return self._replace(values=self.values[ends], counts=self.counts[ends])

    @classmethod
    def of(cls, column: Array) -> Self:
        seen = column[~np.isnan(column)]
        return cls(*np.unique(seen, return_counts=True), len(seen), seen.sum()).ends()

    def joined(self, other: Self) -> Self:
        values, places = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(places, np.r_[self.counts, other.counts])
        return type(self)(values, counts, self.size + other.size, self.total + other.total).ends()


def _plain(value: float) -> float | int:
    return int(value) if value.is_integer() and abs(value) < 2**53 else float(value)


def _spelt(pattern: re.Pattern[str], value: float) -> bool:
    digits = np.format_float_positional(np.float32(value) if value % 1 else value, trim="-")
    return pattern.fullmatch(digits) is not None


def _total(tails: Tails) -> float | None:
    """A lone value that is the sum of the others, or half of it beside subtotals."""
    for end in (-1, 0):
        value, others = tails.values[end], tails.size - tails.counts[tails.values == 0].sum() - 1
        is_sum = np.isclose(tails.total, [2 * value, 3 * value], _TOTAL_TOLERANCE, 0).any()
        if is_sum and tails.counts[end] == 1 and others >= _LEAST_OTHERS and value != 0:
            return value
    return None


def _gap(distances: Array, counts: Array) -> Array:
    """The gap before the first of these values, in the length of their tail and in their range.

    A tail that ends abruptly is short, so a value beyond it stands out, while a skewed column's
    long tail makes room for a far one.
    """
    tail = distances.repeat(np.minimum(counts, _ROWS_IN_A_TAIL).astype(int))[:_ROWS_IN_A_TAIL]
    step = np.diff(distances[:_ROWS_IN_A_TAIL]).min()
    return distances[0] / np.array([np.mean(tail[-1] - tail) + step / 2, np.ptp(distances)])


def _are_suspect(values: Array, counts: Array, k: int, is_ordinal: bool) -> bool:
    """Whether the first `k` of `values`, which run inward, lie suspiciously far from the others."""
    outer, nearest, distances = values[:k], values[k], np.abs(values[k:] - values[k - 1])
    gap, are_the_negative_ones = _gap(distances, counts[k:]), outer[-1] < 0 <= nearest
    is_bipolar = nearest < 0 or outer[0] == -values[-1]
    if not all(_spelt(_CODE, x) or (_spelt(_SMALL_CODE, x) and not is_bipolar) for x in outer):
        return k == 1 and all(gap > _GAP_TO_ANY)
    if are_the_negative_ones and _spelt(_CODE, outer[0]):
        return True
    is_positive_and_lowest = 0 < outer[0] < nearest
    if is_ordinal and not is_positive_and_lowest:  # An item's levels count on without a gap.
        return distances[0] > np.diff(distances).max()
    if is_positive_and_lowest or counts[:k].sum() == 1:
        return all(gap > _GAP_TO_AN_UNLIKELY_CODE)
    is_positive_amount = are_the_negative_ones and nearest > 0 and len(distances) > _ROWS_IN_A_TAIL
    return is_positive_amount or all(gap > _GAP_TO_A_CODE)


def _outliers(values: Array, counts: Array, is_ordinal: bool) -> list[float]:
    """The suspect values at one end of a column, from which `values` run inward."""
    for k in range(min(_MOST_CODES, len(values) - 2), 0, -1):
        if counts[k:].sum() >= _LEAST_OTHERS and _are_suspect(values, counts, k, is_ordinal):
            return list(values[:k])
    return []


def _at_both_ends(values: Array, counts: Array, is_ordinal: bool) -> list[float]:
    lowest = _outliers(values, counts, is_ordinal)
    return lowest + _outliers(values[::-1], counts[::-1], is_ordinal)


def _odd_levels(tails: Tails, levels: Labels) -> list:
    """Chosen levels at the ends of an item's scale that are no answers. `tails` has their codes."""
    chosen = [levels[int(code)] for code in tails.values]
    is_answer = [_NO_ANSWER.search(str(level)) is None for level in chosen]
    first = is_answer.index(True) if any(is_answer) else 0
    last = len(chosen) - is_answer[::-1].index(True) if any(is_answer) else len(chosen)
    if odd := chosen[:first] + chosen[last:]:
        return odd
    try:
        numbers = np.array([float(str(level)) for level in chosen])
    except ValueError:
        return []
    values, places = np.unique(numbers, return_inverse=True)
    apart = _at_both_ends(values, np.bincount(places, tails.counts), is_ordinal=True)
    return [level for level, number in zip(chosen, numbers, strict=True) if number in apart]


def _suspicion(name: Hashable, tails: Tails, levels: Labels, advice: Advice) -> str:
    """What is odd about a column, with the way out; or else nothing."""
    if levels:
        odd, where = _odd_levels(tails, levels), "at the end of its scale"
    elif (total := _total(tails)) is not None:
        code = advice.drop_rows_with(name, value := _plain(total))
        return f"{name!r} has {value}, the sum of its other values. If that row is a total:{code}"
    else:
        odd = list(map(_plain, _at_both_ends(tails.values, tails.counts, is_ordinal=False)))
        where = "apart from its other values"
    if not odd:
        return ""
    if isinstance(odd[0], str):
        code = advice.make_ordered(name, [str(level) for level in levels if level not in odd])
    else:
        code = advice.make_missing(name, odd)
    values = listing(list(map(repr, odd)))
    return f"{name!r} has {values}, {where}. If that stands for a missing value:{code}"


def check_extremes(
    tails: Mapping[Hashable, Tails], levels: Mapping[Hashable, Labels], advice: Advice
) -> None:
    """`levels` are those of the ordinal columns, whose tails hold the levels' numbers."""
    suspicions = (
        _suspicion(x, own, levels.get(x, ()), advice) for x, own in tails.items() if own.size
    )
    if found := list(filter(None, suspicions)):
        rest = len(found) - _MOST_REPORTED
        raise ValueError(
            "data has values that look like codes or totals, and would decide the correlations.\n"
            + "".join(found[:_MOST_REPORTED])
            + f"So have {rest} more columns. " * (rest > 0)
            + "If the values are real, pass keep_extremes=True."
        )
