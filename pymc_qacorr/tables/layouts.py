"""Find the studies in a source, whichever layout it has."""

import math
import re

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables.acceptance import accept, check_rivals
from pymc_qacorr.tables.cells import Row, has_fractions, is_number, sample_size
from pymc_qacorr.tables.guesses import description, guesses, is_sheet
from pymc_qacorr.tables.long import long_studies
from pymc_qacorr.tables.questions import NoLayout, Question, Statement, remark
from pymc_qacorr.tables.records import NAMING, as_matrices, records_of
from pymc_qacorr.tables.study_cells import Study
from pymc_qacorr.tables.study_columns import Groups, constant_columns, decimal_mark_of, size_of
from pymc_qacorr.tables.vocabulary import COMPANION, CORRELATION, STATED_SIZE, folded, means
from pymc_qacorr.tables.wide import wide_studies


def _table_studies(table: list[Row], stated: Statement, needs_size: bool) -> list[Study]:
    """The studies in the layout that is stated, or else in the likeliest one."""
    records = records_of(table, stated)
    is_one_pair = "pair" in records.roles and records.headed("r", CORRELATION)
    try:
        if records.rows and (records.given(*NAMING) or is_one_pair):
            studies = long_studies(table, records)
        elif found := list(guesses(records)) if records.rows else []:
            accept(records, *found)
            studies = long_studies(table, records.stating(found[0]))
        elif records.given("r") or (is_sheet(records) and "diagonal" not in stated):
            raise description(table, records)
        else:
            studies = wide_studies(as_matrices(table, records), needs_size)
    except NoLayout as complaint:
        # The complaint about a matrix is the cause only if the table plainly is one.
        seen = complaint if records.repeats_headings else description(table, records)
        other = "For raw observations, use qa.correlation_model(data)."
        raise NoLayout(f"source fits no layout. {seen} {other}", *seen.ways) from None
    if len(studies) > 1:
        check_rivals(records, "n")
    return studies


def _listed(table: list[Row], titles: list[str]) -> dict[str | None, Study]:
    """The sizes and further columns of the studies with these titles, if this sheet lists them."""
    records, by_name, groups = records_of(table, {}), {folded(x): x for x in titles}, Groups()
    least = 1 if records.describes_studies and not records.repeats_headings else 2
    known = {c: by_name.keys() & map(folded, records.texts(c)) for c in records.columns}
    keys = [c for c, found in known.items() if len(found) >= least and records.header.line]
    for row in records.rows if keys else ():
        groups.setdefault(by_name.get(folded(row.cells[keys[0]])), []).append(row)
    if others := [repr(row.cells[keys[0]]) for row in groups.pop(None, [])]:
        remark(f"source lists the studies {listing(others)}, but has no sheet with such a title.")
    spare = [c for c in records.columns if c not in keys[:1] + records.sizes]
    coords, mark = constant_columns(records.header, groups, spare, []), decimal_mark_of(table)
    sizes = {x: [row.place(c) for row in own for c in records.sizes] for x, own in groups.items()}
    return {x: Study(x, (), {}, size_of(x, sizes[x], mark), coords[x]) for x in groups}


def _is_title(title: str, text: str) -> bool:
    """Whether a list may mean this sheet, as "3" does "Study 3", and "Berry 1957" does "Berry"."""
    number = re.search(r"[1-9]\d*$", title)
    return text in (title, number[0]) if number else folded(title) in folded(text)


def _retitled(sheets: dict[str, list[Row]], stated: Statement) -> dict[str, list[Row]]:
    """The sheets under their names in the index, which refers to them by a column or by order."""
    table = sheets[index := str(stated["index"])]
    table = as_matrices(table, records_of(table, stated))
    records = records_of(table, {})
    titles = [x for x in sheets if x != index and has_fractions(sheets[x])]
    names = [row.cells[next(iter(records.studies), 0)] for row in records.rows]
    columns = [*zip(*(row.cells for row in records.rows), strict=True), range(1, len(names) + 1)]
    for keys in columns if records.header.line else ():
        found = [(names[k], x) for k, y in enumerate(keys) for x in titles if _is_title(x, str(y))]
        if sorted(dict(found).values()) == sorted(titles) and len(found) == len(names):
            return {index: table} | {name: sheets[title] for name, title in found}
    advice = 'Give it a row for each, with its title, under headings such as "study" and "n".'
    raise ValueError(f'columns["index"]: {index!r} does not list the sheets {titles}. {advice}')


def _sheet_study(title: str, table: list[Row], stated: Statement, others: list[str]) -> Study:
    ways: list[Statement] = [{"index": title}, {"sheet": others}, {"sheet": [title]}]
    try:
        found = _table_studies(table, stated, needs_size=True)
    except NoLayout as seen:
        raise Question(f"In its sheet {title!r}, {seen}", *ways) from None
    if len(found) != 1 or means(COMPANION, title):
        raise Question(f"source needs a choice of sheets, since {title!r} is not one study.", *ways)
    n = sample_size(size[1], "\0") if (size := STATED_SIZE.search(title)) else found[0].n
    return found[0]._replace(name=STATED_SIZE.sub("", title).strip() or title, n=n)


def source_studies(sheets: dict[str, list[Row]], stated: Statement) -> list[Study]:
    """The studies of one table, or a study for each sheet. Another sheet may list them."""
    if len(sheets) == 1:
        return _table_studies(next(iter(sheets.values())), stated, needs_size=False)
    if stated.get("index") is not None:
        sheets = _retitled(sheets, stated)
        stated = {x: y for x, y in stated.items() if x not in ("study", "n", "keep", "leave_out")}
    studies, listed = [], dict[str | None, Study]()
    for title, table in sheets.items():
        if found := _listed(table, others := [x for x in sheets if x != title]):
            listed |= found
        elif has_fractions(table):
            studies.append(_sheet_study(title, table, stated, others))
        elif any(is_number(text) for row in table for text in row.cells):
            cause = f"source's sheet {title!r} has numbers but no correlations, and was left out."
            remark(cause, {"index": title}, {"sheet": others})
    for i, study in enumerate(studies):
        if (entry := listed.get(study.name, study)) is study and listed:
            remark(f"source's sheet {study.name!r} was read as a study, but its list lacks it.")
        if len(sizes := {x.n for x in (study, entry) if not math.isnan(x.n)}) > 1:
            both = f"{study.n:g}, {entry.n:g}"
            raise ValueError(f"source gives study {study.name!r} the sizes {both}. Keep one.")
        studies[i] = study._replace(n=min(sizes, default=math.nan), coords=entry.coords)
    return studies
