"""A table as records under one header, and the columns that `columns=` names."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number
from pymc_qacorr.tables.pair_headings import Pair
from pymc_qacorr.tables.vocabulary import folded, means

ROLES = ("study", "n", "r", "var1", "var2", "pair", "pairs")
_MOST_COLUMNS = 2000
_SAMPLE_ROWS = 2000


class Records(NamedTuple):
    header: Row
    rows: list[Row]
    #: For each role that the user has named its column, or None for "there is none".
    roles: dict[str, int | None]
    #: The columns that the user has named as pairs, with their variables if given.
    pairs: dict[int, Pair | None]

    @property
    def columns(self) -> list[int]:
        """Those whose role is left to find."""
        named = {*self.roles.values(), *self.pairs}
        return [c for c in range(len(self.header.cells)) if c not in named]

    def texts(self, column: int) -> list[str]:
        """The filled cells of the first rows."""
        cells = (row.cells[column] for row in self.rows[:_SAMPLE_ROWS])
        return [text for text in cells if cell(text).kind is not Kind.BLANK]

    def headed(self, role: str, *patterns: re.Pattern[str]) -> list[int]:
        """The column that the user has named, or else those with such a heading."""
        if role in self.roles:
            return [c for c in [self.roles[role]] if c is not None]
        return [c for x in patterns for c in self.columns if means(x, self.header.cells[c])]

    @property
    def studies(self) -> list[int]:
        named = self.headed("study", vocabulary.STUDY, vocabulary.SAMPLE)
        return [c for c in named if any(row.cells[c] for row in self.rows)]

    @property
    def size(self) -> int | None:
        return next(iter(self.headed("n", vocabulary.SIZE)), None)

    @property
    def describes_studies(self) -> bool:
        """Whether a column names studies or holds their sizes. N may also be a trait."""
        sizes = [] if self.size is None else self.texts(self.size)
        return bool(self.roles or self.studies) or any(cell(x).value > 1 for x in sizes)

    @property
    def repeats_headings(self) -> bool:
        """Whether rows go by the headings of columns of numbers, as in a matrix."""
        texts = {c: self.texts(c) for c in range(len(self.header.cells))}
        words = {x for own in texts.values() for x in own if not is_number(x)}
        labels = {folded(vocabulary.numbered(word)[1]) for word in words}
        numeric = (c for c, own in texts.items() if any(map(is_fraction, own)))
        return any(folded(self.header.cells[c]) in labels - {""} for c in numeric)


def named_headings(columns: Any) -> list[str]:
    """The headings in `columns`, which is checked here."""
    if columns is None:
        return []
    if not isinstance(columns, Mapping) or not set(columns) <= set(ROLES):
        raise ValueError(
            f"columns must give a heading for some of {list(ROLES)}, as in "
            f'{{"r": "effect", "n": "size"}}, but is {columns!r}.'
        )
    ways = [{"var1", "var2"}, {"pair"}, {"pairs"}]
    given = {role for role in set().union(*ways) if columns.get(role) is not None}
    if given and given not in ways:
        raise ValueError(
            f'columns has {sorted(given)}. Name the variables in one way: by "var1" and "var2", by '
            '"pair", or by "pairs".'
        )
    pairs = columns.get("pairs") or ()
    halves = pairs.values() if isinstance(pairs, Mapping) else ()
    if isinstance(pairs, str) or any(isinstance(x, str) or len(set(x)) != 2 for x in halves):
        raise ValueError(
            'columns["pairs"] must list headings, or give each its two variables, as in '
            f'{{"r1": ("tide", "wind")}}, but is {pairs!r}.'
        )
    names = [str(x) for role, x in columns.items() if role != "pairs" and x is not None]
    names += map(str, pairs)
    if len(set(names)) < len(names):
        raise ValueError(f"columns gives one heading two roles: {columns!r}. Give each its own.")
    return names


def _column(header: Row, name: Any) -> int:
    """By its exact heading, or else without regard to case."""
    found = [c for c, text in enumerate(header.cells) if text == str(name)]
    found = found or [c for c, x in enumerate(header.cells) if folded(x) == folded(str(name))]
    if len(found) != 1:
        raise ValueError(
            f"columns names {name!r}, but source has {len(found) or 'no'} such headings in "
            f"{header.cells}. Name a heading that it has once."
        )
    return found[0]


def _header(rows: list[Row], names: list[str]) -> Row:
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    if names:
        wanted = set(map(folded, names))
        return max(rows[: first + 1], key=lambda row: len(wanted & set(map(folded, row.cells))))
    # pandas names the column of a stacked matrix 0.
    first += first == 0 and not any(map(is_fraction, rows[0].cells)) and rows[0].cells[-1] == "0"
    keys = (vocabulary.STUDY, vocabulary.SIZE, vocabulary.CORRELATION)
    above = [row for row in rows[:first] if sum(map(bool, row.cells)) > 2 or row.cells[-1] == "0"]
    known = [row for row in rows[:first] if sum(means(k, x) for k in keys for x in row.cells) > 1]
    return next(iter(known + above), Row(0, [""] * len(rows[0].cells)))


def records_of(table: list[Row], columns: Any) -> Records | None:
    """Without titles and notes. None if nothing is left."""
    rows = [row for row in table if sum(map(bool, row.cells)) > 1]
    rows = [
        x for x in rows if not vocabulary.NOTE.match(x.cells[0]) or any(map(is_number, x.cells))
    ]
    if not rows or len(rows[0].cells) > _MOST_COLUMNS:
        return None
    header, given = _header(rows, named_headings(columns)), dict(columns or {})
    rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    listed = given.pop("pairs", None) or ()
    pairs: dict[int, Pair | None] = dict.fromkeys(_column(header, name) for name in listed)
    if isinstance(listed, Mapping):
        pairs = {c: (str(a), str(b)) for c, (a, b) in zip(pairs, listed.values(), strict=True)}
    roles = {role: None if x is None else _column(header, x) for role, x in given.items()}
    return Records(header, rows, roles, pairs)
