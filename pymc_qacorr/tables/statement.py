"""What `columns=` says: its check, and the parts that hold for any layout."""

from collections.abc import Mapping
from typing import Any

from pandas.api.types import is_list_like

from pymc_qacorr.tables.cells import Cell, Kind, Row, Typed, cell, is_fraction, is_number
from pymc_qacorr.tables.questions import Statement
from pymc_qacorr.tables.vocabulary import folded

#: The entries that name pairs, those that name any columns, and those that may be lists.
NAMING = ("var1", "var2", "pair", "pairs")
_ROLES = ("study", "n", "r", *NAMING, "keep", "leave_out")
_LISTS = ("study", "pairs", "keep", "leave_out", "missing", "sheet")
_ENTRIES = [*_ROLES, "missing", "sheet", "index"]


def listed(value: Any) -> list[str]:
    return [] if value is None else list(map(str, value if is_list_like(value) else [value]))


def headings_in(stated: Statement) -> dict[str, list[str]]:
    """By role. Beside "pair", the keys of "pairs" are that column's cells."""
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
    """By its exact heading, or else without regard to case, or else as in "column 3"."""
    found = [c for c, text in enumerate(header.cells) if text == name]
    found = found or [c for c, x in enumerate(header.cells) if folded(x) == folded(name)]
    found = found or [c for c in range(len(header.cells)) if name == f"column {c + 1}"]
    if len(found) != 1:
        fault = f"source has {len(found) or 'no'} such headings in {header.cells}"
        raise ValueError(f'columns= has {name!r}, but {fault}. A place, as "column 3", serves too.')
    return found[0]


def named_header(table: list[Row], stated: Statement) -> Row | None:
    """Of the rows down to the first correlation, the one with most of the stated headings."""
    stop = next((i for i, row in enumerate(table) if any(map(is_fraction, row.cells))), len(table))
    wanted = set(map(folded, every_heading(stated)))
    counts = [len(wanted & set(map(folded, row.cells))) for row in table[: stop + 1]]
    return table[counts.index(max(counts))] if any(counts) else None


def with_gaps(table: list[Row], stated: Statement) -> list[Row]:
    """The codes for a missing value keep their text, since a study may be called 99 too."""
    codes = {cell(x).value if is_number(x) else x for x in stated.get("missing", ())}
    if not codes:
        return table
    texts = (x for row in table for x in row.cells)
    gaps = {x: Typed(x, Cell(Kind.BLANK)) for x in texts if x in codes or cell(x).value in codes}
    return [row._replace(cells=[gaps.get(x, x) for x in row.cells]) for row in table]


def as_matrices(table: list[Row], stated: Statement) -> list[Row]:
    """With the usual headings over the columns of studies and sizes, and nothing to leave out."""
    header, roles = named_header(table, stated) or table[0], headings_in(stated)
    names = dict.fromkeys(roles.get("study", ()), "sample")
    names |= {x: role for role in ("study", "n") for x in roles.get(role, [])[:1]}
    usual = {column_of(header, x): role for x, role in names.items()}
    blanks = {column_of(header, x): "" for x in roles.get("leave_out", ())}
    return [row.having(usual | blanks if row.cells == header.cells else blanks) for row in table]
