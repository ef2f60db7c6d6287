"""The studies of a table of records: a row for each pair, or a row for each sample."""

import re
from collections import Counter
from itertools import chain

from pymc_qacorr.tables import acceptance, study_columns, vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number
from pymc_qacorr.tables.pair_headings import Pair, best, readings
from pymc_qacorr.tables.questions import NoLayout, Question, remark, remark_on_strays
from pymc_qacorr.tables.records import Records
from pymc_qacorr.tables.study_cells import Places, Study
from pymc_qacorr.tables.study_columns import Groups, by_study, constant_columns, size_of
from pymc_qacorr.tables.vocabulary import CORRELATION, NOTE, VALUE, folded, means


def _with_values(records: Records) -> Records:
    """The records, with their one column of correlations settled."""
    acceptance.check_rivals(records, "r")
    found = records.headed("r", CORRELATION) or records.headed("r", VALUE)
    spare = [c for c in records.effects if "size" not in folded(records.name(c))]  # It may be a d.
    found = found or [c for c in spare if not any(abs(cell(x).value) > 1 for x in records.texts(c))]
    if len(found) != 1:
        raise NoLayout("No one column holds the correlations.")
    return records._replace(roles=records.roles | {"r": found})


def _with_data_rows(table: list[Row], records: Records) -> Records:
    """The records without notes, units and totals."""
    rows, totals, first, naming = [], [], next(iter(records.studies), 0), records.naming
    for row in records.rows:
        is_entry = any(row.cells[c] for c in naming or (records.values if row.cells[first] else ()))
        if means(vocabulary.TOTAL, row.cells[first]) and not any(row.cells[c] for c in naming):
            totals.append(row.line)
            remark(f"source has a summary of the studies in line {row.line}, which was left out.")
        elif is_entry or any(map(is_fraction if naming else is_number, row.cells)):
            rows.append(row)
    lines, header = {row.line for row in rows}.union(totals), records.header
    strays = [row for row in table if row.line > header.line and row.line not in lines]
    strays = [x for x in strays if x.cells != header.cells and not NOTE.match("".join(x.cells))]
    places = (row.place(c) for row in strays for c in range(len(row.cells)))
    remark_on_strays(x for x in places if abs(x.value) > 0 or re.search(r"[.,]\d", x.text))
    if not rows:
        raise NoLayout("It has no numbers below its header.")
    return records._replace(rows=rows)


def _pairs(records: Records) -> dict[int, list[Pair]]:
    """By line, the pair of each column of correlations."""
    if len(naming := records.naming) == 2:
        return {row.line: [(row.cells[naming[0]], row.cells[naming[1]])] for row in records.rows}
    heading_of = records.name if records.halves else records.header.cells.__getitem__
    headings = list(map(heading_of, records.given("pairs")))
    by_line = {row.line: headings or [row.cells[c] for c in naming] for row in records.rows}
    names = dict.fromkeys(chain(*by_line.values()))
    split = best(readings(names)).pairs | dict(records.halves)
    if unsplit := [name for name in names if name not in split]:
        advice = 'Write it like "a ~~ b", or give its variables in columns["pairs"].'
        raise ValueError(f"source's pair {unsplit[0]!r} does not split into two. {advice}")
    if not records.halves:
        way = {"pair": records.name(naming[0]) if naming else None, "pairs": split}
        acceptance.check_dates(names, way)
    return {line: [split[x] for x in own] or [("0", "1")] for line, own in by_line.items()}


