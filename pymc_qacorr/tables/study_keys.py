"""The columns that say which study a row belongs to, and how large that study is."""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, sample_size

Groups = dict[str | None, list[Row]]


def filled_down(rows: list[Row], columns: Sequence[int]) -> list[str]:
    """Each row's study. A blank continues the one above, as a merged cell does."""
    current, keys = [""] * len(columns), []
    spellings: dict[str, str] = {}
    for row in rows:
        current = [row.cells[c] or above for c, above in zip(columns, current, strict=True)]
        key = ", ".join(current)
        keys.append(spellings.setdefault(vocabulary.folded(key), key))
    return keys


def _numbered_groups(keys: list[str]) -> tuple[int, ...]:
    numbers: dict[str, int] = {}
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)


def by_study(
    rows: list[Row], named: list[int], others: list[int], items: Sequence[Hashable]
) -> Groups:
    """Group rows so that no study has one of its `items` twice.

    The columns in `named` have a study's heading. Without any, one of the `others` may do.
    """

    def separates(keys: list[str]) -> bool:
        return len(set(zip(keys, items, strict=True))) == len(rows)

    if named:
        options = [filled_down(rows, named[:count]) for count in range(1, len(named[:4]) + 1)]
        keys = next(filter(separates, options), options[0])
    elif len(set(items)) == len(rows):
        return {None: rows}
    else:
        columns = [filled_down(rows, [c]) for c in others]
        fitting = [keys for keys in columns if len(set(keys)) < len(rows) and separates(keys)]
        if len(set(map(_numbered_groups, fitting))) != 1:
            return {None: rows}  # The repeated item is reported where it is read.
        keys = fitting[0]
    groups: Groups = defaultdict(list)
    for key, row in zip(keys, rows, strict=True):
        groups[key].append(row)
    return groups


def size_of(name: str | None, places: list[tuple[Row, int]], decimal_mark: str) -> float:
    """The sample size in these cells; NaN if they give none."""
    sizes = set()
    for row, column in {row.cells[column]: (row, column) for row, column in places}.values():
        if cell(row.cells[column]).kind is not Kind.BLANK:
            sizes.add(size := sample_size(row.cells[column], decimal_mark))
            if not size >= 2:
                raise ValueError(
                    f"source has {row.place(column)} as a sample size. Write a count, or nothing."
                )
    if len(sizes) > 1:
        warnings.warn(
            f"source gives study {name!r} sample sizes from {min(sizes):g} to {max(sizes):g}. "
            "Its coordinate n is the smallest; assign another if that is too cautious.",
            stacklevel=2,
        )
    return min(sizes, default=math.nan)


def decimal_mark_of(rows: list[Row]) -> str:
    texts = (text for row in rows[:200] for text in row.cells if abs(cell(text).value) < 1)
    return "," if any("," in text and "." not in text for text in texts) else "."
