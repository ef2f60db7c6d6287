"""Guess where records name their pairs, as `columns=` would state it, and question the guess.

A name such as ``tide_wind`` is never split by itself: the separator wins under which all names fit.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import combinations, product
from typing import NamedTuple

from dateutil.parser import parse
from scipy.cluster.hierarchy import DisjointSet

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_diagonal_mark, is_fraction, is_number
from pymc_qacorr.tables.questions import NoLayout, Question, Statement, remark
from pymc_qacorr.tables.records import SAMPLE_ROWS, Records
from pymc_qacorr.tables.study_columns import Groups
from pymc_qacorr.tables.vocabulary import folded, is_statistic, loose, means, words_of

Pair = tuple[str, str]

#: These are seldom part of one variable's name.
_CLEAR = [r"~~|<->|↔|×|--|__", r"[ _.](?i:and|with|vs\.?|versus|x|by|&)[ _.]", r" [-–—] "]
_SEPARATORS = [*_CLEAR, "[,;:/|*&~]", "[-–—]", "_", r"\.", " "]
_R = "(?:r|[Rr]ho|[Cc]orr?(?:elation)?)"
#: A footnote's mark, or a note in brackets, at the end of a name.
_NOTE = r" ?[*†‡]+$|(?:^| )[(\[][^(),\[\]]*[)\]]$"
_MARKED = re.compile(
    rf"(?i:{_R}) ?[(\[](.+)[)\]]\W*|{_R}[ _.:]+(.+[\W_].+)|(.+[\W_].+?)[ _.]+\(?{_R}\)?"
)
#: As in r12, rXY and r1.10.
_SUBSCRIPTS = re.compile(rf"r[ _.]?(?:([^\W_])[_.]?([^\W_])|(\d+)[_.](\d+))(?:{_NOTE})?")
_INITIALS = re.compile(r"r[ _.]?([A-Z])([A-Z])(?![A-Za-z])")
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = re.compile(
    rf"\d{{4}}-\d\d-\d\d(?: 00:00:00)?|\d\d?([/.])\d\d?\1\d{{2,4}}|\d\d?\W+{_MONTH}|{_MONTH}\W\d\d"
)
_MOST_TEXT_COLUMNS = 100
ONE_PAIR: Statement = {"pair": None}


class Reading(NamedTuple):
    pairs: dict[str, Pair]
    #: Whether the spelling itself says that these are pairs.
    is_clear: bool

    @property
    def variables(self) -> set[str]:
        return {folded(name) for pair in self.pairs.values() for name in pair}

    @property
    def has_cycle(self) -> bool:
        """Whether the pairs close a triangle, which names that merely share a word hardly do."""
        edges = {frozenset(map(folded, pair)) for pair in self.pairs.values()}
        return len(edges) >= len(self.variables) > 0

    def connected(self) -> "Reading":
        """The largest set of pairs that hang together."""
        sets = DisjointSet(self.variables)
        for first, second in self.pairs.values():
            sets.merge(folded(first), folded(second))
        roots = {name: sets[folded(pair[0])] for name, pair in self.pairs.items()}
        largest = [root for root, _ in Counter(roots.values()).most_common(1)]
        return self._replace(pairs={x: self.pairs[x] for x in roots if roots[x] in largest})

    def is_companion(self, heading: str) -> bool:
        """Whether a column holds another statistic of one of the pairs, as p_tide_wind does."""
        cores = (loose(_unmarked(name)) for name in self.pairs)
        rests = [loose(heading).replace(core, "", 1) for core in cores if core in loose(heading)]
        return any(not re.fullmatch(r"r\d*", rest) for rest in rests)

    def of_known_variables(self, heading: str) -> Pair | None:
        if self.is_companion(heading) and _unmarked(heading) == heading:
            return None
        cuts = (pair for x in readings([heading]) for pair in x.pairs.values())
        return next((pair for pair in cuts if set(map(folded, pair)) <= self.variables), None)


def _undated(names: Iterable[str]) -> dict[str, str]:
    """The entries, such as 1-2, of which a spreadsheet may have made dates of one year."""
    with suppress(ValueError):
        dates = {name: parse(name) for name in names if _DATE.fullmatch(name)}
        if len({date.year for date in dates.values()}) == 1:
            return {x: "{}-{}".format(*sorted([y.month, y.day])) for x, y in dates.items()}
    return {}


def _unmarked(name: str) -> str:
    """A pair's name without the r that says that it is a correlation."""
    if match := _SUBSCRIPTS.fullmatch(name):
        return "_".join(filter(None, match.groups()))
    match = _MARKED.fullmatch(name)
    return name if match is None else next(filter(None, match.groups()))


