"""From a path, a file object, pasted text, a workbook or a data frame to rows of cells."""

import io
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import chardet
import numpy as np
import pandas as pd

from pymc_qacorr.inputs.alignment import ROW_INDEX
from pymc_qacorr.inputs.frames import as_pandas
from pymc_qacorr.inputs.labels import is_numbering, listing
from pymc_qacorr.inputs.numbers import counting_of
from pymc_qacorr.tables.cells import Cell, Kind, Row, Typed, cell, has_fractions, is_number, tidy
from pymc_qacorr.tables.questions import MOST_BYTES, MOST_CELLS, Statement, check_size, remark
from pymc_qacorr.tables.records import listed
from pymc_qacorr.tables.text import split_text

_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?|__UNNAMED__\d+|_duplicated_\d+")
_RENAMED_COPY = re.compile(r"(.+)(?:\.\d+|_duplicated_\d+)")
_USE_PATH = "Pass the file's path as source instead."
_SAVE_AGAIN = "Save the table as CSV or xlsx, or paste it as text."


def _as_text(value: object) -> str:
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


def _frame_rows(frame: pd.DataFrame) -> list[Row]:
    check_size(frame.size, MOST_CELLS, "cells")
    names = [_as_text(name) for name in frame.columns.get_level_values(-1)]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    is_numbered = is_numbering(tuple(frame.index))
    has_header = not (is_numbered and is_numbering(tuple(frame.columns)))
    # Integers that no column is named after only count the rows, perhaps after a filter.
    is_named = frame.index.name or (has_header and set(map(_as_text, frame.index)) <= set(names))
    counts_rows = pd.api.types.is_integer_dtype(frame.index) and not is_named
    levels = [] if counts_rows else range(frame.index.nlevels)
    index = [frame.index.get_level_values(level) for level in levels]
    header = [_as_text(level.name) for level in index] + _heading(names)
    texts = (list(map(_as_text, column.to_numpy())) for column in index + columns)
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


class Sheet(NamedTuple):
    rows: list[Row]
    is_hidden: bool = False
    hidden_lines: Sequence[str] = ()
    #: The cells whose formula has no stored result.
    uncalculated: Sequence[str] = ()


#: By title. A text or a frame is one sheet without a title.
Sheets = dict[str, Sheet]


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, the XML parsers and openpyxl raise eight kinds.
        fault = f"is a zip file but no xlsx workbook, or a damaged one ({error.__cause__ or error})"
        raise ValueError(f"source {fault}. {_SAVE_AGAIN}") from None


def _text(value: object) -> str:
    """A cell's text, without a footnote's raised mark on a number. Rich text is a list of runs."""
    if not isinstance(value, list):
        return _as_text(value)
    runs = (x for x in value if isinstance(x, str) or x.font.vertAlign != "superscript")
    plain = tidy("".join(map(str, runs)))
    return plain if is_number(plain) else str(value)


def _sheet(stored: Any, typed: Any, is_calculated: bool) -> Sheet:
    """A sheet's rows. `stored` has the results of its formulas, and `typed` the formulas."""
    texts: dict[int, dict[int, str]] = defaultdict(dict)
    merged: dict[int, dict[int, str]] = defaultdict(dict)
    typed.reset_dimensions()  # Formatting alone can make a sheet claim a million rows.
    filled = [x for row in typed.iter_rows() for x in row if x.value is not None]
    for own in filled:
        texts[own.row][own.column - 1] = _text(stored[own.coordinate].value)
    for area in stored.merged_cells.ranges:
        text = tidy(_text(stored.cell(area.min_row, area.min_col).value))
        for line in texts.keys() & range(area.min_row + 1, area.max_row + 1):
            merged[line][area.min_col - 1] = text
    hidden = [line for line in sorted(texts) if stored.row_dimensions[line].hidden]
    widths = {line: max(texts[line]) + 1 for line in sorted(texts.keys() - hidden)}
    check_size(sum(widths.values()), MOST_CELLS, "cells")
    rows = [
        Row(line, [texts[line].get(c, "") for c in range(width)], merged=merged[line])
        for line, width in widths.items()
    ]
    formulas = (stored[x.coordinate] for x in filled if x.data_type == "f")
    results = {x.coordinate: x.value for x in formulas if x.data_type == "n"}
    are_placeholders = set(results.values()) == {0} and not is_calculated
    uncalculated = [at for at, x in results.items() if x is None or are_placeholders]
    return Sheet(rows, stored.sheet_state != "visible", list(map(str, hidden)), uncalculated)


