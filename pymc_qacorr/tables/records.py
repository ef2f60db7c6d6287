"""A table as records under one header, with the roles that its columns were given."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number
from pymc_qacorr.tables.questions import Statement
from pymc_qacorr.tables.statement import column_of, headings_in, named_header
from pymc_qacorr.tables.vocabulary import NOTE, folded, means

_MOST_COLUMNS, SAMPLE_ROWS = 2000, 2000


class Records(NamedTuple):
    header: Row
    rows: list[Row]
    #: The columns of each role that is settled. It may be settled that there are none.
    roles: dict[str, list[int]]
    #: The two variables of a heading or a cell, where they are given.
    halves: Mapping[str, tuple[str, str]] = {}

    def stating(self, stated: Statement) -> "Records":
        given = headings_in(stated).items()
        roles = {role: [column_of(self.header, x) for x in names] for role, names in given}
        pairs = stated["pairs"] if isinstance(stated.get("pairs"), Mapping) else {}
        names = list(map(self.name, roles.get("pairs", ()))) or map(str, pairs)
        halves = {x: (str(a), str(b)) for x, (a, b) in zip(names, pairs.values(), strict=False)}
        return self._replace(roles=self.roles | roles, halves=halves)

    def name(self, column: int) -> str:
        """What `columns=` would call it."""
        is_unique = self.header.cells.count(heading := self.header.cells[column]) == 1
        return heading if heading and is_unique else f"column {column + 1}"

    def given(self, *roles: str) -> list[int]:
        return [c for role in roles for c in self.roles.get(role, ())]

    @property
    def naming(self) -> list[int]:
        return self.given("var1", "var2", "pair")

    @property
    def values(self) -> list[int]:
        return self.given("pairs") or self.given("r")

    @property
    def columns(self) -> list[int]:
        """Those whose role is left to find."""
        named = set(self.given(*self.roles))
        return [c for c in range(len(self.header.cells)) if c not in named]

    def count(self, *columns: int) -> int:
        """How many rows differ in their study, their n or these columns."""
        keys = [*self.studies, *self.sizes, *columns]
        return len({tuple(row.cells[c] for c in keys) for row in self.rows})

    def texts(self, column: int) -> list[str]:
        """The filled cells of the first rows."""
        cells = (row.cells[column] for row in self.rows[:SAMPLE_ROWS])
        return [text for text in cells if cell(text).kind is not Kind.BLANK]

    def headed(self, role: str, *patterns: re.Pattern[str]) -> list[int]:
        """The columns that have this role, or if that is not settled those with such a heading."""
        if role in self.roles:
            return self.roles[role]
        return [c for x in patterns for c in self.columns if means(x, self.header.cells[c])]

    @property
    def studies(self) -> list[int]:
        named = self.headed("study", vocabulary.STUDY, vocabulary.SAMPLE)
        return [c for c in named if any(row.cells[c] for row in self.rows)]

    @property
    def sizes(self) -> list[int]:
        """The one column of sample sizes, if there is one."""
        return self.headed("n", vocabulary.SIZE)[:1]

    @property
    def may_be_correlations(self) -> list[int]:
        """A stray value must not turn a pair into a moderator: it is refused when it is read."""
        texts = {c: self.texts(c) for c in self.columns if any(map(is_fraction, self.texts(c)))}
        return [c for c, x in texts.items() if 2 * sum(abs(cell(y).value) < 1 for y in x) >= len(x)]

    @property
    def describes_studies(self) -> bool:
        """Whether a column names studies or holds their sizes. N may also be a trait."""
        is_stated = bool(self.roles.keys() & {"study", "n", "r"})
        has_sizes = any(cell(x).value > 1 for c in self.sizes for x in self.texts(c))
        return is_stated or bool(self.studies) or has_sizes

    @property
    def repeats_headings(self) -> bool:
        """Whether rows go by the headings of columns of numbers, as in a matrix."""
        texts = {c: self.texts(c) for c in range(len(self.header.cells))}
        words = {x for own in texts.values() for x in own if not is_number(x)}
        labels = {folded(vocabulary.numbered(word)[1]) for word in words}
        numeric = (c for c, own in texts.items() if any(map(is_fraction, own)))
        return any(folded(self.header.cells[c]) in labels - {""} for c in numeric)


def _header(rows: list[Row]) -> Row:
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    # pandas names the column of a stacked matrix 0.
    first += first == 0 and not any(map(is_fraction, rows[0].cells)) and rows[0].cells[-1] == "0"
    keys = (vocabulary.STUDY, vocabulary.SIZE, vocabulary.CORRELATION)
    above = [row for row in rows[:first] if sum(map(bool, row.cells)) > 2 or row.cells[-1] == "0"]
    known = [row for row in rows[:first] if sum(means(k, x) for k in keys for x in row.cells) > 1]
    known.sort(key=lambda row: not row.merged)  # Of a header in two rows, the lower one.
    return next(iter(known + above), Row(0, [""] * len(rows[0].cells)))


def _closed_up(rows: list[Row]) -> list[Row]:
    """Tabs that only line the columns up leave each row all its cells, but in other places."""
    places = [[c for c, text in enumerate(row.cells) if text] for row in rows]
    has_spacers = bool(places[0]) and not all(rows[0].cells[places[0][0] : places[0][-1]])
    if has_spacers and len(set(map(len, places))) == 1 and sum(x != places[0] for x in places) > 1:
        return [Row(row.line, list(filter(None, row.cells))) for row in rows]
    return rows


def records_of(table: list[Row], stated: Statement) -> Records:
    """Without titles and notes."""
    rows = [x.having(x.merged) for x in table if sum(map(bool, x.cells)) + len(x.merged) > 1]
    rows = [x for x in rows if not NOTE.match(x.cells[0]) or any(map(is_number, x.cells))]
    if not rows or len(rows[0].cells) > _MOST_COLUMNS:
        return Records(Row(0, []), [], {})
    header = named_header(rows, stated) or _header(rows)
    rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    header, *rows = _closed_up([header, *rows])
    return Records(header, rows, {}).stating(stated)