def _cuts(name: str, separator: str) -> list[Pair]:
    spans = (match.span() for match in re.finditer(separator, name))
    halves = ((name[:start].strip(), name[end:].strip()) for start, end in spans)
    return [(a, b) for a, b in halves if a and b and folded(a) != folded(b)]


def _split(names: Mapping[str, str], separator: str) -> dict[str, Pair]:
    """Cuts the spelling of each name. Of two cuts, the one wins whose halves other names have."""
    cuts = {name: _cuts(_unmarked(spelling), separator) for name, spelling in names.items()}
    uses = Counter(x for own in cuts.values() for x in {folded(y) for cut in own for y in cut})
    pairs = {}
    for name, own in cuts.items():
        support = [uses[folded(a)] * uses[folded(b)] for a, b in own]
        if support and support.count(max(support)) == 1:
            pairs[name] = own[support.index(max(support))]
    return pairs


def readings(names: Collection[str]) -> list[Reading]:
    """A reading for each separator, with the names whole and then without their notes."""
    initials = Reading({x: (m[1], m[2]) for x in names if (m := _INITIALS.match(x))}, True)
    are_initials = initials.has_cycle or any(map(_SUBSCRIPTS.fullmatch, names))
    if are_initials and initials.connected().pairs.keys() == set(names):
        return [initials]  # Whatever follows them, as in r_XM_end, is a note.
    marked, whole = (
        all(_unmarked(x) != x for x in names),
        {x: x for x in names} | _undated(names),
    )
    bare = {name: re.sub(_NOTE, "", spelling) for name, spelling in whole.items()}
    forms = product([whole] if bare == whole else [whole, bare], _SEPARATORS)
    return [Reading(_split(form, x), (marked and x != " ") or x in _CLEAR) for form, x in forms]


def best(options: Iterable[Reading]) -> Reading:
    """The reading with the most different pairs, and then with the fewest variables."""
    return max(options, key=lambda x: (len(set(x.pairs.values())), -len(x.variables)))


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


def _headed_pairs(records: Records, pattern: re.Pattern[str]) -> list[Statement]:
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


def _in_headings(records: Records) -> Reading:
    """The pairs that head columns of correlations. If some are marked with an r, only these."""
    names = [records.header.cells[c] for c in records.may_be_correlations]
    marked = [x for x in names if _unmarked(x) != x and not means(vocabulary.STATISTIC, x)]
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
    shared = _headed_pairs(records, vocabulary.TWINS) or _sharing_names(records, texts)
    yield from _headed_pairs(records, vocabulary.TWO_VARIABLES)
    if records.repeats_headings:
        yield from shared
        return
    if (headings := _in_headings(records)).has_cycle:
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


