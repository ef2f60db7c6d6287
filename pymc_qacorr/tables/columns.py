"""Which column each value of a line belongs to: by its place on the page, or by its count."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise, takewhile

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, cell
from pymc_qacorr.tables.lines import Line, Word, text_of
from pymc_qacorr.tables.questions import MOST_CELLS, check_size
from pymc_qacorr.tables.vocabulary import means

#: The names over the columns, and the cells of each line.
Columns = tuple[list[str], list[list[str]]]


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


def by_place(headings: list[Word], body: list[Line], labels: set[str]) -> Columns | None:
    """None unless the values were padded into columns, to the right of all labels."""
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


def by_count(headings: list[Word], body: list[Line], labels: set[str]) -> Columns:
    """A triangle's rows grow or shrink by one, which says on which side their gap is."""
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


def as_records(header: Line, body: list[Line]) -> Columns:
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
