"""The rows of the file that a data frame was read from, as far as they can be recovered."""

import re

import numpy as np
import pandas as pd

from pymc_qacorr.inputs.alignment import ROW_INDEX
from pymc_qacorr.inputs.labels import is_numbering
from pymc_qacorr.inputs.numbers import counting_of
from pymc_qacorr.tables.cells import Cell, Kind, Row, Typed, cell
from pymc_qacorr.tables.delimited import split_text
from pymc_qacorr.tables.questions import MOST_CELLS, check_size

_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?|__UNNAMED__\d+|_duplicated_\d+")
_RENAMED_COPY = re.compile(r"(.+)(?:\.\d+|_duplicated_\d+)")
_USE_PATH = "Pass the file's path as source instead."


def cell_text(value: object) -> str:
    if isinstance(value, str) or pd.isna(value) is True:
        return value if isinstance(value, str) else ""
    text = str(value).removesuffix(".0")
    if isinstance(value, float | np.floating) and np.isfinite(value):
        # A float32 stands for its own few digits.
        number = float(value) if isinstance(value, float) else float(text)
        return Typed(text, Cell(Kind.INTEGER if number.is_integer() else Kind.FRACTION, number))
    return text


def _heading(names: list[str]) -> list[str]:
    """Undo what libraries do to blank and repeated column names."""
    cells, seen = [], set()
    for name in names:
        copy = _RENAMED_COPY.fullmatch(name)
        if copy and copy[1] in seen and cell(name).kind is Kind.TEXT:
            name = copy[1]
        elif copy and copy[1] in seen and copy[1] == "0":
            raise ValueError(f"source's heading {name!r} may be a value or a second 0. {_USE_PATH}")
        seen.add(name)
        cells.append("" if _UNNAMED.fullmatch(name) else name)
    return cells


def frame_rows(frame: pd.DataFrame) -> list[Row]:
    check_size(frame.size, MOST_CELLS, "cells")
    names = [cell_text(name) for name in frame.columns.get_level_values(-1)]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    is_numbered = is_numbering(tuple(frame.index))
    has_header = not (is_numbered and is_numbering(tuple(frame.columns)))
    # Integers that no column is named after only count the rows, perhaps after a filter.
    is_named = frame.index.name or (has_header and set(map(cell_text, frame.index)) <= set(names))
    counts_rows = pd.api.types.is_integer_dtype(frame.index) and not is_named
    levels = [] if counts_rows else range(frame.index.nlevels)
    index = [frame.index.get_level_values(level) for level in levels]
    header = [cell_text(level.name) for level in index] + _heading(names)
    texts = (list(map(cell_text, column.to_numpy())) for column in index + columns)
    table = [header] * has_header + [list(cells) for cells in zip(*texts, strict=True)]
    are_floats = all(map(pd.api.types.is_float_dtype, frame.dtypes))
    if not has_header and are_floats and frame.equals(frame.T):  # An empty row is no margin.
        for i, cells in enumerate(table):
            cells[i] = cells[i] or "NA"
    if len(names) == 1 and not index:
        return split_text("\n".join(cells[0] for cells in table))
    if len(names) == 1 and re.search(r"[;\t]|\S {2,}\S", names[0]):
        cause = f"source was split at commas, but its header {names[0]!r} has another separator"
        raise ValueError(f"{cause}, so digits may be lost. {_USE_PATH}")
    rows = [Row(line, cells) for line, cells in enumerate(table, 1)]
    if counting_of(frame) == ROW_INDEX and frame.index.is_unique and not is_numbered:
        # Unnamed studies keep these numbers, by which the frame's columns are matched later.
        rows[1:] = [row._replace(name=str(x)) for row, x in zip(rows[1:], frame.index, strict=True)]
    return rows
