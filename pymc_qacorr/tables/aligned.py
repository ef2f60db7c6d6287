"""Text without separators to rows of cells: console output, and tables copied from a page."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction
from pymc_qacorr.tables.questions import MOST_CELLS, check_size
from pymc_qacorr.tables.vocabulary import loose, means

# Quoted text, brackets, a detached minus sign, a ± and detached marks stay with their word.
_WORD = re.compile(
    r'"[^"]{0,200}"'
    r"|(?:\[[^\]]{0,40}\]|\([^)]{0,40}\)|[−<] (?=[\d.,])| ± |\S)+(?: (?:[*†‡%]+|ns)(?!\S))?"
)
#: The names over the columns, and the cells of each line.
Columns = tuple[list[str], list[list[str]]]
_MOST_WORDS_IN_A_LABEL = 12
_TITLE = re.compile(r"correlat|matri[xc]|\bn ?=|:", re.IGNORECASE)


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


def _lines_of(text: str) -> list[Line]:
    lines = [_line(i, line.expandtabs()) for i, line in enumerate(text.split("\n"), 1)]
    lines = [line for line in lines if line.words]
    cut = _cut_labels(lines)
    for line in (x for x in lines if x.stem in cut and _ending(x) is not None):
        line.label.append(line.values.pop(0))
    return lines


def _spans(words: Iterable[Word]) -> list[Word]:
    """The stretches of the page that these words cover."""
    spans: list[Word] = []
    for word in sorted(words, key=lambda word: word.start):
        if spans and word.start < spans[-1].end:
            spans[-1] = spans[-1]._replace(end=max(word.end, spans[-1].end))
        else:
            spans.append(word)
    return spans


def _under(spans: list[Word], lines: list[list[Word]]) -> list[list[str]]:
    check_size(len(spans) * len(lines), MOST_CELLS, "cells")
    ends, table = [span.end for span in spans], []
    for words in lines:
        columns: list[list[Word]] = [[] for _ in spans]
        for word in words:
            columns[bisect_right(ends, word.start)].append(word)
        table.append(list(map(text_of, columns)))
    return table


def _names_variable(name: str, labels: set[str]) -> bool:
    return vocabulary.position(name) is not None or vocabulary.loose(name) in labels


def _first_known(names: list[str], labels: set[str]) -> int:
    """Where the words over the labels end, at the latest."""
    known = (_names_variable(x, labels) or means(vocabulary.DESCRIPTIVE, x) for x in names)
    return next((i for i, is_known in enumerate(known) if is_known), len(names))


def _by_place(headings: list[Word], body: list[Line], labels: set[str]) -> Columns | None:
    """The columns by place on the page, if values were padded to the right of all labels."""
    spans = _spans(word for line in body for word in line.values)
    margin = max((line.label[-1].end for line in body if line.label), default=0)
    is_padded = any(len(text_of(line.words)) < line.words[-1].end for line in body)
    if not is_padded or margin > spans[0].start:
        return None
    corner = sum(word.start < margin for word in headings)
    headings = headings[min(corner, _first_known([word.text for word in headings], labels)) :]
    if not headings and len(spans) > max(len(line.values) for line in body) + 1:
        return None
    if headings and len(headings) != len(spans):  # Some columns are empty, or some values short.
        spans = _spans(spans + headings)
        if len(spans) != len(headings):
            return None
    table = _under(spans, [line.values for line in body])
    if any(sum(map(bool, row)) < len(line.values) for row, line in zip(table, body, strict=True)):
        return None
    return [word.text for word in headings], table


def _is_variable(line: Line, headings: set[str]) -> bool:
    if not line.label and all(cell(word.text).kind is Kind.RANGE for word in line.values):
        return False
    others = (vocabulary.DESCRIPTIVE, vocabulary.ANNOTATION)
    return line.name in headings or not any(vocabulary.means(x, line.name) for x in others)


def _by_count(headings: list[Word], body: list[Line], labels: set[str]) -> Columns:
    """The columns by count. A triangle's rows grow or shrink by one, which places their gap."""
    names, width = [word.text for word in headings], max(len(line.values) for line in body)
    corner = max(0, min(_first_known(names, labels), len(names) - width))
    is_extra = [not _names_variable(name, labels) for name in names]
    if is_extra.count(False) < 2:
        is_extra = [vocabulary.means(vocabulary.DESCRIPTIVE, name) for name in names]
    n_leading, n_trailing = (len(list(takewhile(bool, is_extra[corner:][::s]))) for s in (1, -1))
    present = set(names)
    counts = [len(line.values) for line in body if _is_variable(line, present)]
    steps = {later - earlier for earlier, later in pairwise(counts)}
    if steps - {0} not in (set(), {1}, {-1}):
        cause = f"source has uneven rows from line {body[0].number}, so its gaps cannot be placed."
        raise ValueError(f"{cause} Line its columns up, write NA in the gaps, or use commas.")
    width, table = max(width, len(names) - corner), []
    check_size(width * len(body), MOST_CELLS, "cells")
    for line in body:
        cells = [word.text for word in line.values]
        gap = n_leading if -1 in steps else max(0, len(cells) - n_trailing)
        table.append(cells[:gap] + [""] * (width - len(cells)) + cells[gap:])
    return names[corner:], table


