"""Guess where records name their pairs, as `columns=` would state it."""

import re
from collections.abc import Iterator
from itertools import combinations

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_diagonal_mark, is_fraction, is_number
from pymc_qacorr.tables.pair_headings import Reading, best, readings, unmarked
from pymc_qacorr.tables.questions import NoLayout, Statement
from pymc_qacorr.tables.records import SAMPLE_ROWS, Records
from pymc_qacorr.tables.vocabulary import folded, is_statistic, loose, means

_MOST_TEXT_COLUMNS = 100
ONE_PAIR: Statement = {"pair": None}


def _text_columns(records: Records) -> list[int]:
    """The columns whose cells could be variable names, integers included."""
    found = []
    for c in records.columns:
        texts = records.texts(c)
        n_words = sum(cell(text).kind is Kind.TEXT for text in texts)
        if texts and (2 * n_words > len(texts) or not any(map(is_fraction, texts))):
            found.append(c)
    return found if len(found) <= _MOST_TEXT_COLUMNS else []


def _two(records: Records, a: int, b: int) -> Statement:
    return {"var1": records.name(a), "var2": records.name(b)}


def headed_pairs(records: Records, pattern: re.Pattern[str]) -> list[Statement]:
    """The pairs of columns whose headings match, first the ones that vary within studies."""
    names = {c: loose(records.header.cells[c]) for c in _text_columns(records)}
    found = (x for x in combinations(names, 2) if pattern.fullmatch(f"{names[x[0]]} {names[x[1]]}"))
    return [_two(records, *x) for x in sorted(found, key=lambda x: -records.count(*x))]


def _sharing_names(records: Records, columns: list[int]) -> list[Statement]:
    """The two columns that have the most words in common, if any have."""
    texts = {c: records.texts(c) for c in columns if not means(vocabulary.STUDY, records.name(c))}
    words = {c: [folded(x) for x in own if cell(x).kind is Kind.TEXT] for c, own in texts.items()}
    names = {c: set(x) for c, x in words.items() if 2 * len(x) > len(records.rows[:SAMPLE_ROWS])}
    pairs = [(a, b) for a, b in combinations(names, 2) if texts[a] != texts[b]]
    shared = {(a, b): len(names[a] & names[b]) for a, b in pairs}
    if not any(shared.values()):
        return []
    a, b = max(shared, key=shared.__getitem__)
    # Two moderators may share "yes" and "no". But only a whole matrix pairs a name with itself.
    alike = [row for row in records.rows if len({row.cells[a], row.cells[b], ""}) < 3]
    is_odd = bool(alike) or all(vocabulary.INSTRUMENT.search(records.name(c)) for c in (a, b))
    has_row_per_sample = records.studies + records.sizes and 2 * records.count() > len(records.rows)
    lacks_ones = any(x.cells[a] and all(cell(y).value != 1 for y in x.cells) for x in alike)
    return [] if (is_odd and has_row_per_sample) or lacks_ones else [_two(records, a, b)]


def _in_cells(records: Records, columns: list[int]) -> Iterator[tuple[int, Reading]]:
    """The columns in which every entry can be read as a pair."""
    for c in sorted(set(columns) - set(records.studies[:1])):
        names = {row.cells[c] for row in records.rows} - {""}
        if len((reading := best(readings(names))).pairs) == len(names):
            yield c, reading


def in_headings(records: Records) -> Reading:
    """The pairs that head columns of correlations. If some are marked with an r, only these."""
    names = [records.header.cells[c] for c in records.may_be_correlations]
    marked = [x for x in names if unmarked(x) != x and not means(vocabulary.STATISTIC, x)]
    plain = [name for name in names if not is_statistic(name, names)]
    of_plain = best(x if x.is_clear and plain else x.connected() for x in readings(plain))
    if len(marked) > 1 or (marked and not records.headed("r", vocabulary.CORRELATION)):
        of_marked = best(readings(marked))
        is_helped = len(of_marked.pairs) < len(marked) and set(marked) <= set(of_plain.pairs)
        return of_plain if is_helped else of_marked
    return of_plain


