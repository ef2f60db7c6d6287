"""Whether records look like studies. What does not is a question, or at least a warning."""

from collections import Counter
from collections.abc import Collection

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, cell, is_fraction
from pymc_qacorr.tables.guesses import ONE_PAIR, headed_pairs, in_headings
from pymc_qacorr.tables.pair_headings import Reading, undated, unmarked
from pymc_qacorr.tables.questions import Question, Statement, remark
from pymc_qacorr.tables.records import Records
from pymc_qacorr.tables.study_columns import Groups
from pymc_qacorr.tables.vocabulary import folded, means, words_of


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
    if role in records.roles:
        return
    headed, alike = records.headed(role, pattern), []
    for c in records.may_be_sizes if role == "n" else records.effects:
        words = words_of(records.name(c))
        rest = "".join(word for word in words if not means(pattern, word))
        is_alike = any(means(pattern, x) for x in [*words, "".join(words[:2])])
        if is_alike and not (role == "r" and means(vocabulary.UNCERTAINTY, rest)):
            alike.append(c)
    first = next(iter(headed + alike), 0)
    if rivals := [c for c in headed + alike if records.texts(c) not in ([], records.texts(first))]:
        names = list(map(records.name, dict.fromkeys([first, *rivals])))
        cause, ways = f"source has {names}, so which column is {role}?", [{role: x} for x in names]
        if len(headed) != 1 or folded(names[0]) != role:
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
    for date, typed in undated(names).items():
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
    if alike and all(unmarked(x) != x for x in reading.pairs):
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
        _check_headings(records, in_headings(records)._replace(pairs=guess["pairs"]))
    elif guess == ONE_PAIR and rivals:
        names = list(dict.fromkeys(name for rival in rivals for name in rival.values()))
        remark(f"source was read as one pair, but {names} may name several.", guess, *rivals)
    elif two and guess not in (headed := headed_pairs(records, vocabulary.TWO_VARIABLES)):
        cause = f"source's columns {list(guess.values())} may name variables, or describe studies."
        if ONE_PAIR in rivals and records.count() == records.count(*two):
            raise Question(cause, guess, ONE_PAIR)
        uses = Counter(folded(row.cells[c]) for row in records.rows for c in two)
        if records.count() > 2 and (rare := [x for x, count in uses.items() if count == 1]):
            remark(f"{cause} They were read as variables, but only one row has {rare}.", guess)
    elif two and len(headed) > 1:
        remark(f"source was read by {guess}, but other columns may name the variables.", *headed)
