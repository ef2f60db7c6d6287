"""The rows of an xlsx workbook."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables.cells import Row, has_fractions, is_number, tidy
from pymc_qacorr.tables.frame_rows import cell_text
from pymc_qacorr.tables.questions import MOST_BYTES, MOST_CELLS, Statement, check_size, remark
from pymc_qacorr.tables.records import listed

SAVE_AGAIN = "Save the table as CSV or xlsx, or paste it as text."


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
        raise ValueError(f"source {fault}. {SAVE_AGAIN}") from None


def _text(value: object) -> str:
    """A cell's text, without a footnote's raised mark on a number. Rich text is a list of runs."""
    if not isinstance(value, list):
        return cell_text(value)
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


def workbook_sheets(data: bytes) -> dict[str, Sheet]:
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
