"""Where a table of records names its pairs of variables, and where it holds their correlations."""

import re
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

from pymc_qacorr.exceptions import warn
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number
from pymc_qacorr.tables.limits import NoLayout
from pymc_qacorr.tables.pair_headings import Pair, Reading, best, readings, unmarked
from pymc_qacorr.tables.records import Records
from pymc_qacorr.tables.vocabulary import folded, loose, means

_MOST_TEXT_COLUMNS, _SAMPLE_ROWS = 100, 2000
_PAIR_NAMES = re.compile(
    r"([a-z]+)1 \1[2]|([a-z]*)x \2y|([a-z]*)i \3j|([a-z]+)a \4b|row col(umn)?|from to|iv dv"
    r"|predictor (outcome|criterion)|outcome predictor"
)


class Design(NamedTuple):
    #: The columns that name pairs, and those that hold correlations.
    naming: list[int]
    values: list[int]
    #: For a row, the pair of each column of values. An empty name is missing.
    pairs: Callable[[Row], list[Pair]]


def _value_column(records: Records, naming: list[int]) -> int:
    headings, spare = records.header.cells, [c for c in records.columns if c not in naming]
    for pattern in (vocabulary.CORRELATION, vocabulary.VALUE):
        if found := [c for c in records.headed("r", pattern) if c not in naming]:
            break
    else:
        found = [
            c
            for c in spare
            if any(is_fraction(row.cells[c]) for row in records.rows)
            and not any(abs(cell(row.cells[c]).value) > 1 for row in records.rows)
            and not means(vocabulary.UNCERTAINTY, headings[c])
        ]
    if len(found) != 1:
        raise NoLayout(
            f"As a row per pair, any of the columns {[headings[c] for c in found or spare]} may "
            "hold the correlations; Fisher's z must be turned back with tanh first."
        )
    return found[0]


def _in_two_columns(records: Records, a: int, b: int) -> Design:
    return Design([a, b], [_value_column(records, [a, b])], lambda x: [(x.cells[a], x.cells[b])])


def _text_columns(records: Records) -> list[int]:
    """Those that may name variables, which integers can."""
    found = []
    for c in records.columns:
        texts = [row.cells[c] for row in records.rows[:_SAMPLE_ROWS] if row.cells[c]]
        n_words = sum(cell(text).kind is Kind.TEXT for text in texts)
        if texts and (2 * n_words > len(texts) or not any(map(is_fraction, texts))):
            found.append(c)
    return found if len(found) <= _MOST_TEXT_COLUMNS else []


def _headed_variables(records: Records) -> tuple[int, int] | None:
    headings = list(map(loose, records.header.cells))
    pairs = combinations(_text_columns(records), 2)
    return next(
        ((a, b) for a, b in pairs if _PAIR_NAMES.fullmatch(f"{headings[a]} {headings[b]}")), None
    )


def _columns_sharing_names(records: Records) -> tuple[int, int] | None:
    sample = records.rows[:_SAMPLE_ROWS]
    texts = {c: [row.cells[c] for row in sample] for c in _text_columns(records)}
    words = {c: [folded(x) for x in own if cell(x).kind is Kind.TEXT] for c, own in texts.items()}
    names = {c: set(own) for c, own in words.items() if 2 * len(own) > len(sample)}
    pairs = [(a, b) for a, b in combinations(names, 2) if texts[a] != texts[b]]
    shared = {(a, b): len(names[a] & names[b]) for a, b in pairs}
    if not any(shared.values()):
        return None
    a, b = max(shared, key=shared.__getitem__)
    # Two moderators may share "yes" and "no". But only a whole matrix pairs a name with itself.
    is_odd = any(x == y or not (x and y) for x, y in zip(texts[a], texts[b], strict=True))
    keys = {tuple(row.cells[c] for c in records.studies[:1]) for row in sample}
    return None if is_odd and records.studies and 2 * len(keys) > len(sample) else (a, b)


def _pair_columns(records: Records) -> dict[int, Reading]:
    """Those columns in which every entry can be read as a pair."""
    found = {}
    for c in set(_text_columns(records)) - {*records.studies[:1]}:
        names = {row.cells[c] for row in records.rows} - {""}
        if len((reading := best(readings(names))).pairs) == len(names):
            found[c] = reading
    return found


def _in_one_column(records: Records, c: int) -> Design:
    pairs = best(readings({row.cells[c] for row in records.rows} - {""})).pairs
    for row in records.rows:
        if row.cells[c] and row.cells[c] not in pairs:
            raise ValueError(
                f"source has {row.place(c)} as a pair, which does not split into two variables as "
                "the others do. Write them all like 'tide ~~ wind'."
            )
    return Design([c], [_value_column(records, [c])], lambda x: [pairs.get(x.cells[c], ("", ""))])


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold()) or [""]


def _is_statistic(heading: str, headings: set[str]) -> bool:
    """As alpha_tide or p_tide_wind are. A lone letter beside one word may be a variable."""
    words = _words(heading)
    ends = words[0], words[-1]
    if any(means(vocabulary.STATISTIC, word) for word in ends):
        return True
    rests = heading[len(ends[0]) + 1 :], heading[: -len(ends[1]) - 1]
    pairs = zip(ends, rests, strict=True)
    return len(words) > 2 and any(
        (word == "z" and "Z" not in heading) or (word in ("n", "p", "t", "v") and rest in headings)
        for word, rest in pairs
    )


def _may_be_correlations(texts: list[str]) -> bool:
    """A stray value must not turn a pair into a moderator: it is refused when it is read."""
    return any(map(is_fraction, texts)) and 2 * sum(abs(cell(x).value) < 1 for x in texts) >= len(
        texts
    )


