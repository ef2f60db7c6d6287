"""Columns that are constant within each study, as coordinates for moderators and clusters."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables.cells import Kind, Row, cell, is_number, sample_size
from pymc_qacorr.tables.study_keys import Groups, filled_down
from pymc_qacorr.tables.vocabulary import folded

_DIMS = ("study", "row", "column", "n")


def _is_missing(text: str) -> bool:
    """As a category, "none" is an answer."""
    return cell(text).kind is Kind.BLANK and folded(text) != "none"


def _entries(rows: list[Row], column: int) -> list[str]:
    """The different ones. A blank continues the cell above, as a merged cell does."""
    texts = (row.cells[column] for row in rows if not _is_missing(row.cells[column]))
    return list({cell(x).value if is_number(x) else folded(x): x for x in texts}.values())


def _papers(groups: Groups, named: Sequence[int]) -> list[str]:
    """For each study its entry in the first column that names it."""
    rows = sorted((row for group in groups.values() for row in group), key=lambda row: row.line)
    paper_of = dict(zip((row.line for row in rows), filled_down(rows, named[:1]), strict=True))
    return [paper_of[group[0].line] for group in groups.values()]


def constant_columns(
    header: Row, groups: Groups, spare: Sequence[int], named: Sequence[int]
) -> dict[str | None, dict[str, str]]:
    """For each study their texts by heading. Papers with several studies give ``cluster``."""
    columns, papers = {}, _papers(groups, named)
    if named and len(set(papers)) < len(papers):
        columns["cluster"] = papers
    for c in (c for c in spare if header.cells[c] and len(groups) > 1):
        heading, found = header.cells[c], {x: _entries(rows, c) for x, rows in groups.items()}
        mixed = [repr(name) for name, entries in found.items() if len(entries) > 1]
        texts = [entries[0] if entries else "" for entries in found.values()]
        if mixed and 2 * len(mixed) < sum(len(rows) > 1 for rows in groups.values()):
            warn(
                f"source's column {heading!r} varies within study {listing(mixed)}, "
                "so it was left out. For a coordinate, give each study one value there."
            )
        is_key = c in named[:1] and (texts == list(groups) or folded(heading) == "study")
        if not mixed and any(texts) and not is_key:
            is_taken = heading in columns or heading in _DIMS
            columns[f"{heading} (column {c + 1})" if is_taken else heading] = texts
    return {name: {x: own[k] for x, own in columns.items()} for k, name in enumerate(groups)}


def as_values(texts: list[str], decimal_mark: str) -> NDArray:
    """Numbers with NaN for a gap; or text with "", each in its first spelling."""
    numbers = np.array([sample_size(x, decimal_mark) if is_number(x) else np.nan for x in texts])
    if all(is_number(x) or cell(x).kind is Kind.BLANK for x in texts) and any(
        map(is_number, texts)
    ):
        is_whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**53
        return numbers.astype(int) if is_whole else numbers
    spellings: dict[str, str] = {}
    return np.array([spellings.setdefault(folded(x), x) for x in texts], dtype=object)