def _places(records: Records, rows: list[Row], pairs: dict[int, list[Pair]], index: dict) -> Places:
    places = Places()
    for row in rows:
        for (a, b), own in zip(pairs[row.line], map(row.place, records.values), strict=True):
            earlier = places.setdefault((index[folded(a)], index[folded(b)]), own)
            if earlier.text != own.text and cell(earlier.text) != cell(own.text):
                other = next(x for x in rows if x.line == earlier.line)
                spare = set(records.columns).difference(records.sizes, records.may_be_correlations)
                further = [c for c in sorted(spare) if other.cells[c] != row.cells[c]]
                keys = [list(map(records.name, sorted({c, *records.studies}))) for c in further]
                advice = "Keep one, or tell two samples apart by a column named 'study'."
                cause = f"source has {earlier} and {own} for the pair ({a}, {b}). {advice}"
                raise Question(cause, *({"study": key} for key in keys))
    return places


def _samples(records: Records, n_keys: int) -> tuple[list[int], Groups]:
    """The columns that name samples, and a sample for each row. A paper's name may repeat."""
    named, rows, first = records.studies, records.rows, [row.cells[0] for row in records.rows]
    if not named and "study" not in records.roles:  # Ids serve, or a first column of words.
        are_names = len(set(first)) == len(first) and all(cell(x).kind is Kind.TEXT for x in first)
        ids = list(filter(records.texts, records.headed("id", vocabulary.ID)))
        named = ids[:1] or [0] * (0 in records.columns and are_names)
    numbers = [row.name or str(i) for i, row in enumerate(rows)]
    names = study_columns.filled_down(rows, named[:n_keys]) if named else numbers
    counts, seen, groups = Counter(names), Counter[str](), Groups()
    for name, row in zip(names, rows, strict=True):
        key = name
        while counts[name] > 1 and key in counts:  # Past any such name that the user has.
            seen[name] += 1
            key = f"{name} ({seen[name]})"
        groups[key] = [row]
    return named, groups


def _in_words(records: Records, named: list[int], coords: dict[str, str]) -> str:
    """Every column under its role."""
    roles = {"Studies": named, "Sample sizes": records.sizes, "Variables": records.naming}
    roles["Correlations"] = records.values
    roles["Coordinates"] = [c for c, x in enumerate(records.header.cells) if x in coords]
    rest = set(range(len(records.header.cells))).difference(*roles.values())
    roles["Left out"] = sorted(filter(records.texts, rest))
    return "".join(f"\n{x}: {', '.join(map(records.name, own))}" for x, own in roles.items() if own)


def long_studies(table: list[Row], records: Records) -> list[Study]:
    """The studies in records whose roles say how the pairs are named."""
    records = _with_data_rows(table, records if records.given("pairs") else _with_values(records))
    acceptance.check_cells(records)
    rows, pairs, n_keys = records.rows, _pairs(records), len(records.given("study")) or 1
    names = (name for own in pairs.values() for pair in own for name in pair)
    labels: list = list(dict.fromkeys(study_columns.in_first_spelling(names)))
    index = {folded(name): i for i, name in enumerate(labels)}
    labels = labels if records.naming or labels != ["0", "1"] else [None, None]
    items = [tuple(map(folded, own[0])) for own in pairs.values()]
    others = [c for c in records.columns if c not in records.sizes]
    has_one_pair = len(set(items)) == 1 and any(row.cells != rows[0].cells for row in rows)
    if not records.naming or (records.studies and has_one_pair):
        named, groups = _samples(records, n_keys)
    else:
        named, groups = records.studies, by_study(rows, records.studies, others, items, n_keys)
    acceptance.check_keys(records, named, groups)
    spare = sorted(others + records.given("study", "keep"))
    mark = study_columns.decimal_mark_of(rows)
    coords = constant_columns(records.header, groups, spare, named, records.given("keep"))
    keys = named or [c for c in others if set(records.texts(c)) == set(groups)][:1]
    studies, layout = [], _in_words(records, keys, next(iter(coords.values())))
    sized = records.sizes if len(groups) > 1 else []
    for name, own in groups.items():
        n = size_of(name, [row.place(c) for row in own for c in sized], mark)
        places = _places(records, own, pairs, index)
        studies.append(Study(name, labels, places, n, coords[name], layout))
    acceptance.check_metric(records)
    return studies