def _pair_headings(records: Records) -> Reading:
    """Those over columns of correlations. If some are marked with an r, those alone."""
    headings = records.header.cells
    names = [headings[c] for c in records.columns if _may_be_correlations(records.texts(c))]
    marked = [
        name for name in names if unmarked(name) != name and not means(vocabulary.STATISTIC, name)
    ]
    if len(marked) > 1 or (marked and not records.headed("r", vocabulary.CORRELATION)):
        return best(readings(marked))
    plain = [name for name in names if not _is_statistic(name, set(names))]
    return best(x if x.is_clear and plain else x.connected() for x in readings(plain))


def _in_headings(records: Records, reading: Reading) -> Design:
    """Any other heading of two known variables is a pair too, whatever lies under it."""
    headings, variables = records.header.cells, reading.variables
    found, doubtful = (
        {c: reading.pairs[x] for c, x in enumerate(headings) if x in reading.pairs},
        [],
    )
    words = {word for pair in reading.pairs.values() for name in pair for word in _words(name)}
    for c in (c for c in records.columns if c not in found):
        cuts = [pair for x in readings([headings[c]]) for pair in x.pairs.values()]
        known = [len(variables & set(map(folded, pair))) for pair in cuts]
        texts, squeezed = records.texts(c), loose(headings[c])
        is_companion = any(loose(unmarked(x)) in squeezed for x in reading.pairs)
        if 2 in known and not (is_companion and unmarked(headings[c]) == headings[c]):
            found[c] = cuts[known.index(2)]
        elif _may_be_correlations(texts) and not is_companion:
            is_signed = any(cell(x).value < 0 for x in texts)
            if is_signed or words & set(_words(headings[c])):
                doubtful.append(headings[c])
    if doubtful:
        warn(
            f"source has the columns {doubtful}, which were taken to describe the studies, and not "
            'as correlations. To say which columns are pairs, pass columns={"pairs": [...]}.'
        )
    columns = sorted(found)
    return Design([], columns, lambda _: [found[c] for c in columns])


def _named_pairs(records: Records) -> Design:
    headings = [records.header.cells[c] for c in records.pairs]
    split = best(readings(headings)).pairs
    pairs = [
        given or split.get(x) for x, given in zip(headings, records.pairs.values(), strict=True)
    ]
    if None in pairs:
        raise ValueError(
            f'columns["pairs"] has {headings[pairs.index(None)]!r}, which does not split into two '
            'variables in one way. Give each its variables, as in {"r1": ("tide", "wind")}.'
        )
    return Design([], list(records.pairs), lambda _: [pair for pair in pairs if pair])


def _vary_within_samples(records: Records) -> list[int]:
    """The columns of text that differ between rows with one study's name and one n."""
    keys = [*records.studies[:1], *records.headed("n", vocabulary.SIZE)[:1]]

    def count(columns: list[int]) -> int:
        return len({tuple(row.cells[c] for c in columns) for row in records.rows})

    words = [c for c in _text_columns(records) if not all(map(is_number, records.texts(c)))]
    return [c for c in words if records.studies and count([*keys, c]) > count(keys)]


def _one_pair(records: Records, rivals: list[int]) -> Design:
    if headings := [records.header.cells[c] for c in rivals]:
        warn(
            f"source was read as one pair of variables, but the columns {headings} may name several"
            '. If they do, pass them in columns= as "pair", or as "var1" and "var2". If not, pass '
            'columns={"pair": None}.'
        )
    return Design([], [_value_column(records, [])], lambda _: [("0", "1")])


def design_of(records: Records) -> Design | None:
    """By `columns=`, then by headings, then by what the cells hold. None for a matrix."""
    roles = records.roles
    if records.pairs:
        return _named_pairs(records)
    if (a := roles.get("var1")) is not None and (b := roles.get("var2")) is not None:
        return _in_two_columns(records, a, b)
    if (c := roles.get("pair")) is not None:
        return _in_one_column(records, c)
    r_columns = records.headed("r", vocabulary.CORRELATION)
    has_r = any(any(map(is_number, records.texts(c))) for c in r_columns)
    if "pair" in roles and has_r:
        return _one_pair(records, [])
    if headed := _headed_variables(records):
        return _in_two_columns(records, *headed)
    shared = _columns_sharing_names(records)
    if records.repeats_headings:
        return _in_two_columns(records, *shared) if shared else None
    in_headings = _pair_headings(records)
    if in_headings.has_cycle:
        return _in_headings(records, in_headings)
    in_cells = _pair_columns(records) if has_r else {}
    for c in records.headed("pair", vocabulary.PAIR) if has_r else ():
        if c in in_cells or not shared:
            return _in_one_column(records, c)
    if shared:
        return _in_two_columns(records, *shared)
    in_cells = {c: x for c, x in in_cells.items() if x.connected() == x and len(x.pairs) > 1}
    if likely := [c for c, x in in_cells.items() if x.has_cycle or x.is_clear]:
        return _in_one_column(records, likely[0])
    if not records.describes_studies:
        return None
    if has_r:
        varying = _vary_within_samples(records)
        return _one_pair(records, list(in_cells) or (varying if varying[1:] else []))
    under = [records.texts(c) for c, x in enumerate(records.header.cells) if x in in_headings.pairs]
    has_diagonal = all(any(cell(x).value == 1 for x in texts) for texts in under)
    if len(in_headings.pairs) + in_headings.is_clear > 1 and not has_diagonal:
        return _in_headings(records, in_headings)
    return None