def _workbook_sheets(data: bytes) -> dict[str, Sheet]:
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise ImportError("xlsx files need the excel extra: pip install openpyxl.") from error
    with _refusing_damage():
        packed = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(x.file_size for x in packed.infolist()), 4 * MOST_BYTES, "bytes unpacked")
    with _refusing_damage():
        stored = load_workbook(io.BytesIO(data), data_only=True, rich_text=True).worksheets
        typed = load_workbook(io.BytesIO(data), read_only=True).worksheets
        # Libraries that store a zero for every formula ask the next program to calculate them.
        is_calculated = not re.search(b'fullCalcOnLoad="(1|true)', packed.read("xl/workbook.xml"))
    return {x.title: _sheet(x, y, is_calculated) for x, y in zip(stored, typed, strict=True)}


def chosen_sheets(sheets: dict[str, Sheet], stated: Statement) -> dict[str, list[Row]]:
    """The sheets that are named, or else the one with decimals, or all if several have them."""
    names, index = listed(stated.get("sheet")), listed(stated.get("index"))
    if unknown := [x for x in names + index if x not in sheets]:
        known = f"the sheets {list(sheets)}" if any(sheets) else "no sheets"
        raise ValueError(f"columns names the sheet {unknown[0]!r}, but source has {known}.")
    if not names:
        shown = [name for name, x in sheets.items() if x.rows and not x.is_hidden]
        filled = [name for name in shown if has_fractions(sheets[name].rows)]
        names = filled if len(filled) == 1 else shown
        if hidden := [name for name, x in sheets.items() if x.is_hidden and x.rows]:
            remark(f"source's hidden sheets {hidden} were left out.", {"sheet": names + hidden})
    for name in names + index:
        if cells := sheets[name].uncalculated:
            cause = f"source has a formula with no stored value in cell {cells[0]} of {name!r}."
            raise ValueError(f"{cause} Open the file in a spreadsheet program and save it.")
        if lines := sheets[name].hidden_lines:
            cause = f"source's sheet {name!r} has the hidden rows {listing(lines)}"
            remark(f"{cause}, which were left out. To read them, unhide them or clear the filter.")
    if not names or not all(sheets[name].rows for name in names + index):
        raise ValueError("source is empty. Pass a table of correlations.")
    return {name: sheets[name].rows for name in names + index}


def _content(source: object) -> str | bytes:
    if hasattr(source, "read"):
        try:
            return source.read(MOST_BYTES + 1)
        except UnicodeError as error:
            raise ValueError(f"source has the wrong encoding ({error}). Pass its path.") from None
    if isinstance(source, bytes) or (isinstance(source, str) and re.search("[\n\r]", source)):
        return source
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a path, a file, text or a data frame, not {type(source)}.")
    if not os.path.isfile(path := Path(source).expanduser()):
        advice = "Check the path; pasted text needs a line for each row."
        raise FileNotFoundError(f"source {str(source)[:200]!r} is not a file. {advice}")
    with path.open("rb") as file:
        return file.read(MOST_BYTES + 1)


def _decoded(data: bytes, stated: str | None) -> tuple[str, str | None]:
    """The text, and its encoding if that is a guess."""
    encoding = stated or chardet.detect(data, max_bytes=MOST_BYTES, compat_names=False)["encoding"]
    if encoding is None:
        cause = "source seems to be no text, but a file such as a PDF or an old Excel workbook."
        raise ValueError(f"{cause} {_SAVE_AGAIN} If it is text, pass encoding=.")
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        advice = 'Pass the one that it was saved in, as in encoding="cp1250", or save it as UTF-8.'
        raise ValueError(f"encoding={encoding!r} cannot read source ({error}). {advice}") from None
    if "\0" in text:
        raise ValueError(f"source has NUL bytes, so it is damaged or not {encoding}. {_SAVE_AGAIN}")
    return text, None if stated or encoding.startswith("utf") or data.isascii() else encoding


def _rectangle(rows: list[Row]) -> list[Row]:
    """Tidy cells in rows of one length, without the empty rows."""
    rows = [row._replace(cells=[x and tidy(x) for x in row.cells]) for row in rows]
    rows = [row for row in rows if any(row.cells)]
    width = max((c + 1 for row in rows for c, text in enumerate(row.cells) if text), default=0)
    check_size(len(rows) * width, MOST_CELLS, "cells")
    return [row._replace(cells=(row.cells + [""] * width)[:width]) for row in rows]


def load(source: object, headings: list[str], encoding: str | None) -> tuple[Sheets, str | None]:
    """The sheets by title, and the encoding if it was guessed. `headings` are the stated ones."""
    if (frame := as_pandas(source)) is not None:
        return {"": Sheet(_rectangle(_frame_rows(frame)))}, None
    content, guess = _content(source), None
    check_size(len(content), MOST_BYTES, "bytes")
    if isinstance(content, bytes):
        if content.startswith(b"PK\x03\x04"):
            sheets = _workbook_sheets(content).items()
            return {name: x._replace(rows=_rectangle(x.rows)) for name, x in sheets}, None
        content, guess = _decoded(content, encoding)
    return {"": Sheet(_rectangle(split_text(content, headings)))}, guess
