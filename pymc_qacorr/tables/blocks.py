"""Cut a wide table into blocks: a title, a header, and the rows below them."""

from typing import NamedTuple

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Row, cell, is_diagonal_mark, is_fraction, is_number, is_word
from pymc_qacorr.tables.questions import NoLayout
from pymc_qacorr.tables.vocabulary import is_default, loose, means, position


class Block(NamedTuple):
    title: str
    header: Row | None
    rows: list[Row]


def _holds_data(row: Row) -> bool:
    count = sum(map(is_fraction, row.cells))
    return count > 1 or (count == 1 and not vocabulary.NOTE.match(row.cells[0]))


def _has_numbers_for_labels(table: list[Row]) -> bool:
    """Whether the first row repeats the first column, as years or maturities do."""
    across, down = table[0].cells[1:], [row.cells[0] for row in table[1:]]
    is_repeated = [cell(a).value for a in across] == [cell(b).value for b in down]
    has_corner = not is_number(table[0].cells[0])
    return is_repeated and has_corner and any(abs(cell(text).value) > 1 for text in across)


def with_labels_first(table: list[Row]) -> list[Row]:
    """If a column among the values repeats the headings, all columns of text moved to the front."""
    headings, data = list(map(loose, table[0].cells)), list(filter(_holds_data, table[1:200]))
    columns = list(zip(*(row.cells for row in data), strict=True))
    texts = {c: set(map(loose, x)) for c, x in enumerate(columns) if all(map(is_word, x))}
    if not any(x <= set(headings) and not x.isdisjoint(headings[:c]) for c, x in texts.items()):
        return table
    order = list(texts) + [c for c in range(len(columns)) if c not in texts]
    return [row._replace(cells=[row.cells[c] for c in order]) for row in table]


