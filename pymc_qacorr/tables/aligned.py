"""Text without separators to rows of cells: console output, and tables copied from a page."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction
from pymc_qacorr.tables.columns import as_records, by_count, by_place
from pymc_qacorr.tables.lines import Line, Word, lines_of, text_of
from pymc_qacorr.tables.vocabulary import loose, means

_MOST_WORDS_IN_A_LABEL = 12
_TITLE = re.compile(r"correlat|matri[xc]|\bn ?=|:", re.IGNORECASE)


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
        names, table = by_place(headings, body, labels) or by_count(headings, body, labels)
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
        if is_named or ((has_study or has_value) and has_text and not is_title):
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
    lines = lines_of(text)
    labels = _labels(lines)
    if (at := _record_header(lines, labels, headings)) is not None:
        body = [line for line in lines[at + 1 :] if len(line.words) > 2 and not line.is_note]
        names, table = as_records(lines[at], body)
        return [Row(lines[at].number, names), *map(Row, (x.number for x in body), table)]
    # Consoles print a wide matrix as several blocks, each with its own header and alignment.
    blocks: list[tuple[Line | None, list[Line]]] = [(None, [])]
    for line in lines:
        if _is_header(line, labels):
            blocks.append((line, []))
        blocks[-1][1].append(line)
    return [row for header, block in blocks for row in _block_rows(header, block, labels)]
