"""Find the studies in a source, whichever layout it has. If none fits, say what was seen."""

import math
from typing import Any

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_fraction, sample_size
from pymc_qacorr.tables.coordinates import constant_columns
from pymc_qacorr.tables.designs import design_of
from pymc_qacorr.tables.limits import NoLayout
from pymc_qacorr.tables.long import long_studies
from pymc_qacorr.tables.records import records_of
from pymc_qacorr.tables.study_cells import Study
from pymc_qacorr.tables.study_keys import Groups, decimal_mark_of, size_of
from pymc_qacorr.tables.vocabulary import folded, means
from pymc_qacorr.tables.wide import wide_studies

_LONGEST_SHOWN = 200
_LAYOUTS = """The known layouts are:
- a matrix or a triangle, alone, stacked with others, or one on each sheet of a workbook;
- a row per pair, with the columns var1, var2 and r, or pair and r;
- a row per study, with a column for each pair, headed like tide_wind, or one column r.
Rows of studies also take the columns study and n. For other headings, name them, as in \
columns={"study": "id", "n": "size", "var1": "a", "var2": "b", "r": "effect"} or \
columns={"pairs": {"r1": ("tide", "wind")}}. Otherwise rearrange the table, or load it with pandas \
and pass the frame. For raw observations, use qa.correlation_model(data)."""


def refusal(
    table: list[Row], seen: NoLayout, where: str, first_line: str | None = None
) -> ValueError:
    first = (first_line or ", ".join(table[0].cells))[:_LONGEST_SHOWN]
    n_ranges = sum(cell(text).kind is Kind.RANGE for row in table for text in row.cells)
    ranges = f" {n_ranges} of its cells hold ranges or bounds, not single numbers." * bool(n_ranges)
    return ValueError(
        f"{where} fits no layout. It has {len(table)} rows of {len(table[0].cells)} cells, and "
        f"begins with {first!r}.{ranges} {seen}\n{_LAYOUTS}"
    )


def table_studies(table: list[Row], columns: Any, needs_size: bool = False) -> list[Study]:
    records = records_of(table, columns)
    if records and records.rows and (design := design_of(records)):
        return long_studies(table, records, design)
    if columns:
        raise NoLayout(f"With columns={columns!r}, no columns name pairs or hold correlations.")
    studies = wide_studies(table, needs_size)
    for c in records.headed("study", vocabulary.STUDY) if records and len(studies) == 1 else ():
        if records and list(studies[0].labels) == records.texts(c) and not records.repeats_headings:
            raise NoLayout("It has a row for each study, but no heading that names a pair.")
    return studies


def _listed(table: list[Row], names: dict[str, str]) -> dict[str, Study] | None:
    """The sizes and further columns of the studies in `names`, if this sheet lists them."""
    records = records_of(table, None)
    if records is None or not any(records.header.cells):
        return None
    least = 1 if records.describes_studies and not records.repeats_headings else 2
    known = {c: set(map(folded, records.texts(c))) & set(names) for c in records.columns}
    if not (keys := [c for c, found in known.items() if len(found) >= least]):
        return None
    rows = [row for row in records.rows if folded(row.cells[keys[0]]) in names]
    if others := [repr(row.cells[keys[0]]) for row in records.rows if row not in rows]:
        warn(f"source lists the studies {listing(others)}, but has no sheet with such a title.")
    groups = Groups()
    for row in rows:
        groups.setdefault(names[folded(row.cells[keys[0]])], []).append(row)
    sized, mark = [] if records.size is None else [records.size], decimal_mark_of(rows)
    spare = [c for c in records.columns if c not in keys[:1] + sized]
    coords = constant_columns(records.header, groups, spare, [])
    sizes = {
        x: size_of(x, [(row, c) for row in own for c in sized], mark) for x, own in groups.items()
    }
    return {
        str(name): Study(name=name, labels=(), places={}, n=sizes[name], coords=coords[name])
        for name in groups
    }


def _sheet_study(title: str, table: list[Row], columns: Any) -> Study:
    way_out = f"Pass one sheet as pd.read_excel(path, sheet_name={title!r}, header=None)."
    try:
        found = table_studies(table, columns, needs_size=True)
    except NoLayout as seen:
        raise refusal(table, NoLayout(f"{seen} {way_out}"), f"source's sheet {title!r}") from None
    if len(found) != 1 or means(vocabulary.COMPANION, title):
        raise ValueError(f"source has several sheets, but {title!r} is not one study. {way_out}")
    stated = vocabulary.STATED_SIZE.search(title)
    n = sample_size(stated[1], "\0") if stated else found[0].n
    return found[0]._replace(name=vocabulary.STATED_SIZE.sub("", title).strip() or title, n=n)


def workbook_studies(sheets: dict[str, list[Row]], columns: Any) -> list[Study]:
    """A study on each sheet with correlations. Another sheet may list their sizes by name."""
    names, studies = {folded(title): title for title in sheets}, []
    listed: dict[str, Study] = {}
    for title, table in sheets.items():
        others = {key: name for key, name in names.items() if name != title}
        if found := _listed(table, others):
            listed |= found
        elif any(is_fraction(text) for row in table for text in row.cells):
            studies.append(_sheet_study(title, table, columns))
        elif any(cell(text).kind is Kind.INTEGER for row in table for text in row.cells):
            warn(
                f"source's sheet {title!r} has numbers, but no correlations and no column with the "
                "other sheets' names, and was left out. If it holds their n, add that column."
            )
    for i, study in enumerate(studies):
        entry = listed.get(str(study.name), study)
        if entry.n != study.n and not (math.isnan(entry.n) or math.isnan(study.n)):
            sizes = listing([f"{x.n:g}" for x in (study, entry)])
            raise ValueError(f"source gives study {study.name!r} the sizes {sizes}. Keep one.")
        studies[i] = study._replace(
            n=study.n if math.isnan(entry.n) else entry.n, coords=entry.coords
        )
    return studies
