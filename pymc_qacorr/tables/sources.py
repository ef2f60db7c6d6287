"""From a path, a file object, pasted text or a data frame to rows of cells."""

import os
import re
from pathlib import Path

import chardet

from pymc_qacorr.inputs.frames import as_pandas
from pymc_qacorr.tables.cells import Row, tidy
from pymc_qacorr.tables.delimited import split_text
from pymc_qacorr.tables.frame_rows import frame_rows
from pymc_qacorr.tables.questions import MOST_BYTES, MOST_CELLS, check_size
from pymc_qacorr.tables.workbooks import SAVE_AGAIN, Sheet, Sheets, workbook_sheets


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
        raise ValueError(f"{cause} {SAVE_AGAIN} If it is text, pass encoding=.")
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        advice = 'Pass the one that it was saved in, as in encoding="cp1250", or save it as UTF-8.'
        raise ValueError(f"encoding={encoding!r} cannot read source ({error}). {advice}") from None
    if "\0" in text:
        raise ValueError(f"source has NUL bytes, so it is damaged or not {encoding}. {SAVE_AGAIN}")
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
        return {"": Sheet(_rectangle(frame_rows(frame)))}, None
    content, guess = _content(source), None
    check_size(len(content), MOST_BYTES, "bytes")
    if isinstance(content, bytes):
        if content.startswith(b"PK\x03\x04"):
            sheets = workbook_sheets(content).items()
            return {name: x._replace(rows=_rectangle(x.rows)) for name, x in sheets}, None
        content, guess = _decoded(content, encoding)
    return {"": Sheet(_rectangle(split_text(content, headings)))}, guess