def _as_records(header: Line, body: list[Line]) -> Columns:
    """Columns of text and numbers alike, each under a name of one word."""
    names = [word.text for word in header.words]
    if (surplus := {len(line.words) - len(names) for line in body}) in ({0}, {1}):
        return [""] * surplus.pop() + names, [[w.text for w in x.words] for x in body]
    spans = _spans(word for line in [header, *body] for word in line.words)
    [names] = _under(spans, [header.words])
    # Text of several words leaves stretches without a name. Consoles align it to the right.
    has_row_numbers = not names[0] and all(line.words[0].text.isdigit() for line in body)
    ends = [i for i, name in enumerate(names) if name or (i == 0 and has_row_numbers)]
    spans = [spans[i] for i in [*ends[:-1], -1]]
    return _under(spans, [header.words])[0], _under(spans, [line.words for line in body])


def _is_one_name(run: list[Word], labels: set[str]) -> bool:
    if loose(text_of(run)) in labels:
        return True
    is_two = means(vocabulary.DESCRIPTIVE, run[0].text) and not run[-1].text.endswith(")")  # M SD
    return means(vocabulary.DESCRIPTIVE, text_of(run)) and not is_two


def _headings(line: Line, labels: set[str]) -> list[Word]:
    """The words of a header, with those of a known label or a descriptive taken together."""
    words, found, at = line.words, [], 0
    while at < len(words):
        stops = range(min(len(words), at + _MOST_WORDS_IN_A_LABEL), at + 1, -1)
        stop = next((stop for stop in stops if _is_one_name(words[at:stop], labels)), at + 1)
        found.append(Word(text_of(words[at:stop]), words[at].start, words[stop - 1].end))
        at = stop
    return found


def _counts_columns(line: Line) -> bool:
    if line.has_data or all(vocabulary.numbered(line.name)):
        return False
    numbers = [n for word in line.words if (n := vocabulary.position(word.text)) is not None]
    is_described = len(line.label) > 1 and means(vocabulary.DESCRIPTIVE, line.label[-1].text)
    return vocabulary.count_up(numbers) or (numbers in ([1], [2]) and is_described)


def _is_header(line: Line, labels: set[str]) -> bool:
    if line.has_data or line.is_note or all(vocabulary.numbered(line.name)):
        return False
    names = [word.text for word in _headings(line, labels)]
    n_known = sum(loose(name) in labels or vocabulary.is_default(name) for name in names)
    is_one_more_column = len(names) == n_known == 1 and line.words[0].start > 2
    is_one_more_column |= names == ["1"] and any(x.isalpha() for x in labels)
    return _counts_columns(line) or is_one_more_column or (n_known > 1 and bool(line.label))


def _unknown_header(lines: list[Line]) -> Line | None:
    """A header whose names no row repeats, which only its place and its length give away."""
    data = [line for line in lines if line.has_data]
    count = max(len(line.values) for line in data)
    above = [x for x in lines if x.number < data[0].number]
    for _ in data[0].values[1:]:  # A triangle's first rows have no fraction, and end in its mark.
        if above and _is_row(above[-1]) and above[-1].words[-1].text == data[0].words[-1].text:
            above.pop()
    above = [x for x in above if len(x.label) >= max(2, count - 1)]
    if not above or above[-1].is_note or _TITLE.search(above[-1].name):
        return None
    return above[-1] if data[-1].label or len(above[-1].words) <= count + 1 else None


