"""Which rows of a block hold correlations, and what they are called."""

from itertools import compress
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_number
from pymc_qacorr.tables.questions import remark_on_strays
from pymc_qacorr.tables.vocabulary import folded, loose, means, numbered


class Labelled(NamedTuple):
    label: str
    row: Row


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
    return [Labelled(" ".join(filter(None, row.cells[first:stop])), row) for row in rows]


def _stated_coefficients(rows: list[Labelled]) -> list[Labelled]:
    """In the output of SPSS and its like, the rows that say they are correlations."""
    kept, name = [], ""
    for label, row in rows:
        if vocabulary.COEFFICIENT.search(" " + label) and any(row.cells[1:]):
            own = vocabulary.COEFFICIENT.sub("", " " + label).strip()
            kept.append(Labelled(vocabulary.METHOD.sub("", own) or name, row))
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
            kept.append(Labelled(label, row))
        elif has_labels and numeric and not (kept and any(kept[-1].row.cells[start:])):
            cause = f"source has {row.place(numeric[0])} in a row without a label. Add that;"
            raise ValueError(f"{cause} for a variable called NA, pass the path, not a data frame.")
        elif not has_labels and not label:
            is_bracketed = numeric and not any(is_number(row.cells[c]) for c in numeric)
            has_words = any(cell(x).kind is Kind.TEXT and len(x) > 1 for x in row.cells)
            if not ((has_words and not numeric) or (is_bracketed and kept)):
                kept.append(Labelled(label, row))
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
            kept.append(Labelled(label, row))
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
