"""A table as records under one header, with the roles that `columns=` gives its columns."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pandas.api.types import is_list_like

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number, sample_size
from pymc_qacorr.tables.questions import Statement
from pymc_qacorr.tables.vocabulary import NOTE, UNCERTAINTY, folded, means

#: The entries that name pairs, those that name any columns, and those that may be lists.
NAMING = ("var1", "var2", "pair", "pairs")
_ROLES = ("study", "n", "r", *NAMING, "keep", "leave_out")
_LISTS = ("study", "pairs", "keep", "leave_out", "missing", "sheet")
_ENTRIES = [*_ROLES, "missing", "sheet", "index"]
_MOST_COLUMNS, SAMPLE_ROWS = 2000, 2000


def listed(value: Any) -> list[str]:
    return [] if value is None else list(map(str, value if is_list_like(value) else [value]))


def headings_in(stated: Statement) -> dict[str, list[str]]:
    """The stated headings by role. Beside "pair", the keys of "pairs" are that column's cells."""
    roles = [x for x in _ROLES if x in stated and (x != "pairs" or stated.get("pair") is None)]
    return {role: listed(stated[role]) for role in roles}


def every_heading(stated: Statement) -> list[str]:
    return [name for names in headings_in(stated).values() for name in names]


def checked(columns: object) -> Statement:
    if not isinstance(columns, Mapping) or not set(columns) <= set(_ENTRIES):
        raise ValueError(f"columns must be a dict with some of {_ENTRIES}, but is {columns!r}.")
    lists = {x: listed(y) for x, y in columns.items() if x in _LISTS and not isinstance(y, Mapping)}
    stated: Statement = dict(columns) | lists
    naming = [role for role in NAMING if headings_in(stated).get(role)]
    halves = stated["pairs"].values() if isinstance(stated.get("pairs"), Mapping) else ()
    if naming not in ([], ["var1", "var2"], ["pair"], ["pairs"]):
        fault = 'must name the variables in one way: by "var1" and "var2", "pair", or "pairs"'
    elif any(len(set(listed(x))) != 2 for x in halves):
        fault = 'must give each of "pairs" its two variables, as in {"r1": ("tide", "wind")}'
    elif any(is_list_like(y) for x, y in stated.items() if x not in _LISTS):
        fault = f"may have several values only for {_LISTS}"
    elif len(set(names := every_heading(stated))) < len(names):
        fault = "must not give one heading two roles"
    else:
        return stated
    raise ValueError(f"columns {fault}, but is {columns!r}.")


def column_of(header: Row, name: str) -> int:
    """The column with this heading, exactly or in another case, or at a place like "column 3"."""
    found = [c for c, text in enumerate(header.cells) if text == name]
    found = found or [c for c, x in enumerate(header.cells) if folded(x) == folded(name)]
    found = found or [c for c in range(len(header.cells)) if name == f"column {c + 1}"]
    if len(found) != 1:
        fault = f"source has {len(found) or 'no'} such headings in {header.cells}"
        raise ValueError(f'columns= has {name!r}, but {fault}. A place, as "column 3", serves too.')
    return found[0]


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
        """What `columns=` would call this column."""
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
        """The columns whose role is left to find."""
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
        """Columns of mostly small decimals. A stray value in one is refused when it is read."""
        texts = {c: self.texts(c) for c in self.columns if any(map(is_fraction, self.texts(c)))}
        return [c for c, x in texts.items() if 2 * sum(abs(cell(y).value) < 1 for y in x) >= len(x)]

    @property
    def effects(self) -> list[int]:
        """The columns that may be correlations, less p-values, variances and Fisher's z."""
        plain = (c for c in self.may_be_correlations if not means(UNCERTAINTY, self.name(c)))
        return [c for c in plain if not vocabulary.FISHER.search(self.name(c))]

    @property
    def may_be_sizes(self) -> list[int]:
        """Columns of whole numbers above 1, but for a stray one."""
        sizes = {c: [sample_size(x, "\0") for x in self.texts(c)] for c in self.columns}
        return [c for c, x in sizes.items() if 2 * sum(n > 1 and n % 1 == 0 for n in x) > len(x)]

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
        return any(folded(self.header.cells[c]) in labels - {"", "r"} for c in numeric)


def _header(rows: list[Row], stated: Statement) -> Row:
    """The row with most of the stated headings, or else with most of the usual ones."""
    stop = next((i for i, row in enumerate(rows) if any(map(is_fraction, row.cells))), len(rows))
    wanted = set(map(folded, every_heading(stated)))
    if any(counts := [len(wanted & set(map(folded, row.cells))) for row in rows[: stop + 1]]):
        return rows[counts.index(max(counts))]
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    first += first == 0 < stop and rows[0].cells[-1] == "0"  # pandas heads a stacked matrix 0.
    keys, width = (vocabulary.STUDY, vocabulary.SIZE, vocabulary.CORRELATION), len(rows[0].cells)
    known = {x.line: min(2, sum(means(k, y) for k in keys for y in x.cells)) for x in rows[:first]}
    above = [x for x in rows[:first] if sum(map(bool, x.cells)) + known[x.line] > min(2, width - 2)]
    # Of a header in two rows, the lower one has the merged cells.
    return max(above, key=lambda x: (known[x.line], bool(x.merged)), default=Row(0, [""] * width))


def _closed_up(rows: list[Row]) -> list[Row]:
    """Tabs that only line the columns up leave each row all its cells, but in other places."""
    places = [[c for c, text in enumerate(row.cells) if text] for row in rows]
    has_spacers = bool(places[0]) and not all(rows[0].cells[places[0][0] : places[0][-1]])
    if has_spacers and len(set(map(len, places))) == 1 and sum(x != places[0] for x in places) > 1:
        return [Row(row.line, list(filter(None, row.cells))) for row in rows]
    return rows


def records_of(table: list[Row], stated: Statement) -> Records:
    """The table as records, without its titles and notes."""
    rows = [x.having(x.merged) for x in table if sum(map(bool, x.cells)) + len(x.merged) > 1]
    rows = [x for x in rows if not NOTE.match(x.cells[0]) or any(map(is_number, x.cells))]
    if not rows or len(rows[0].cells) > _MOST_COLUMNS:
        return Records(Row(0, []), [], {})
    header = _header(rows, stated)
    rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    header, *rows = _closed_up([header, *rows])
    return Records(header, rows, {}).stating(stated)


def as_matrices(table: list[Row], records: Records) -> list[Row]:
    """The table with the usual headings over stated columns, and nothing left to leave out."""
    rivals = [c for c in records.may_be_sizes if means(vocabulary.SIZE, records.name(c))]
    usual = {c: f"other {records.name(c)}" for c in rivals if "n" in records.roles}
    usual |= dict.fromkeys(records.given("study"), "sample")
    usual |= {c: role for role in ("study", "n") for c in records.given(role)[:1]}
    blanks = dict.fromkeys(records.given("leave_out"), "")
    return [x.having(usual | blanks if x.cells == records.header.cells else blanks) for x in table]