def _as_pairs(records: Records, reading: Reading) -> Statement:
    """The reading as a statement. Any other heading of two known variables is a pair too."""
    headings = {records.name(c): records.header.cells[c] for c in records.columns}
    found = {x: reading.pairs.get(y) or reading.of_known_variables(y) for x, y in headings.items()}
    return {"pairs": {name: pair for name, pair in found.items() if pair}}


def guesses(records: Records) -> Iterator[Statement]:
    """Statements of where the pairs are named, the likeliest first. A matrix gets none."""
    r_columns = records.headed("r", vocabulary.CORRELATION)
    has_r = any(any(map(is_number, records.texts(c))) for c in r_columns)
    texts = _text_columns(records)
    shared = headed_pairs(records, vocabulary.TWINS) or _sharing_names(records, texts)
    yield from headed_pairs(records, vocabulary.TWO_VARIABLES)
    if records.repeats_headings:
        yield from shared
        return
    if (headings := in_headings(records)).has_cycle:
        yield _as_pairs(records, headings)
    cells = dict(_in_cells(records, texts)) if has_r else {}
    for c in records.headed("pair", vocabulary.PAIR) if has_r else ():
        if c in cells or not shared:
            yield {"pair": records.name(c)}
    yield from shared
    cells = {c: x for c, x in cells.items() if x.connected() == x and len(x.pairs) > 1}
    yield from ({"pair": records.name(c)} for c, x in cells.items() if x.has_cycle or x.is_clear)
    if records.describes_studies and has_r:
        yield ONE_PAIR
        yield from ({"pair": records.name(c)} for c in cells)
        # Words that differ between the rows of one study and one n may be variables.
        words = [c for c in texts if not all(map(is_number, records.texts(c)))]
        varying = [c for c in words if records.studies and records.count(c) > records.count()]
        yield from (_two(records, *x) for x in combinations(varying, 2))
    elif records.describes_studies and len(headings.pairs) + headings.is_clear > 1:
        under = (records.texts(c) for c in records.columns if records.name(c) in headings.pairs)
        if not all(any(cell(x).value == 1 for x in own) for own in under):  # No diagonal.
            yield _as_pairs(records, headings)


def is_sheet(records: Records) -> bool:
    """Whether there is a row for each study, even if the numbers happen to fill a square."""
    is_full = all(x and not is_diagonal_mark(x) for row in records.rows for x in row.cells)
    counts = [len(set(records.texts(c))) for c in records.headed("study", vocabulary.STUDY)]
    has_roles = is_full and bool(records.may_be_sizes and records.effects)
    return (has_roles or len(records.rows) in counts) and not records.repeats_headings


def description(table: list[Row], records: Records) -> NoLayout:
    """What was seen in a table that fits no layout, and the call for the user to fill in."""
    header, kinds = records.header, [cell(text).kind for row in table for text in row.cells]
    seen = f"Its header, in line {header.line}, is {header.cells[:50]}."
    if not header.line:
        lack = "numbers" if {Kind.INTEGER, Kind.FRACTION}.isdisjoint(kinds) else "header. Add one"
        seen = f"It begins with {table[0].cells[:50]}, and seems to have no {lack}."
    if Kind.RANGE in kinds:
        seen += f" {kinds.count(Kind.RANGE)} of its cells hold ranges or bounds."
    n = list(map(records.name, records.sizes or records.may_be_sizes))
    r = list(map(records.name, records.headed("r", vocabulary.CORRELATION) or records.effects))
    if z := list(filter(vocabulary.FISHER.search, map(records.name, records.may_be_correlations))):
        seen += f" {z[0]!r} looks like Fisher's z: apply np.tanh, and head the result r."
    r_text = f'"{r[0]}"' if len(r) == 1 else "..."
    seen += f" The columns that could be n are {n}, and those that could be r, from -1 to 1, {r}."
    seen += f' Fill in columns={{"study": ..., "n": ..., "r": {r_text}}}. For a row per pair, add'
    seen += ' "var1" and "var2"; for a column per pair, list them as "pairs" in place of "r".'
    way: Statement = {"r": r[0]} if len(r) == 1 else {"pairs": r}
    return NoLayout(seen, way) if r and header.line else NoLayout(seen)