def check_cells(records: Records) -> None:
    """Each row has its cells, and each column one heading."""
    header, rows, naming, texts = records.header, records.rows, records.naming, records.texts
    headed = [c for c, text in enumerate(header.cells) if text] or [len(header.cells) - 1]
    # A row with a number in each column of correlations has not slipped.
    decimal = records.values + records.may_be_correlations
    short = [x for x in rows if not all(is_fraction(x.cells[c]) for c in decimal)]
    for c in records.columns + naming:
        # Correlations among words or counts have slipped there, if their rows end early or late.
        slipped = [x for x in short if is_fraction(x.cells[c]) and abs(cell(x.cells[c]).value) < 1]
        n_small = 0 if c in naming else sum(abs(cell(x).value) < 10 for x in texts(c))
        are_uneven = all(not x.cells[headed[-1]] or any(x.cells[headed[-1] + 1 :]) for x in slipped)
        if slipped and are_uneven and n_small <= len(slipped) <= len(texts(c)) / 2:
            cause = f"source has {slipped[0].place(c)} under {records.name(c)!r}, so the row of"
            mend = "Line its cells up with the header, with an empty cell for a missing value."
            raise Question(f"{cause} {slipped[0].cells[0]!r} lacks a cell or has one more. {mend}")
    for place in (row.place(c) for row in rows for c in naming if not row.cells[c]):
        advice = "Fill it in. For a variable called NA, pass the path and not a data frame."
        raise ValueError(f"source names no variable in {place}. {advice}")
    usual = max(header.width, min(row.width for row in rows))  # All may end in a separator.
    usual = header.width if any(any(row.cells[header.width :]) for row in rows) else usual
    counts = Counter(folded(header.cells[c]) for c in records.columns + records.values + naming)
    unheaded = [c for c in records.columns if c > headed[0] and not header.cells[c]]
    faults: dict[str, list] = {
        "more or fewer cells than headings in line": [x.line for x in rows if x.width != usual],
        "cells without a heading, left out, in column": [c + 1 for c in unheaded if texts(c)],
        "several columns headed": [x for x, count in counts.items() if x and count > 1],
    }
    for fault, found in faults.items() if header.line else ():
        if where := listing(list(map(str, found))):
            remark(f"source has {fault} {where}. Check that each value is under its own heading.")


def check_rivals(records: Records, role: str) -> None:
    """Only one column is headed and filled like n, or like r. A bare n or r wins over n_items."""
    pattern = vocabulary.SIZE if role == "n" else vocabulary.CORRELATION
    if role in records.roles or not (headed := records.headed(role, pattern)):
        return
    first, alike = headed[0], []
    for c in records.may_be_sizes if role == "n" else records.effects:
        words = words_of(records.name(c))
        rest = "".join(word for word in words if not means(pattern, word))
        is_alike = any(means(pattern, x) for x in [*words, "".join(words[:2])])
        if is_alike and not (role == "r" and means(vocabulary.UNCERTAINTY, rest)):
            alike.append(c)
    if rivals := [c for c in headed + alike if records.texts(c) not in ([], records.texts(first))]:
        names = list(map(records.name, dict.fromkeys([first, *rivals])))
        cause, ways = f"source has {names}, so which column is {role}?", [{role: x} for x in names]
        if len(headed) > 1 or folded(names[0]) != role:
            raise Question(cause, *ways)
        remark(f"{cause} {names[0]!r} was taken.", *ways)


def check_metric(records: Records) -> None:
    """No column says that some rows hold an r, and that others hold another statistic."""
    for c in (c for c in records.columns if "r" in records.texts(c)):
        others = [x.place(c) for x in records.rows if not means(vocabulary.VALUE, x.cells[c])]
        if places := [str(x) for x in others if x.kind is Kind.TEXT]:
            cause = f"source has {listing(places)} under {records.name(c)!r}, but other rows have r"
            advice = "Convert those rows to r, or delete them. If the column names no statistic,"
            raise Question(f'{cause}. {advice} list it in columns["keep"].')


def check_keys(records: Records, named: list[int], groups: Groups) -> None:
    """No study has the numbers of two samples, and no name those of two papers."""
    samples = records.headed("study", vocabulary.SAMPLE, vocabulary.SAMPLE_KEY)
    papers = records.headed("study", vocabulary.PAPER_KEY, vocabulary.STUDY)
    ids = records.headed("study", vocabulary.ID)
    papers += [c for c in ids if len(set(texts := records.texts(c))) < len(texts)]
    for c in sorted({*samples, *papers} - set(named[:1])) if "study" not in records.roles else ():
        is_mixed = any(len({row.cells[c] for row in own} - {""}) > 1 for own in groups.values())
        paired = {(x.cells[k], x.cells[c]) for x in records.rows if x.cells[c] for k in named[:1]}
        if is_mixed or (c in papers and c not in named and len(dict(paired)) < len(paired)):
            key = list(map(records.name, dict.fromkeys(papers + named + samples)))
            cause = f"source's rows with different {records.name(c)!r} were read under one name."
            remark(cause, {"study": key}, {"study": list(map(records.name, named[:1]))})


