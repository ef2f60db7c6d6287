"""Text without separators as lines, each a label and the values that follow it."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, cell, is_fraction

# Quoted text, brackets, a detached minus sign, a ± and detached marks stay with their word.
_WORD = re.compile(
    r'"[^"]{0,200}"'
    r"|(?:\[[^\]]{0,40}\]|\([^)]{0,40}\)|[−<] (?=[\d.,])| ± |\S)+(?: (?:[*†‡%]+|ns)(?!\S))?"
)


class Word(NamedTuple):
    text: str
    start: int
    end: int


def text_of(words: Iterable[Word]) -> str:
    return " ".join(word.text for word in words)


class Line(NamedTuple):
    number: int
    label: list[Word]
    #: The numbers, dashes and gaps that end the line.
    values: list[Word]

    @property
    def words(self) -> list[Word]:
        return self.label + self.values

    @property
    def name(self) -> str:
        return text_of(self.label)

    @property
    def stem(self) -> str:
        return vocabulary.numbered(self.name)[1]

    @property
    def is_note(self) -> bool:
        return bool(vocabulary.NOTE.match(self.name)) or self.name.endswith("=")

    @property
    def has_data(self) -> bool:
        return any(is_fraction(word.text) for word in self.values) and not self.is_note


def _line(number: int, text: str) -> Line:
    words = [Word(m[0].strip('"'), *m.span()) for m in _WORD.finditer(text.rstrip(" \\"))]
    if any(word.text in ("...", "…") for word in words[:-1]):
        raise ValueError(f"source leaves out entries ('...' in line {number}). Print all of them.")
    values = list(takewhile(lambda word: cell(word.text).kind is not Kind.TEXT, words[::-1]))
    split = len(words) - len(values)
    if split == 0 and words and words[0].text.isalpha():
        split = 1  # A variable may be called NA.
    return Line(number, words[:split], words[split:])


def _ending(line: Line) -> int | None:
    """The whole number after a label, which may be a part of it."""
    if not line.values or is_fraction(line.values[0].text):
        return None
    is_adjacent = not line.label or line.values[0].start == line.label[-1].end + 1
    return vocabulary.position(line.values[0].text) if is_adjacent else None


def _cut_labels(lines: list[Line]) -> set[str]:
    """The labels whose last word was taken for a value, as in "Item 2", or in a bare "2"."""
    endings = {(x.stem, _ending(x)) for x in lines if x.has_data and _ending(x) is not None}
    variety = Counter(stem for stem, _ in endings)
    above = takewhile(lambda line: not line.has_data, lines)
    headers = "\n".join(f" {text_of(x.words)} " for x in above if len(x.label) > 2)[:50_000]
    stems = {x for x, end in endings if variety[x] > 1 or (x and f" {x} {end} " in headers)}
    return {stem for stem in stems if not vocabulary.means(vocabulary.DESCRIPTIVE, stem)}


def lines_of(text: str) -> list[Line]:
    lines = [_line(i, line.expandtabs()) for i, line in enumerate(text.split("\n"), 1)]
    lines = [line for line in lines if line.words]
    cut = _cut_labels(lines)
    for line in (x for x in lines if x.stem in cut and _ending(x) is not None):
        line.label.append(line.values.pop(0))
    return lines
