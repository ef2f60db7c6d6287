"""The studies of a table of records: a row for each pair, or a row for each sample."""

from collections import Counter

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, is_number
from pymc_qacorr.tables.coordinates import constant_columns
from pymc_qacorr.tables.designs import Design
from pymc_qacorr.tables.leftovers import warn_of_numbers
from pymc_qacorr.tables.records import Records
from pymc_qacorr.tables.study_cells import Places, Study
from pymc_qacorr.tables.study_keys import Groups, by_study, decimal_mark_of, filled_down, size_of
from pymc_qacorr.tables.vocabulary import folded, means


def _variables(rows: list[Row], design: Design) -> dict[str, str]:
    """Each in its first spelling."""
    spellings: dict[str, str] = {}
    for row in rows:
        for c in design.naming:
            if not row.cells[c]:
                raise ValueError(
                    f"source names no variable in line {row.line}, column {c + 1}. Fill it in; "
                    "for a variable called NA, pass the path and not a data frame."
                )
            if is_fraction(row.cells[c]) and not is_number(row.cells[design.values[0]]):
                raise ValueError(
                    f"source has {row.place(c)} as a variable, and no correlation in that line. "
                    "Line its cells up with the header."
                )
        for name in (name for pair in design.pairs(row) for name in pair):
            spellings.setdefault(folded(name), name)
    return spellings


def _places(rows: list[Row], design: Design, spellings: dict[str, str]) -> Places:
    index, places = {name: i for i, name in enumerate(spellings)}, Places()
    for row in rows:
        for (a, b), column in zip(design.pairs(row), design.values, strict=True):
            earlier, at = places.setdefault((index[folded(a)], index[folded(b)]), (row, column))
            is_same = earlier.cells[at] == row.cells[column]
            if not is_same and cell(earlier.cells[at]) != cell(row.cells[column]):
                advice = "Tell them apart in a column named 'study' or 'sample', or remove one."
                raise ValueError(
                    f"source has {earlier.place(at)} and {row.place(column)} for the pair "
                    f"({a}, {b}). {'Keep one column.' if earlier is row else advice}"
                )
    return places


def _naming_samples(records: Records, spare: list[int]) -> list[int]:
    """Without a column for the study, one of ids serves, or a first one of distinct words."""
    if records.studies or "study" in records.roles:
        return records.studies
    ids = [c for c in spare if means(vocabulary.ID, records.header.cells[c])]
    first = [row.cells[0] for row in records.rows]
    are_names = len(set(first)) == len(first) and all(cell(x).kind is Kind.TEXT for x in first)
    return ids[:1] or [0] * (0 in spare and are_names)


def _samples(rows: list[Row], named: list[int]) -> Groups:
    """A name that comes again is another sample of that paper."""
    if not named:
        return {str(i): [row] for i, row in enumerate(rows)}
    names = filled_down(rows, named[:1])
    counts, seen, groups = Counter(names), Counter[str](), Groups()
    for name, row in zip(names, rows, strict=True):
        key = name
        while counts[name] > 1 and key in counts:  # Past any such name that the user has.
            seen[name] += 1
            key = f"{name} ({seen[name]})"
        groups[key] = [row]
    return groups


def _data_rows(table: list[Row], records: Records, design: Design) -> list[Row]:
    """Without notes, units and totals."""
    rows, totals, first = [], [], next(iter(records.studies), 0)
    for row in records.rows:
        if design.naming:
            is_data = any(row.cells[c] for c in design.naming) or any(map(is_fraction, row.cells))
        else:
            is_entry = row.cells[first] and any(row.cells[c] for c in design.values)
            is_data = any(map(is_number, row.cells)) or bool(is_entry)
        if means(vocabulary.TOTAL, row.cells[first]) and not any(
            row.cells[c] for c in design.naming
        ):
            totals.append(row)
        elif is_data:
            rows.append(row)
    if totals:
        warn(
            f"source has a summary of the studies in line {listing([str(x.line) for x in totals])}"
            ", which was left out. If it is a study, give it another name."
        )
    lines = {row.line for row in rows + totals}
    strays = (row for row in table if row.line > records.header.line and row.line not in lines)
    warn_of_numbers([(x, c) for x in strays for c, text in enumerate(x.cells) if is_fraction(text)])
    return rows


def long_studies(table: list[Row], records: Records, design: Design) -> list[Study]:
    header, used, size = records.header, design.naming + design.values, records.size
    rows = _data_rows(table, records, design)
    spellings = _variables(rows, design)
    spare = [c for c in range(len(header.cells)) if c not in used and c != size]
    items = [tuple(folded(name) for pair in design.pairs(row) for name in pair) for row in rows]
    named = [c for c in records.studies if c in spare]
    has_one_pair = len(set(items)) == 1 and any(row.cells != rows[0].cells for row in rows)
    if not design.naming or (named and has_one_pair):
        named = _naming_samples(records._replace(rows=rows), spare)
        groups, is_counted = _samples(rows, named), not named
    else:
        groups, is_counted = by_study(rows, named, spare, items), False
    has_labels = design.naming or list(spellings) != ["0", "1"]
    labels = list(spellings.values()) if has_labels else [None, None]
    coords, mark = constant_columns(header, groups, spare, named), decimal_mark_of(rows)
    sized = [] if size is None or len(groups) == 1 else [size]
    return [
        Study(
            name=name,
            labels=labels,
            places=_places(group, design, spellings),
            n=size_of(name, [(row, c) for row in group for c in sized], mark),
            coords=coords[name],
            counted_line=group[0].line if is_counted else None,
        )
        for name, group in groups.items()
    ]
