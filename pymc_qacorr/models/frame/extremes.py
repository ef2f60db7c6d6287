"""Values that look like codes for a missing answer, or like a spreadsheet's totals."""

import re
from collections.abc import Hashable, Mapping
from itertools import chain, takewhile
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.models.frame.advice import Advice

#: Nines, with the sevens and eights that surveys put beside them.
_CODE = re.compile(r"-?(9+[6-9]?(\.9+)?|8{2,}|7{2,})|8|-6{2,}")
#: These are codes only in a column that has no other negative value.
_SMALL_CODE = re.compile(r"-[1-8]")
NO_ANSWER = re.compile(
    r"\b(do(n.?t| not) know|dk$|refus|declined? to|prefer not|rather not|unknown|missing|n/?a$"
    r"|no (answer|response|opinion)|(not |in|non.?)applicable|(does not|doesn.?t) apply"
    r"|not (answered|asked|stated|known)|can.?t (say|choose)"
    r"|wei(ß|ss) nicht|keine angabe|ne sai[st] pas|no sabe)",
    re.IGNORECASE,
)
_VALUES_AT_EACH_END, _MOST_CODES, _ROWS_IN_A_TAIL = 20, 4, 10
#: The least gap before a suspect value: in the length of the column's tail, and in the range of its
#: other values. A code is less likely if only one cell has it, or if it is positive and lowest.
_GAP_TO_A_CODE, _GAP_TO_AN_UNLIKELY_CODE, _GAP_TO_ANY = (5.0, 0.1), (7.0, 0.8), (100.0, 10.0)
_TOTAL_TOLERANCE, _LEAST_OTHERS = 1e-3, 5
#: A subtotal is at least so many times the largest of the other values.
_LEAST_SUBTOTAL = 2.0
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


def _totals(tails: Tails) -> list[float]:
    """Outermost values that add up to all the others: a total, or subtotals, or both."""
    n_nonzero = tails.size - tails.counts[tails.values == 0].sum()
    for values, counts in ((tails.values[::step], tails.counts[::step]) for step in (-1, 1)):
        for k in range(min(_VALUES_AT_EACH_END, len(values)) - 1, 0, -1):
            outer, n_outer = values[:k] @ counts[:k], counts[:k].sum()
            is_sum = np.isclose(tails.total, [2 * outer, 1.5 * outer], _TOTAL_TOLERANCE, 0)
            is_apart = n_outer == 1 or abs(values[k - 1]) > _LEAST_SUBTOTAL * abs(values[k])
            has_others = n_nonzero - n_outer >= _LEAST_OTHERS * n_outer
            if is_sum[: 1 + (k > 2)].any() and is_apart and has_others and n_outer == k and outer:
                return list(values[:k])
    return []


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
    if len(values) > 3 and np.array_equal(values, np.arange(len(values)) - 1):
        return k == 1  # pandas numbers a column's categories from 0, and its gaps -1.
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


def _no_answers(chosen: Labels) -> list:
    """The levels at the ends of an item's scale that say that no answer was given."""
    ends = (takewhile(lambda x: NO_ANSWER.search(str(x)), own) for own in (chosen, chosen[::-1]))
    return list(dict.fromkeys(chain(*ends)))


def _of_levels(tails: Tails, chosen: Labels) -> tuple[Tails, dict[float, Hashable]]:
    """The tails of an item's levels as numbers, and each number's level. Empty for words."""
    numbers = pd.to_numeric(pd.Series(list(map(str, chosen))), errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        return Tails.of(np.empty(0)), {}
    own = Tails.of(numbers.repeat(tails.counts.astype(int)))
    return own, dict(zip(numbers, chosen, strict=True))


def _suspicion(name: Hashable, tails: Tails, levels: Labels, advice: Advice) -> str:
    """What is odd about a column, with the way out; or else nothing."""
    odd: list = []
    shown: dict[float, Hashable] = {x: _plain(x) for x in tails.values}
    if levels:
        chosen = tuple(levels[int(code)] for code in tails.values)
        odd, (tails, shown) = _no_answers(chosen), _of_levels(tails, chosen)
    if totals := [shown[x] for x in _totals(tails)]:
        found = f"{name!r} has {listing(list(map(repr, totals)))}, the sum of its other values"
        return f"{found}. To drop such rows of totals:{advice.drop_rows_with(name, totals)}"
    for step in (1, -1):
        odd += map(shown.get, _outliers(tails.values[::step], tails.counts[::step], bool(levels)))
    if not odd:
        return ""
    if isinstance(odd[0], str):
        code = advice.make_ordered(name, [str(level) for level in levels if level not in odd])
    else:
        code = advice.make_missing(name, odd)
    where = "at the end of its scale" if levels else "apart from its other values"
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