def _is_row(line: Line) -> bool:
    """Whether a line has cells, unlike a header, or a title that ends in a number."""
    if line.has_data or line.is_note or _counts_columns(line):
        return line.has_data
    has_mark = any(cell(word.text).kind is Kind.BLANK or word.text == "1" for word in line.values)
    return has_mark or (bool(line.values) and means(vocabulary.DESCRIPTIVE, line.name))


def _block_rows(header: Line | None, lines: list[Line], labels: set[str]) -> Iterator[Row]:
    cells = {}
    if header is None and any(line.has_data for line in lines):
        header = _unknown_header(lines)
    below = [x for x in lines if header is None or x.number > header.number]
    # Under a header, a known label makes a row even of whole numbers, such as counts.
    body = [x for x in below if _is_row(x) or (header and x.values and loose(x.name) in labels)]
    if body:
        headings = _headings(header, labels) if header else []
        names, table = _by_place(headings, body, labels) or _by_count(headings, body, labels)
        cells = {line.number: [line.name, *row] for line, row in zip(body, table, strict=True)}
        if header:
            cells[header.number] = ["", *names]
    for line in lines:
        if line.label or line.number in cells:
            yield Row(line.number, cells.get(line.number, [text_of(line.words)]))


def _record_header(lines: list[Line], labels: set[str], headings: Sequence[str]) -> int | None:
    """Where a table with several columns of text has its header: a long or a stacked one."""
    numeric = (i for i, x in enumerate(lines) if any(is_fraction(word.text) for word in x.words))
    first = next((i for i in numeric if not lines[i].is_note), 0)
    for i in range(max(0, first - 2), first):
        names = [word.text for word in lines[i].words]
        has_study = means(vocabulary.STUDY, names[0]) and "=" not in lines[i].name
        has_value = any(means(vocabulary.VALUE, x) and loose(x) not in labels for x in names[2:])
        has_text = any(cell(word.text).kind is Kind.TEXT for word in lines[first].words[1:])
        is_long = len(names) > len(lines[first].words) + 1
        is_title = lines[i].is_note or len(lines[i].label) < 3 or is_long
        is_named = bool(headings) and set(map(loose, headings)) <= set(map(loose, names))
        surplus = {len(line.words) - len(names) for line in lines[i + 1 :]}
        is_even = surplus in ({0}, {1}) and not lines[i].values
        is_matrix = len(lines[first].values) == len(lines) - i - 1 or labels & {*map(loose, names)}
        is_listing = has_study or has_value or (is_even and not is_matrix)
        if is_named or (is_listing and has_text and not is_title):
            return i
    return None


def _labels(lines: list[Line]) -> set[str]:
    """The rows' names. A triangle's first or last row may be a label alone, found in a header."""
    names = {vocabulary.COEFFICIENT.sub("", line.name) for line in lines if _is_row(line)}
    above = [loose(text_of(x.words)) for x in takewhile(lambda x: not x.has_data, lines[:50])]
    alone = (x.name for x in lines if not x.values)
    names |= {name for name in alone if any(loose(name) in text != loose(name) for text in above)}
    return {loose(form) for name in names for form in (name, vocabulary.numbered(name)[1])} - {""}


def split_aligned(text: str, headings: Sequence[str]) -> list[Row]:
    lines = _lines_of(text)
    labels = _labels(lines)
    if (at := _record_header(lines, labels, headings)) is not None:
        body = [line for line in lines[at + 1 :] if len(line.words) > 2 and not line.is_note]
        names, table = _as_records(lines[at], body)
        return [Row(lines[at].number, names), *map(Row, (x.number for x in body), table)]
    # Consoles print a wide matrix as several blocks, each with its own header and alignment.
    blocks: list[tuple[Line | None, list[Line]]] = [(None, [])]
    for line in lines:
        if _is_header(line, labels):
            blocks.append((line, []))
        blocks[-1][1].append(line)
    return [row for header, block in blocks for row in _block_rows(header, block, labels)]
