"""The long format: a row for each pair of variables."""

import re
from itertools import combinations

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number
from pymc_qacorr.tables.entries import Places, Study
from pymc_qacorr.tables.leftovers import warn_of_numbers
from pymc_qacorr.tables.studies import by_study, decimal_mark_of, size_column, size_of
from pymc_qacorr.tables.vocabulary import folded, loose, means

_MOST_COLUMNS = 100
_SAMPLE_ROWS = 2000
_PAIR_NAMES = re.compile(
    r"([a-z]+)1 \1[2]|([a-z]*)x \2y|([a-z]*)i \3j|([a-z]+)a \4b|row col(umn)?|from to"
)


def _variable_columns(header: Row, rows: list[Row]) -> tuple[int, int] | None:
    """The two columns that name a pair: by their headings, or by the names that they share."""
    columns, sample = range(len(header.cells)), rows[:_SAMPLE_ROWS]
    texts = [{row.cells[c] for row in sample} - {""} for c in columns]
    candidates = [c for c in columns if texts[c] and not any(map(is_fraction, texts[c]))]
    names = {c: {folded(x) for x in texts[c] if cell(x).kind is Kind.TEXT} for c in candidates}
    pairs = list(combinations(candidates, 2))
    for a, b in pairs:
        if _PAIR_NAMES.fullmatch(f"{loose(header.cells[a])} {loose(header.cells[b])}"):
            return a, b
    is_named = {
        c: 2 * sum(cell(row.cells[c]).kind is Kind.TEXT for row in sample) > len(sample)
        for c in candidates
    }
    pairs = [(a, b) for a, b in pairs if is_named[a] and is_named[b]]
    distinct = [(a, b) for a, b in pairs if any(row.cells[a] != row.cells[b] for row in sample)]
    shared = {(a, b): len(names[a] & names[b]) for a, b in distinct}
    best = max(shared, key=shared.__getitem__, default=None)
    return best if best and shared[best] else None


def _value_column(header: Row, rows: list[Row], spare: list[int]) -> int:
    for pattern in (vocabulary.CORRELATION, vocabulary.VALUE):
        if found := [c for c in spare if means(pattern, header.cells[c])]:
            break
    else:
        found = [
            c
            for c in spare
            if any(is_fraction(row.cells[c]) for row in rows)
            and not any(abs(cell(row.cells[c]).value) > 1 for row in rows)
            and not means(vocabulary.UNCERTAINTY, header.cells[c])
        ]
    if len(found) != 1:
        names = [header.cells[c] for c in found or spare]
        raise ValueError(
            f"source has a row per pair, but any of the columns {names} may hold the correlations. "
            "Name that one alone 'r'; turn Fisher's z back with tanh first."
        )
    return found[0]


def _places(
    rows: list[Row], pairs: list[tuple[int, int]], column: int, labels: list[str]
) -> Places:
    places: Places = {}
    for row, pair in zip(rows, pairs, strict=True):
        earlier, _ = places.setdefault(pair, (row, column))
        if earlier is not row and cell(earlier.cells[column]) != cell(row.cells[column]):
            raise ValueError(
                f"source has {earlier.place(column)} and {row.place(column)} for the pair "
                f"({labels[pair[0]]}, {labels[pair[1]]}). Tell them apart in a column named "
                "'study', or remove one."
            )
    return places


def long_studies(table: list[Row]) -> list[Study] | None:
    """None if the table is not in long format."""
    rows = [row for row in table if sum(map(bool, row.cells)) > 1]
    rows = [
        row
        for row in rows
        if not vocabulary.NOTE.match(row.cells[0]) or any(map(is_number, row.cells))
    ]
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    if not rows or len(rows[0].cells) > _MOST_COLUMNS:
        return None
    # pandas names the column of a stacked matrix 0.
    first += first == 0 and not any(map(is_fraction, rows[0].cells)) and rows[0].cells[-1] == "0"
    above = [row for row in rows[:first] if sum(map(bool, row.cells)) > 2 or row.cells[-1] == "0"]
    header = above[0] if above else Row(0, [""] * len(rows[0].cells))
    rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    if (named := _variable_columns(header, rows)) is None:
        return None
    rows = [
        row for row in rows if any(row.cells[c] for c in named) or any(map(is_fraction, row.cells))
    ]
    lines = {row.line for row in rows}
    strays = (row for row in table if row.line > header.line and row.line not in lines)
    warn_of_numbers([(x, c) for x in strays for c, text in enumerate(x.cells) if is_fraction(text)])
    spellings: dict[str, str] = {}
    for row in rows:
        for c in named:
            if not row.cells[c]:
                raise ValueError(
                    f"source names no variable in line {row.line}, column {c + 1}. Fill it in; "
                    "for a variable called NA, pass the path and not a data frame."
                )
            spellings.setdefault(folded(row.cells[c]), row.cells[c])
    labels, index = list(spellings.values()), {name: i for i, name in enumerate(spellings)}

    def pairs_of(some: list[Row]) -> list[tuple[int, int]]:
        return [(index[folded(r.cells[named[0]])], index[folded(r.cells[named[1]])]) for r in some]

    spare = [c for c in range(len(header.cells)) if c not in named]
    spare.remove(value := _value_column(header, rows, spare))
    groups, size = by_study(header, rows, spare, pairs_of(rows)), size_column(header, spare)
    mark = decimal_mark_of(rows)
    return [
        Study(
            name,
            labels,
            _places(group, pairs_of(group), value, labels),
            size_of(
                name, [(row, size) for row in group if size is not None and len(groups) > 1], mark
            ),
        )
        for name, group in groups.items()
    ]
