"""The rows of the file that a data frame was read from, as far as they can be recovered."""

import re
from typing import Any

import pandas as pd

from pymc_qacorr.inputs.labels import is_numbering
from pymc_qacorr.tables.cells import Kind, Row, cell
from pymc_qacorr.tables.delimited import split_text
from pymc_qacorr.tables.limits import MOST_CELLS, check_size

_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?|__UNNAMED__\d+|_duplicated_\d+")
_RENAMED_COPY = re.compile(r"(.+)(?:\.\d+|_duplicated_\d+)")
_WAY_OUT = "Pass the file's path as source instead."


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or pd.isna(value) is True:
        return ""
    return str(value).removesuffix(".0")


def _heading(names: list[str]) -> list[str]:
    """Undo what libraries do to blank and repeated column names."""
    cells, seen = [], set()
    for name in names:
        copy = _RENAMED_COPY.fullmatch(name)
        if copy and copy[1] in seen:
            if cell(name).kind is Kind.TEXT:
                name = copy[1]
            elif copy[1] == "0":
                raise ValueError(
                    f"source has a column named {name!r}, which may be a correlation or a second "
                    f"0 that was renamed. {_WAY_OUT}"
                )
        seen.add(name)
        cells.append("" if _UNNAMED.fullmatch(name) else name)
    return cells


def _is_symmetric(frame: pd.DataFrame) -> bool:
    return all(map(pd.api.types.is_float_dtype, frame.dtypes)) and frame.equals(frame.T)


def frame_rows(frame: pd.DataFrame) -> list[Row]:
    check_size(frame.size, MOST_CELLS, "cells")
    names = [as_text(name) for name in frame.columns.get_level_values(-1)]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    has_header = not is_numbering(tuple(frame.columns)) or not is_numbering(tuple(frame.index))
    # Integers that no column is named after only count the rows, perhaps after a filter.
    counts_rows = pd.api.types.is_integer_dtype(frame.index) and not (
        frame.index.name or (has_header and set(map(as_text, frame.index)) <= set(names))
    )
    levels = [] if counts_rows else range(frame.index.nlevels)
    index = [frame.index.get_level_values(level) for level in levels]
    header = [as_text(level.name) for level in index] + _heading(names)
    # Through NumPy, so that a float32 prints its own few digits.
    body = zip(
        *([as_text(x) for x in column.to_numpy()] for column in index + columns), strict=True
    )
    table = [header] * has_header + [list(cells) for cells in body]
    if not has_header and _is_symmetric(frame):  # Else an empty first row passes for a margin.
        for i, cells in enumerate(table):
            cells[i] = cells[i] or "NA"
    if len(names) == 1 and not index:
        return split_text("\n".join(cells[0] for cells in table))
    if len(names) == 1 and re.search(r"[;\t]|\S {2,}\S", names[0]):
        raise ValueError(
            f"source was split at commas, but its header {names[0]!r} has another separator, so "
            f"digits may be lost. {_WAY_OUT}"
        )
    return [Row(line, cells) for line, cells in enumerate(table, 1)]
