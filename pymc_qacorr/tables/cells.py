"""What one cell says: a number with its decorations, a blank, or text."""

import math
import re
from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple, Self


class Kind(Enum):
    #: Empty, a dash, a word for a missing value, or a spreadsheet's error.
    BLANK = auto()
    INTEGER = auto()
    #: A number with decimals, or a percentage.
    FRACTION = auto()
    #: A number in brackets: a reliability, a p-value, a standard error, or a ledger's 0.22-.
    BRACKETED = auto()
    #: An interval, or a bound such as ``<.001``.
    RANGE = auto()
    TEXT = auto()


class Cell(NamedTuple):
    kind: Kind
    value: float = math.nan


class Typed(str):
    """A cell whose meaning is known, as a workbook's number is. Its text is only for show."""

    meaning: Cell

    def __new__(cls, text: str, meaning: Cell) -> Self:
        typed = super().__new__(cls, text)
        typed.meaning = meaning
        return typed


class Place(NamedTuple):
    """A cell, and where it stands."""

    text: str
    line: int
    column: int
    kind: Kind
    value: float

    def __str__(self) -> str:
        return f"{self.text!r} (line {self.line}, column {self.column + 1})"


class Row(NamedTuple):
    """The text of each cell, and the line of the source that messages name."""

    line: int
    cells: list[str]
    #: The number of cells that the separators of a text gave it.
    width: int = 0
    #: Its label in a data frame's own index.
    name: str | None = None
    #: By column, the cells of a workbook that reach down into this row.
    merged: Mapping[int, str] = {}

    def having(self, texts: Mapping[int, str]) -> "Row":
        return self._replace(cells=[texts.get(c, x) for c, x in enumerate(self.cells)])

    def place(self, column: int) -> Place:
        return Place(self.cells[column], self.line, column, *cell(self.cells[column]))


_DASHES = "‐‑‒–—―−﹣－"
_PLAIN = str.maketrans(dict.fromkeys(_DASHES, "-") | dict.fromkeys("·．", "."))
_MISSING = re.compile(
    r"[-._?]*|<?na>?|nan|n[/.]a\.?|#n/a|n\.?[sr]\.?|null|none|missing", re.IGNORECASE
)
#: What a formula leaves when it fails, in any language: #DIV/0!, #NAME?, #WERT!, Err:502, ####.
ERROR = re.compile(r"#\D[^\s#]*[!?]|#{3,}|Err:\d{3}")
_DIGITS = r"(?:\d+(?:[.,]\d+)?|[.,]\d+)"
_NUMBER = rf"(?P<sign>[-+]?) ?(?P<digits>{_DIGITS})(?:e(?P<power>[-+]?\d+))? ?(?P<percent>%?)"
_SYMBOLS = r"[*∗⁎⋆†‡§¶+#^ᵃᵇᶜᵈᵉ⁺ⁿˢ¹²³⁴ ]"
#: A footnote letter may follow only a fraction, since "3a" and "10y" are labels.
_MARKS = rf"{_SYMBOLS}*(?P<letters>n\.?s\.?|[a-h](?:,[a-h])*)?{_SYMBOLS}*"
#: A standard error, an n or an interval that follows its estimate.
_ASIDE = rf"(?P<aside>(?:[(\[][^()\[\]]*[)\]]|(?:±|\+/-) ?{_DIGITS})\**)?"
_ESTIMATE = re.compile(rf"(?:r ?= ?)?{_NUMBER}{_MARKS}{_ASIDE}", re.IGNORECASE)
_BRACKETED = re.compile(rf"[(\[] ?(?:(?:[αωp]|alpha) ?= ?)?{_NUMBER}{_MARKS}[)\]]{_SYMBOLS}*[a-h]?")
_END = rf"[-+]? ?{_DIGITS}%?"
_RANGE = re.compile(
    rf"[(\[] ?{_END} ?(?:[,; -]|to) ?{_END} ?[)\]]\**|{_END} ?(?:-|to) ?{_END}"
    rf"|[(\[]?(?:p ?)?[<>≤≥=] ?{_END}\**[)\]]?"
)
_MARKUP = re.compile(r"<sup>[^<]*</sup>|</?(?:b|i|em|strong)>|[\\`${}]|^\*+|^[*_]+(?=.*_)|_+$")
_INVISIBLE, _LONGEST_NUMBER = re.compile("[\u200b\u200e\u200f\u2060\ufeff\u00ad]"), 60


def tidy(text: str) -> str:
    """Single spaces, and no invisible characters."""
    return text if isinstance(text, Typed) else " ".join(_INVISIBLE.sub("", text).split())


def _value(match: re.Match[str]) -> float:
    power = int(match["power"] or 0) - 2 * len(match["percent"])
    return float(f"{match['sign']}{match['digits'].replace(',', '.')}e{power}")


def cell(text: str) -> Cell:
    return text.meaning if isinstance(text, Typed) else _parsed(text)


@lru_cache(maxsize=65_536)
def _parsed(text: str) -> Cell:
    if len(text) > _LONGEST_NUMBER:
        return Cell(Kind.TEXT)
    plain = _MARKUP.sub("", text.translate(_PLAIN).replace("<br>", " ")).lstrip("'")
    if _MISSING.fullmatch(plain) or ERROR.fullmatch(plain):
        return Cell(Kind.BLANK)
    if match := _ESTIMATE.fullmatch(plain):
        if not match["digits"].isdigit() or match["power"] or match["percent"]:
            return Cell(Kind.FRACTION, _value(match))
        if not match["letters"]:
            return Cell(Kind.INTEGER, _value(match))
    if match := _BRACKETED.fullmatch(re.sub(r"^(\d*[.,]\d+)-$", r"(\1)", plain)):
        return Cell(Kind.BRACKETED, _value(match))
    return Cell(Kind.RANGE if _RANGE.fullmatch(plain) else Kind.TEXT)


def is_number(text: str) -> bool:
    return cell(text).kind in (Kind.INTEGER, Kind.FRACTION)


def is_fraction(text: str) -> bool:
    """Whether a cell has decimals. Those in brackets count, but not the "(1)" of a header."""
    kind, value = cell(text)
    return kind is Kind.FRACTION or (kind is Kind.BRACKETED and not value.is_integer())


def has_fractions(table: list[Row]) -> bool:
    return any(is_fraction(text) for row in table for text in row.cells)


def is_diagonal_mark(text: str) -> bool:
    """Whether a cell shows by itself that it is on a diagonal."""
    kind, value = cell(text)
    is_sign = kind in (Kind.BLANK, Kind.BRACKETED) or text in ("x", "X", "×", "•", "\\", "/")
    return value == 1 or (is_sign and bool(text))


def is_word(text: str) -> bool:
    return cell(text).kind is Kind.TEXT and not is_diagonal_mark(text)


def sample_size(text: str, decimal_mark: str) -> float:
    """A count, whose thousands may be grouped by any mark but the table's decimal one."""
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}(?:[.,' ’]\d{3})+", text) and decimal_mark not in text
    if is_grouped and not isinstance(text, Typed):
        return float(re.sub(r"\D", "", text))
    return cell(text).value
