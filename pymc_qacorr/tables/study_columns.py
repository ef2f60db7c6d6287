"""The columns that say which study a row belongs to, how large it is, and what else it is like."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables.cells import Kind, Place, Row, Typed, cell, is_number, sample_size
from pymc_qacorr.tables.questions import Question, as_missing, remark
from pymc_qacorr.tables.vocabulary import MISSING_CODES, REGIONS, folded

Groups = dict[str | None, list[Row]]


def filled_down(rows: list[Row], columns: Sequence[int]) -> list[str]:
    """Each row's study. A blank continues the one above, as a merged cell does."""
    current, keys = [""] * len(columns), []
    for row in rows:
        current = [row.cells[c] or above for c, above in zip(columns, current, strict=True)]
        keys.append(", ".join(current))
    return in_first_spelling(keys)


def in_first_spelling(texts: Iterable[str]) -> list[str]:
    spellings: dict[str, str] = {}
    return [spellings.setdefault(folded(x), x) for x in texts]


def by_study(
    rows: list[Row], named: list[int], others: list[int], items: Sequence[Hashable], least: int = 1
) -> Groups:
    """The rows by study, so that none has an item twice. At least `least` of `named` count."""

    def separates(keys: list[str]) -> bool:
        return len(set(zip(keys, items, strict=True))) == len(rows)

    options = [filled_down(rows, named[:count]) for count in range(least, len(named) + 1)]
    if not named:
        columns = [filled_down(rows, [c]) for c in others if len(set(items)) < len(rows)]
        options = [keys for keys in columns if len(set(keys)) < len(rows) and separates(keys)]
        if len({tuple(pd.factorize(np.array(keys))[0]) for keys in options}) != 1:
            return {None: rows}  # A repeated item is reported where it is read.
    groups: Groups = defaultdict(list)
    chosen = next((keys for keys in options if separates(keys)), options[0])
    for key, row in zip(chosen, rows, strict=True):
        groups[key].append(row)
    return groups


def size_of(name: str | None, places: Iterable[Place], decimal_mark: str) -> float:
    """The sample size in these cells; NaN if they give none."""
    sizes = {sample_size(x.text, decimal_mark): x for x in places if x.kind is not Kind.BLANK}
    for place in (place for size, place in sizes.items() if not size >= 2):
        cause = f"source has {place} as a sample size. Write a count, or nothing."
        raise Question(cause, *as_missing(place))
    if len(sizes) > 1:
        cause = f"source gives study {name!r} sample sizes from {min(sizes):g} to {max(sizes):g}."
        remark(f"{cause} Its n is the smallest. If they are two samples, give each its own name.")
    return min(sizes, default=math.nan)


def decimal_mark_of(rows: list[Row]) -> str:
    texts = (x for row in rows[:200] for x in row.cells if abs(cell(x).value) < 1)
    return "," if sum(("," in x) - ("." in x) for x in texts if type(x) is str) > 0 else "."


def _entries(rows: list[Row], column: int, is_literal: bool) -> list[str]:
    """A column's different entries. "None" and stars count, and NA if words are literal."""

    def is_answer(text: str) -> bool:
        is_word = folded(text) == "none" or "*" in text or (is_literal and text.isalpha())
        return cell(text).kind is not Kind.BLANK or (is_word and not isinstance(text, Typed))

    texts = filter(is_answer, (row.cells[column] for row in rows))
    return list({cell(x).value if is_number(x) else folded(x): x for x in texts}.values())


def constant_columns(
    header: Row, groups: Groups, spare: list[int], named: list[int], wanted: Sequence[int] = ()
) -> dict[str | None, dict[str, str]]:
    """Each study's constant cells by heading. Papers with several studies give ``cluster``."""
    every = sorted(row for rows in groups.values() for row in rows)
    paper_of = dict(zip((row.line for row in every), filled_down(every, named[:1]), strict=True))
    papers = [paper_of[rows[0].line] for rows in groups.values()]
    columns = {"cluster": papers} if named and len(set(papers)) < len(papers) else {}
    for c in (c for c in spare if (header.cells[c] or c in wanted) and len(groups) > 1):
        heading = header.cells[c] or f"column {c + 1}"
        is_literal = c in wanted or any(row.cells[c] in REGIONS for row in every)
        found = {name: _entries(rows, c, is_literal) for name, rows in groups.items()}
        mixed = [repr(name) for name, entries in found.items() if len(entries) > 1]
        texts = [entries[0] if entries else "" for entries in found.values()]
        if mixed and (c in wanted or 2 * len(mixed) < sum(len(x) > 1 for x in groups.values())):
            cause = f"source's column {heading!r} varies within study {listing(mixed)}"
            remark(f"{cause}, so it was left out. For a coordinate, give each study one value.")
        if codes := sorted({x for x in texts if cell(x).value in MISSING_CODES}):
            remark(f"source has {codes} under {heading!r}, taken as values.", {"missing": codes})
        is_key = c in named[:1] and (texts == list(groups) or folded(heading) == "study")
        if not mixed and any(texts) and not is_key:
            is_taken = heading in (*columns, "study", "row", "column", "n")
            columns[f"{heading} (column {c + 1})" if is_taken else heading] = texts
    return {name: {x: own[k] for x, own in columns.items()} for k, name in enumerate(groups)}


def as_values(texts: list[str], decimal_mark: str) -> NDArray:
    """Numbers with NaN for a gap; or text with "", each in its first spelling."""
    kinds = {cell(x).kind for x in texts} - {Kind.BLANK}
    if not kinds or kinds - {Kind.INTEGER, Kind.FRACTION}:
        return np.array([str(x) for x in in_first_spelling(texts)], dtype=object)
    return whole(np.array([sample_size(x, decimal_mark) for x in texts]))


def whole(numbers: NDArray) -> NDArray:
    is_whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**53
    return numbers.astype(int) if is_whole else numbers
