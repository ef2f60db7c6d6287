"""What one cell says: a number with its decorations, a blank, or text."""

import math
import re
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple


class Kind(Enum):
    #: Empty, a dash, or a word for a missing value.
    BLANK = auto()
    INTEGER = auto()
    #: A number with decimals, or a percentage.
    FRACTION = auto()
    #: A number in brackets: a reliability, a p-value or a standard error.
    BRACKETED = auto()
    #: An interval, or a bound such as ``<.001``.
    RANGE = auto()
    TEXT = auto()


class Cell(NamedTuple):
    kind: Kind
    value: float = math.nan


class Row(NamedTuple):
    """The text of each cell, and the line of the source that messages name."""

    line: int
    cells: list[str]

    def place(self, column: int) -> str:
        return f"{self.cells[column]!r} (line {self.line}, column {column + 1})"


_DASHES = "‐‑‒–—―−﹣－"
_PLAIN = str.maketrans(dict.fromkeys(_DASHES, "-") | dict.fromkeys("·．", "."))
_MISSING = re.compile(
    r"[-._?]*|<?na>?|nan|n[/.]a\.?|#n/a|n\.?[sr]\.?|null|none|missing", re.IGNORECASE
)
_DIGITS = r"(?:\d+(?:[.,]\d+)?|[.,]\d+)"
_NUMBER = rf"(?P<sign>[-+]?) ?(?P<digits>{_DIGITS})(?:e(?P<power>[-+]?\d+))? ?(?P<percent>%?)"
_SYMBOLS = r"[*∗⁎⋆†‡§¶+#^ᵃᵇᶜᵈᵉ⁺ⁿˢ ]"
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
_LONGEST_NUMBER = 60


def tidy(text: str) -> str:
    """Single spaces, and no invisible characters."""
    if not text.isascii():
        text = re.sub("[\u200b\u200e\u200f\u2060\ufeff\u00ad]", "", text)
    return " ".join(text.split())


def _value(match: re.Match[str]) -> float:
    power = int(match["power"] or 0) - 2 * len(match["percent"])
    return float(f"{match['sign']}{match['digits'].replace(',', '.')}e{power}")


@lru_cache(maxsize=65_536)
def cell(text: str) -> Cell:
    if len(text) > _LONGEST_NUMBER:
        return Cell(Kind.TEXT)
    plain = _MARKUP.sub("", text.translate(_PLAIN).replace("<br>", " ")).lstrip("'")
    if _MISSING.fullmatch(plain):
        return Cell(Kind.BLANK)
    if match := _ESTIMATE.fullmatch(plain):
        if not match["digits"].isdigit() or match["power"] or match["percent"]:
            return Cell(Kind.FRACTION, _value(match))
        if not match["letters"]:
            return Cell(Kind.INTEGER, _value(match))
    if match := _BRACKETED.fullmatch(plain):
        return Cell(Kind.BRACKETED, _value(match))
    return Cell(Kind.RANGE if _RANGE.fullmatch(plain) else Kind.TEXT)


def is_number(text: str) -> bool:
    return cell(text).kind in (Kind.INTEGER, Kind.FRACTION)


def is_fraction(text: str) -> bool:
    """Whether a cell has decimals. Those in brackets count, but not the "(1)" of a header."""
    kind, value = cell(text)
    return kind is Kind.FRACTION or (kind is Kind.BRACKETED and not value.is_integer())


def sample_size(text: str, decimal_mark: str) -> float:
    """A count, whose thousands may be grouped by any mark but the table's decimal one."""
    if re.fullmatch(r"\d{1,3}(?:[.,' ’]\d{3})+", text) and decimal_mark not in text:
        return float(re.sub(r"\D", "", text))
    return cell(text).value