def with_diagonal_labels(table: list[Row]) -> list[Row]:
    """Stacked matrices with no column of labels get one: the heading above each row's 1."""
    ones = [[c for c, x in enumerate(row.cells) if cell(x).value == 1] for row in table[1:]]
    last = [max(own, default=0) for own in ones]
    diagonal = list(range(min(last, default=0), max(last, default=0) + 1))
    is_stacked = 1 < len(diagonal) < len(last) and last == diagonal * (len(last) // len(diagonal))
    if not is_stacked or not set(filter(is_word, table[2].cells)) <= set(table[1].cells):
        return table
    at, labels = diagonal[0], ["", *(table[0].cells[c] for c in last)]
    rows = zip(table, labels, strict=True)
    return [Row(row.line, [*row.cells[:at], label, *row.cells[at:]]) for row, label in rows]


def count_label_columns(table: list[Row]) -> int:
    """The columns before the values: through the last with text, or one that numbers the rows."""
    if _has_numbers_for_labels(table):
        return 1
    data = list(filter(_holds_data, table)) or [r for r in table if any(map(is_number, r.cells))]
    if not data:
        raise NoLayout("It has no numbers.")
    columns = [list(filter(None, x)) for x in zip(*(row.cells for row in data), strict=True)]
    fractions = [c for c, texts in enumerate(columns) if any(map(is_fraction, texts))]
    fractions = fractions or [len(columns) - 1]
    for c in reversed(range(fractions[-1])):
        n_words = sum(is_word(text) or text.isalpha() for text in columns[c])
        if any(map(is_word, columns[c])) and 2 * n_words > len(columns[c]):
            return c + 1
    for c in range(fractions[0]):
        numbers = list(map(position, columns[c]))
        if numbers == [2] or vocabulary.count_up(numbers):
            return c + 1
    # A variable that reports no pair has at most its diagonal, or its name in a row of names.
    first = next(c for c, texts in enumerate(columns) if texts)
    for row in table:
        filled = [c for c, text in enumerate(row.cells) if text]
        is_diagonal = len(filled) == 1 and is_diagonal_mark(row.cells[filled[0]])
        is_names = len(filled) > 2 and all(is_word(row.cells[c]) for c in filled)
        if is_diagonal or (is_names and not means(vocabulary.CORNER, row.cells[filled[0]])):
            first = min(first, filled[0])
    return first


def _numbers_columns(names: list[str]) -> bool:
    numbers = [n for n in map(position, names) if n is not None]
    return vocabulary.count_up(numbers) and numbers[0] <= 2


def _is_first_header(row: Row, start: int, labels: set[str]) -> bool:
    names, corner = list(filter(None, row.cells[start:])), " ".join(row.cells[:start]).strip()
    if vocabulary.NOTE.match(corner) and len(names) < 2:
        return False
    if names in (["1"], ["2"]):  # Two variables, unless this is the first one's diagonal.
        return any(labels) and (not corner or means(vocabulary.CORNER, corner))
    is_numbered = _numbers_columns(names) and vocabulary.numbered(corner)[0] is None
    return is_numbered or any(is_word(x) or (x.isalpha() and loose(x) in labels) for x in names)


def _is_next_header(row: Row, start: int, earlier: Row, labels: set[str]) -> bool:
    """Another header repeats the earlier one, or counts on from it, or names variables."""
    names = list(filter(None, row.cells[start:]))
    has_corner = row.cells[:start] == earlier.cells[:start] or not any(row.cells[:start])
    if not names or any(map(is_fraction, names)):
        return False
    last = max(position(text) or 0 for text in earlier.cells[start:])
    counts_on = last > 0 and (position(names[0]) == last + 1 or _numbers_columns(names))
    is_named = any(loose(x) in labels or is_default(x) for x in filter(is_word, names))
    return (has_corner and counts_on) or (is_named and not any(map(is_number, names)))


def _with_corner(row: Row, labels: set[str]) -> Row:
    """A header that starts one cell early, as R writes it and as copying leaves it, moved over."""
    first, second = row.cells[:2]
    is_named = {loose(first), loose(second)} <= labels or all(map(is_default, row.cells[:2]))
    is_described = means(vocabulary.MEAN, first) and means(vocabulary.DESCRIPTIVE, second)
    is_early = (is_named and not is_number(second)) or is_described or (first, second) == ("1", "2")
    return row._replace(cells=["", *row.cells[:-1]]) if is_early and not row.cells[-1] else row


def _text(row: Row) -> str:
    return " ".join(filter(None, row.cells))


def _is_title(row: Row, start: int) -> bool:
    return not any(is_number(x) or is_diagonal_mark(x) for x in row.cells[start:] if x)


def _first_header(table: list[Row], start: int, labels: set[str]) -> tuple[Row | None, int]:
    """The header above the first data, and how many rows it takes to get past it."""
    if _has_numbers_for_labels(table):
        return table[0], 1
    stop = next((i for i, row in enumerate(table) if _holds_data(row)), len(table))
    found = [i for i in range(stop) if _is_first_header(table[i], start, labels)]
    if not any(labels):  # Below a header, these are the first rows of the matrix.
        found = found[:1] + [i for i in found[1:] if not set(table[i].cells) <= {"", "0", "1"}]
    if not found:
        return None, 0
    # A title that an unquoted comma has split looks like a short header.
    header, widths = table[found[-1]], [sum(map(bool, table[i].cells[start:])) for i in found]
    n_columns = max((sum(map(is_number, row.cells[start:])) for row in table[stop:]), default=0)
    if widths[-1] < n_columns - 1:
        return None, 0
    if found[-2:-1] == [found[-1] - 1] and "" in header.cells[start:] and widths[-2] > 1:
        above = table[found[-2]].cells  # A header of two rows has its gaps filled from above.
        header = header.having({c: above[c] for c, x in enumerate(header.cells) if not x})
    return header, found[-1] + 1


def blocks_of(table: list[Row], start: int) -> list[Block]:
    """A block ends at the next header, or where the labels begin again."""
    names = {text for row in table for text in row.cells[:start]}
    labels = {loose(form) for x in names for form in (x, vocabulary.numbered(x)[1])} - {""}
    table = [_with_corner(row, labels) for row in table] if start == 1 else table
    header, at = _first_header(table, start, labels)
    titles = [row for row in table[: max(at - 1, 0)] if _is_title(row, start)]
    blocks = [Block(_text(titles[-1]) if titles else "", header, [])]
    for row in table[at:]:
        rows = blocks[-1].rows
        if (earlier := blocks[-1].header) and _is_next_header(row, start, earlier, labels):
            title = _text(rows.pop()) if rows and _is_title(rows[-1], start) else ""
            blocks.append(Block(title, row, []))
        elif len(rows) > 2 and start and _repeats_untitled(blocks[-1], row, start):
            blocks.append(Block("", blocks[-1].header, [rows.pop(), row]))
        elif len(rows) > 2 and start and _begins_again(rows, row, start):
            if len(blocks) == 1 and _is_title(rows[0], start):
                blocks[-1] = blocks[-1]._replace(title=_text(rows.pop(0)))
            blocks.append(Block(_text(rows.pop()), blocks[-1].header, [row]))
        else:
            rows.append(row)
    kept = [block for block in blocks if not means(vocabulary.COMPANION, block.title)]
    return [block for block in kept or blocks if block.rows]


def _repeats_untitled(block: Block, row: Row, start: int) -> bool:
    """Whether the last row and this one repeat the first two, with no column to tell them apart."""
    headings = block.header.cells if block.header else []
    has_key = any(means(k, x) for k in (vocabulary.STUDY, vocabulary.SAMPLE) for x in headings)
    first, second, last, this = (x.cells[:start] for x in (*block.rows[:2], block.rows[-1], row))
    is_repeat = (last, this) == (first, second) and first != second and any(first) and any(second)
    label = " ".join(first).strip()
    is_named = vocabulary.numbered(label)[0] is not None or loose(label) in map(loose, headings)
    return is_repeat and not has_key and (is_named or not _is_title(block.rows[0], start))


def _begins_again(rows: list[Row], row: Row, start: int) -> bool:
    label = " ".join(row.cells[:start]).strip()
    is_aside = means(vocabulary.ANNOTATION, label) or means(vocabulary.SIZE, label)
    if is_aside or not label or not _is_title(rows[-1], start):
        return False
    return any(row.cells[:start] == earlier.cells[:start] for earlier in rows[:2])
