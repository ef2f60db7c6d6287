"""From a path, a file object or pasted text to rows of cells."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from pymc_qacorr.inputs.frames import as_pandas
from pymc_qacorr.tables.cells import Row, tidy
from pymc_qacorr.tables.delimited import split_text
from pymc_qacorr.tables.frame_rows import frame_rows
from pymc_qacorr.tables.questions import MOST_BYTES, MOST_CELLS, check_size
from pymc_qacorr.tables.workbooks import WAY_OUT, Sheet, workbook_sheets

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file",
    b"%PDF": "a PDF file",
    b"\x1f\x8b": "compressed",
    b"$FL": "an SPSS data file",
    b"PAR1": "a Parquet file",
    b"\x89PNG": "a picture",
}
#: What spreadsheets write, by how common it is. A small table says too little to choose among more.
_CODE_PAGES = ["cp1252", "mac_roman", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp850"]
#: Below this share of odd characters, the detector cannot tell two code pages apart.
_ORDERLY = 0.1
#: Western text has accents on lowercase letters or a word's first, and never many in a row.
_NOT_WESTERN = re.compile(r"[^\0-\x7fÀ-Üß-ïñ-öø-ü–—†‡·±’°]|[a-z][À-Ü]|[À-ÿ]{3}")


class Source(NamedTuple):
    #: One without a title, or those of a workbook.
    sheets: dict[str, Sheet]
    #: The encoding, if the file does not say and its bytes do not prove it.
    guessed_encoding: str | None = None
    first_line: str = ""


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


def _code_page(data: bytes) -> str:
    """The one that gives dashes where tables have them, and then the most orderly words."""
    # Digits and separators are the same in all of them, and would only dilute the evidence.
    cells = b" ".join(x for x in re.split(rb"[\s,;]+", data[:999_999]) if not x.isascii())
    ranked = from_bytes(cells, cp_isolation=_CODE_PAGES, threshold=1.0)
    chaos = {name: match.chaos for match in ranked for name in match.could_be_from_charset}

    def fitness(name: str) -> tuple[int, bool, float]:
        text = cells.decode(name, errors="replace")
        dashes = re.findall(r"(?<!\S)[–—−―－](?![^\W\d])", text)
        is_western = name == "cp1252" and not _NOT_WESTERN.search(text)
        return len(dashes), is_western, -max(chaos.get(name, 2.0), _ORDERLY)

    return max(_CODE_PAGES, key=fitness)


def _decoded(data: bytes) -> tuple[str, str | None]:
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"source is {kind}, which cannot be read. {WAY_OUT}")
    if b"\0" in data:
        wide = [f"utf_{bits}{end}" for bits in (32, 16) for end in ("", "_le", "_be")]
        texts = [str(match) for match in from_bytes(data, cp_isolation=wide, threshold=9.0)]
        text = max(texts, key=lambda text: text.count("\n") + text.count("\r"), default="\0")
        if "\0" in text or not re.search("[\n\r]", text):
            raise ValueError(f"source has NUL bytes, so it is damaged or no text. {WAY_OUT}")
        return text, None
    try:
        return data.decode("utf-8-sig"), None
    except UnicodeDecodeError:
        return data.decode(encoding := _code_page(data), errors="replace"), encoding


def _rectangle(rows: list[Row]) -> list[Row]:
    """Tidy cells in rows of one length, without the empty rows."""
    rows = [row._replace(cells=[x and tidy(x) for x in row.cells]) for row in rows]
    rows = [row for row in rows if any(row.cells)]
    width = max((c + 1 for row in rows for c, text in enumerate(row.cells) if text), default=0)
    check_size(len(rows) * width, MOST_CELLS, "cells")
    return [row._replace(cells=(row.cells + [""] * width)[:width]) for row in rows]


def load(source: object, headings: list[str]) -> Source:
    """`headings` are those that the user has named."""
    if (frame := as_pandas(source)) is not None:
        return Source({"": Sheet(_rectangle(frame_rows(frame)))}, None, str(list(frame.columns)))
    content, guess = _content(source), None
    check_size(len(content), MOST_BYTES, "bytes")
    if isinstance(content, bytes):
        if content.startswith(b"PK\x03\x04"):
            sheets = workbook_sheets(content).items()
            return Source({name: x._replace(rows=_rectangle(x.rows)) for name, x in sheets})
        content, guess = _decoded(content)
    first_line = re.split("[\r\n]", content.lstrip(), maxsplit=1)[0]
    return Source({"": Sheet(_rectangle(split_text(content, headings)))}, guess, first_line)
