"""Text to rows of cells, at the separator that leaves its numbers whole."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from pymc_qacorr.exceptions import warn
from pymc_qacorr.tables.aligned import split_aligned
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number, is_word, tidy
from pymc_qacorr.tables.questions import MOST_CELLS, check_size
from pymc_qacorr.tables.vocabulary import NOTE, STUDY, means, position

_SEPARATORS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_WIDTH = 200, 400
_RULE = re.compile(r"[-=_+|:─━═┼│├┤┌┐└┘┬┴╞╡╪╌┆ \t]{3,}")
# Spaces also set free the numbers in titles and labels, so they must do clearly better to win.
_HANDICAP_OF_SPACES = 1.5


def _records(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(reader.line_num, cells, len(cells))
    except csv.Error as error:
        raise ValueError(f"source's line {reader.line_num}: {error}. Close its quotes.") from None


def _count_numbers(texts: list[str]) -> float:
    """A separator's score. Fractions decide, because a wrong one cuts them into integers."""
    texts = list(map(tidy, texts))
    n_others = sum(is_number(text) or cell(text).kind is Kind.RANGE for text in texts)
    return sum(map(is_fraction, texts)) + 1e-6 * n_others


def _separator(text: str) -> str | None:
    """The separator, or None for aligned text. Titles and decimal commas mislead csv.Sniffer."""
    if re.match(r'"[^"\n]*"(?: "[^"\n]*")+\n', text):  # The default of R's write.table.
        return " "
    lines = (line for line in io.StringIO(text) if re.search(r"\d", line) and not NOTE.match(line))
    sample = [line[:_SAMPLE_WIDTH] for line in islice(lines, _SAMPLE_LINES)]
    split = {mark: [x for line in sample for x in _records(line, mark)] for mark in _SEPARATORS}
    counts = {mark: sum(_count_numbers(row.cells) for row in rows) for mark, rows in split.items()}
    best = max(counts, key=counts.__getitem__)
    words = [word for line in sample for word in line.split()]
    return None if _count_numbers(words) > _HANDICAP_OF_SPACES * counts[best] else best


def _is_rule(line: str) -> bool:
    """Whether a line is only drawn. A lone dash is a diagonal cell."""
    return _RULE.fullmatch(line) is not None and len(re.findall("[-=_─━═╌]", line)) > 2


def _without_markup(text: str) -> str:
    """Drop what R Markdown, NumPy, LaTeX, polars and Markdown put around a table."""
    text = re.sub(r"^ *(?:```|~~~).*", "", text, flags=re.MULTILINE)
    if re.search(r"<table\b.*<t[dh]\b", text, re.IGNORECASE | re.DOTALL):
        raise ValueError("source is HTML. Paste the page's table, or pass pd.read_html(path)[0].")
    if not re.search(r"^(?![ \t]*(?:#[#>]|$))", text, re.MULTILINE):
        text = re.sub(r"^[ \t]*#[#>]", "", text, flags=re.MULTILINE)
    if re.match(r"\s*(?:(?:np\.)?array\()?\[\s*\[", text):
        rows = [re.findall(r"[^\s,]+", row) for row in re.findall(r"\[([^\[\]]*)\]", text)]
        return "\n".join("\t".join(x.rstrip(".") for x in row) for row in rows)
    if "\\\\" in text and "&" in text:
        text = re.sub(r"\\(?:begin|end|label|cline|cmidrule)\b.*|(?<!\\)%.*", "", text)
        text = re.sub(r"\\caption.*|\\[a-zA-Z]+|\\\\|[{}$]", "", text)
        return re.sub(r"\\(?=[&_%])", "", re.sub(r"(?<!\\)&", "\t", text))
    text = re.sub(r"^(?:[│┆] (?:f32|f64|i64|str) +)+│$", "", text, flags=re.MULTILINE)
    return re.sub(r"(?<=\|) *\*\*([^|*]+)\*\*", r"\1", text)


def _with_row_names(rows: list[Row], is_quoted: bool) -> list[Row]:
    """The rows, with an empty heading over the row names that R's write.table leaves unheaded."""
    header, *body = [row for row in rows if sum(map(bool, row.cells)) > 1] or [Row(0, [])]
    is_short = {row.width - header.width for row in body} == {1}
    ends_alike = any(bool(row.cells[-1]) == bool(header.cells[-1]) for row in body)
    if not (is_short and ends_alike and all(is_word(x) or x.isalpha() for x in header.cells if x)):
        return rows
    names = [row.cells[0] for row in body]
    # R quotes its row names, or they count the rows from 1.
    numbers = [position(name) or 0 for name in names]
    is_sure = is_quoted or (numbers == sorted(numbers) and numbers[0] == 1)
    is_in_place = means(STUDY, header.cells[0]) and not (is_sure or any(numbers))
    if is_in_place or len(set(names)) < len(names):
        return rows
    if not is_sure and names != header.cells:
        cause = "source has one heading too few, so its first column was taken for row names."
        warn(f"{cause} Give each column a heading, if only an empty one.")
    return [Row(x.line, ["", *x.cells], x.width + 1) if x is header else x for x in rows]


def split_text(text: str, headings: Sequence[str] = ()) -> list[Row]:
    """Rows of cells. `headings` are those that the user has named."""
    text = re.sub(r"\r+\n?|[\x85\u2028\u2029\f]", "\n", text).strip("\ufeff\x1a")
    check_size(max(map(text.count, _SEPARATORS)) + 4 * text.count("\n"), MOST_CELLS, "cells")
    text = _without_markup(text)
    has_row_bar = re.search(r"^ *-+\+-+ *$", text, re.MULTILINE)  # Stata's, after the labels.
    text = "\n".join("" if _is_rule(line) else line for line in text.split("\n"))
    text = text.replace("|", " ") if has_row_bar else re.sub("[│┆]", "|", text)
    if (separator := _separator(text)) is None:
        return split_aligned(text, headings)
    text = re.sub(r'\\"([^"\n]*)\\"', r'""\1""', text)  # R escapes the quotes within a label.
    return _with_row_names(list(_records(text, separator)), is_quoted=text.startswith('"'))