def check_dates(names: Collection[str], way: Statement) -> None:
    """Refuses names of pairs that a spreadsheet turned into dates. `way` turns them back."""
    for date, typed in _undated(names).items():
        cause = f"source has the date {date!r} as a pair, which a spreadsheet made of {typed}."
        raise Question(cause, way)


def _check_variables(reading: Reading, signed: list[str]) -> None:
    """Questions the variables of headings that only an underscore, a dot or the like splits."""
    first, second = (set(side) for side in zip(*reading.pairs.values(), strict=True))
    has_factors = any(all(means(vocabulary.FACTOR, x) for x in side) for side in (first, second))
    if first.isdisjoint(second) and has_factors and not "".join(reading.variables).isdigit():
        cause = f"source's columns {listing(list(reading.pairs))} look like factor loadings."
        raise Question(f'{cause} If they are correlations, list them in columns["pairs"].')
    uses = Counter(folded(name) for pair in reading.pairs.values() for name in pair)
    if lone := [x for x, pair in reading.pairs.items() if 1 in [uses[folded(y)] for y in pair]]:
        cause = f"source's columns {lone} name a variable that no other column has."
        cause += " They may be correlations, or describe the studies."
        ways: list[Statement] = [{"keep": lone}, {"pairs": reading.pairs}]
        if reading.has_cycle and not set(lone) <= set(signed):
            raise Question(cause, *ways)
        remark(f"{cause} They were read as correlations.", *ways)


def _check_headings(records: Records, reading: Reading) -> None:
    """No column like the accepted ones is left over, and none of those describes the studies."""
    columns = {records.name(c): records.texts(c) for c in records.may_be_correlations}
    signed = [x for x, texts in columns.items() if any(cell(text).value < 0 for text in texts)]
    left = [x for x in columns if x not in reading.pairs and not reading.is_companion(x)]
    alike = [x for x in left if vocabulary.MARK.match(x) and not means(vocabulary.STATISTIC, x)]
    if alike and all(_unmarked(x) != x for x in reading.pairs):
        cause = f"source's columns {listing(alike)} do not split into variables as the others do."
        raise Question(f"{cause} Head them like r(tide, wind).", {"pairs": list(columns)})
    if not reading.is_clear:
        _check_variables(reading, signed)
    words = {word for pair in reading.pairs.values() for name in pair for word in words_of(name)}
    if doubtful := [x for x in left if x in signed or words & set(words_of(x))]:
        cause = f"source has {doubtful}, which were taken to describe the studies. If they are"
        remark(f'{cause} pairs, list all pairs in columns["pairs"].', {"keep": doubtful})


def accept(records: Records, guess: Statement, *rivals: Statement) -> None:
    """Questions a guessed layout that is in doubt. `rivals` are the less likely guesses."""
    two = records.stating(guess).given("var1", "var2")
    if "pairs" in guess:
        check_dates(guess["pairs"], guess)
        _check_headings(records, _in_headings(records)._replace(pairs=guess["pairs"]))
    elif guess == ONE_PAIR and rivals:
        names = list(dict.fromkeys(name for rival in rivals for name in rival.values()))
        remark(f"source was read as one pair, but {names} may name several.", guess, *rivals)
    elif two and guess not in (headed := _headed_pairs(records, vocabulary.TWO_VARIABLES)):
        cause = f"source's columns {list(guess.values())} may name variables, or describe studies."
        if ONE_PAIR in rivals and records.count() == records.count(*two):
            raise Question(cause, guess, ONE_PAIR)
        uses = Counter(folded(row.cells[c]) for row in records.rows for c in two)
        if records.count() > 2 and (rare := [x for x, count in uses.items() if count == 1]):
            remark(f"{cause} They were read as variables, but only one row has {rare}.", guess)
    elif two and len(headed) > 1:
        remark(f"source was read by {guess}, but other columns may name the variables.", *headed)
