"""The rows of an xlsx workbook."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pymc_qacorr.tables.cells import Row, is_fraction
from pymc_qacorr.tables.frame_rows import as_text
from pymc_qacorr.tables.limits import MOST_BYTES, MOST_CELLS, check_size

WAY_OUT = "Save the table as CSV or xlsx, or paste it as text."
#: What zipfile, the XML parsers (a SyntaxError) and openpyxl raise on a broken file.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, OSError, LookupError, TypeError,
    ValueError,
)  # fmt: skip


class _Sheet(NamedTuple):
    rows: list[Row]
    #: The cells whose formula has no stored result.
    uncalculated: list[str]


@contextmanager
def _refusing(fault: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"source {fault} ({error}). {WAY_OUT}") from None


def _cells(values: Any, formulas: Any) -> Iterator[list[tuple[Any, Any]]]:
    """Each row's cells, with their stored results and as they were typed."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Formatting alone can make a sheet claim a million rows.
    with _refusing(f"has a damaged sheet {values.title!r}"):
        for stored, typed in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            yield list(zip(stored, typed, strict=True))


def _sheet(values: Any, formulas: Any) -> _Sheet:
    rows, results, count = [], {}, 0
    for line, cells in enumerate(_cells(values, formulas), 1):
        check_size(count := count + max(1, len(cells)), MOST_CELLS, "cells")
        rows.append(Row(line, [as_text(stored.value) for stored, _ in cells]))
        for stored, typed in cells:
            if typed.data_type == "f":  # One that gave empty text has the type of text.
                results[typed.coordinate] = stored.value if stored.data_type == "n" else ""
    # Some libraries store a zero for every formula.
    are_placeholders = set(results.values()) == {0}
    return _Sheet(rows, [at for at, x in results.items() if x is None or are_placeholders])


def workbook_sheets(data: bytes) -> dict[str, list[Row]]:
    """The one sheet with decimals; or if several have them, all that are not empty."""
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("xlsx files need the excel extra: pip install openpyxl.") from error
    fault = "is a zip file but no xlsx workbook, or a damaged one"
    with _refusing(fault):
        packed = zipfile.ZipFile(io.BytesIO(data)).infolist()
    check_size(sum(member.file_size for member in packed), 4 * MOST_BYTES, "bytes unpacked")
    with _refusing(fault):
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results).worksheets
            for results in (True, False)
        ]
    sheets = {values.title: _sheet(values, typed) for values, typed in zip(*books, strict=True)}
    if not sheets:
        raise ValueError(f"source {fault}: it has no sheet. {WAY_OUT}")
    filled = [name for name, sheet in sheets.items() if any(map(_has_fraction, sheet.rows))]
    if len(filled) > 1:
        filled = [
            name for name, x in sheets.items() if any("".join(y.cells).strip() for y in x.rows)
        ]
    for name in filled or sheets:
        if cells := sheets[name].uncalculated:
            raise ValueError(
                f"source has a formula with no stored value in cell {cells[0]} of sheet {name!r}. "
                "Open the file in a spreadsheet program and save it, or type the values in."
            )
    longest = max(sheets, key=lambda name: len(sheets[name].rows))
    return {name: sheets[name].rows for name in filled or [longest]}


def _has_fraction(row: Row) -> bool:
    return any(map(is_fraction, row.cells))
