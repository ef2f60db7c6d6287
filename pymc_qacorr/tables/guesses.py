"""Where a table of records may name its pairs, as the statements that `columns=` would make."""

from collections.abc import Iterator
from itertools import combinations

from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, cell, is_fraction, is_number
from pymc_qacorr.tables.pair_headings import Reading, best, is_statistic, readings, unmarked
from pymc_qacorr.tables.questions import Statement
from pymc_qacorr.tables.records import SAMPLE_ROWS, Records
from pymc_qacorr.tables.vocabulary import folded, loose, means

_MOST_TEXT_COLUMNS = 100
ONE_PAIR: Statement = {"pair": None}


def _text_columns(records: Records) -> list[int]:
    """Those that may name variables, which integers can."""
    found = []
    for c in records.columns:
        texts = records.texts(c)
        n_words = sum(cell(text).kind is Kind.TEXT for text in texts)
        if texts and (2 * n_words > len(texts) or not any(map(is_fraction, texts))):
            found.append(c)
    return found if len(found) <= _MOST_TEXT_COLUMNS else []


def _two(records: Records, a: int, b: int) -> Statement:
    return {"var1": records.name(a), "var2": records.name(b)}


def are_headed(records: Records, a: int, b: int) -> bool:
    """Whether two columns' headings say that they hold variables."""
    both = f"{loose(records.header.cells[a])} {loose(records.header.cells[b])}"
    return vocabulary.TWO_VARIABLES.fullmatch(both) is not None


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
    is_odd = any(len({row.cells[a], row.cells[b], ""}) < 3 for row in records.rows)
    is_odd |= all(vocabulary.INSTRUMENT.search(records.header.cells[c]) for c in (a, b))
    has_row_per_sample = records.studies + records.sizes and 2 * records.count() > len(records.rows)
    return [] if is_odd and has_row_per_sample else [_two(records, a, b)]


def _in_cells(records: Records, columns: list[int]) -> Iterator[tuple[int, Reading]]:
    """Those columns in which every entry can be read as a pair."""
    for c in sorted(set(columns) - set(records.studies[:1])):
        names = {row.cells[c] for row in records.rows} - {""}
        if len((reading := best(readings(names))).pairs) == len(names):
            yield c, reading


def in_headings(records: Records) -> Reading:
    """Those over columns of correlations. If some are marked with an r, those alone."""
    names = [records.header.cells[c] for c in records.may_be_correlations]
    marked = [x for x in names if unmarked(x) != x and not means(vocabulary.STATISTIC, x)]
    plain = [name for name in names if not is_statistic(name, names)]
    of_plain = best(x if x.is_clear and plain else x.connected() for x in readings(plain))
    if len(marked) > 1 or (marked and not records.headed("r", vocabulary.CORRELATION)):
        of_marked = best(readings(marked))
        is_helped = len(of_marked.pairs) < len(marked) and set(marked) <= set(of_plain.pairs)
        return of_plain if is_helped else of_marked
    return of_plain


def as_pairs(records: Records, reading: Reading) -> Statement:
    """Any other heading of two known variables is a pair too, whatever lies under it."""
    headings = {records.name(c): records.header.cells[c] for c in records.columns}
    found = {x: reading.pairs.get(y) or reading.of_known_variables(y) for x, y in headings.items()}
    return {"pairs": {name: pair for name, pair in found.items() if pair}}


def guesses(records: Records) -> Iterator[Statement]:
    """The likeliest first. There is none for a matrix."""
    r_columns = records.headed("r", vocabulary.CORRELATION)
    has_r = any(any(map(is_number, records.texts(c))) for c in r_columns)
    shared = _sharing_names(records, texts := _text_columns(records))
    yield from (_two(records, *x) for x in combinations(texts, 2) if are_headed(records, *x))
    if records.repeats_headings:
        yield from shared
        return
    if (headings := in_headings(records)).has_cycle:
        yield as_pairs(records, headings)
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
            yield as_pairs(records, headings)


def last_resorts(records: Records) -> list[Statement]:
    """For a question about a table that fits no layout."""
    names = [records.name(c) for c in records.may_be_correlations if records.describes_studies]
    by_letters = {x: match.groups() for x in names if (match := vocabulary.INITIALS.match(x))}
    ways: list[Statement] = [{"pairs": x} for x in (by_letters, names) if len(x) > 1]
    plain = [x for x in names if not means(vocabulary.UNCERTAINTY, x.replace("size", ""))]
    return ways + [{"r": x} for x in plain]
