"""`read_correlations`: load the rows, find the studies in them, and read each one's entries."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.conversion import DIAGONALS
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.numbers import one_of
from pymc_qacorr.tables import questions
from pymc_qacorr.tables.cells import ERROR, Cell, Kind, Row, Typed, cell, is_number
from pymc_qacorr.tables.layouts import source_studies
from pymc_qacorr.tables.questions import Question, Statement, remark, with_advice
from pymc_qacorr.tables.records import checked, every_heading
from pymc_qacorr.tables.sources import load
from pymc_qacorr.tables.study_cells import Study, matrix_of
from pymc_qacorr.tables.study_columns import as_values, decimal_mark_of, in_first_spelling, whole
from pymc_qacorr.tables.vocabulary import folded
from pymc_qacorr.tables.workbooks import Sheets, chosen_sheets


def _labels(study: Study, p: int) -> list[str] | list[int]:
    named = [str(label or i + 1) for i, label in enumerate(study.labels)]
    return named if any(study.labels) else list(range(p))


def _stack(studies: list[Study], stated: Statement, mark: str) -> xr.DataArray:
    every = (str(label) for x in studies for label in _labels(x, len(x.labels)))
    labels: list[Any] = list(dict.fromkeys(in_first_spelling(every)))
    questions.check_size(len(labels), questions.MOST_VARIABLES, "variables")
    questions.check_size(len(studies) * len(labels) ** 2, questions.MOST_CELLS, "matrix entries")
    index = {folded(label): i for i, label in enumerate(labels)}
    stack = np.full((len(studies), len(index), len(index)), np.nan)
    for matrix, study in zip(stack, studies, strict=True):
        own = matrix_of(study, stated)
        order = [index.get(folded(str(label)), -1) for label in _labels(study, len(own))]
        if len(set(order) - {-1}) < len(own):
            raise ValueError(f"source, study {study.name!r}, needs distinct labels for variables.")
        matrix[np.ix_(order, order)] = own
    if empty := [repr(studies[k].name) for k in np.flatnonzero(np.isnan(stack).all(axis=(1, 2)))]:
        remark(f"source has no correlation for the study {listing(empty)}. Add one, or remove it.")
    names: list[Any] = [str(study.name) for study in studies]
    if all(name.isdecimal() and name == str(int(name)) for name in names):
        names = list(map(int, names))
    rows = pd.Index(labels if any(any(x.labels) for x in studies) else range(len(labels)))
    array = xr.DataArray(stack, {"study": pd.Index(names), "row": rows, "column": rows})
    if not np.isnan(sizes := np.array([study.n for study in studies])).all():
        array.coords["n"] = "study", whole(sizes)
    for name in dict.fromkeys(name for study in studies for name in study.coords):
        texts = [study.coords.get(name, "") for study in studies]
        array.coords[str(name)] = "study", as_values(texts, mark)
    return array


def _outcome(result: pd.DataFrame | xr.DataArray) -> str:
    labels = list(map(str, result.index if result.ndim == 2 else result["row"].values))
    count = "one matrix" if result.ndim == 2 else f"{len(result)} studies"
    return f"{count} of {len(labels)} variables ({listing(labels)})"


def _with_gaps(table: list[Row], stated: Statement) -> list[Row]:
    """Missing values' codes as blanks. They keep their text, since a study may be called 99 too."""
    codes = {cell(x).value if is_number(x) else x for x in stated.get("missing", ())}
    errors = [x.place(c) for x in table for c, text in enumerate(x.cells) if ERROR.fullmatch(text)]
    if errors := [x for x in errors if x.text not in codes]:
        cause = f"source has spreadsheet errors, read as gaps: {listing(list(map(str, errors)))}."
        remark(f"{cause} Mend their formulas.", {"missing": sorted({x.text for x in errors})})
    if not codes:
        return table
    texts = (x for row in table for x in row.cells)
    gaps = {x: Typed(x, Cell(Kind.BLANK)) for x in texts if x in codes or cell(x).value in codes}
    return [row._replace(cells=[gaps.get(x, x) for x in row.cells]) for row in table]


def _read(loaded: Sheets, guess: str | None, stated: Statement) -> Any:
    [title, *others] = sheets = chosen_sheets(loaded, stated)
    studies = source_studies({x: _with_gaps(rows, stated) for x, rows in sheets.items()}, stated)
    result: Any = np.nan
    if len(studies) == 1:
        labels = _labels(studies[0], len(matrix := matrix_of(studies[0], stated)))
        result = pd.DataFrame(matrix, labels, labels)
    elif studies:
        result = _stack(studies, stated, decimal_mark_of(sheets[title]))
    if np.isnan(np.asarray(result)).all():
        raise ValueError("source has no correlations between two variables.")
    texts = (y or "" for x in studies for y in (x.name, *x.labels, *x.coords, *x.coords.values()))
    if guess and (text := next((x for x in texts if not x.isascii()), None)):
        remark(f"source states no encoding, so check the spelling of {text!r}.")
    sheet = "its sheets" if others else f"the sheet {title!r}" if title else "the table"
    result.attrs["reading"] = f"Read {sheet} as {_outcome(result)}.{studies[0].layout}"
    return result


def read_correlations(
    source: Any,
    diagonal: str | None = None,
    triangle: str | None = None,
    *,
    columns: Any = None,
    encoding: str | None = None,
) -> Any:
    """Read correlations from a journal's table, a coding sheet, or the output of SPSS, Stata or R.

    Significance marks, titles, notes, means and SDs, and rows of p-values are left out. A table
    that can be read in two ways is refused, with the cause and the arguments that settle it.

    Parameters
    ----------
    source : str, path, file or DataFrame
        A path (delimited or aligned text, Markdown, xlsx), a file object, pasted text, or a data
        frame. At most 50 MB, 10 million cells and 1,000 variables.
    diagonal : {"variances", "ignore", "absent"}, optional
        What a diagonal other than 1 holds. ``"ignore"`` is for reliabilities, and ``"absent"`` for
        a triangle printed without it.
    triangle : {"lower", "upper"}, optional
        The one to read, if the other holds something else.
    columns : dict, optional
        What the table's parts are, where the reader cannot tell:

        - ``"study"``: one heading, or several that together name a sample.
        - ``"n"``, ``"r"``, and ``"var1"`` and ``"var2"`` or ``"pair"``: one heading each, or None.
        - ``"pairs"``: the headings of a column per pair, or a dict that gives each its two
          variables. Beside ``"pair"``, a dict for that column's entries.
        - ``"keep"`` and ``"leave_out"``: headings to have as coordinates, and to ignore.
        - ``"missing"``: the codes for a missing value, such as -99.
        - ``"sheet"``: the sheets to read. ``"index"``: one that lists their studies.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``. By default it is detected.

    Returns
    -------
    DataFrame or DataArray
        A DataFrame for one table. For several, a DataArray ``(study, row, column)``, with a
        coordinate ``n`` if the source has sample sizes, and one for each column that is constant
        within a study. Several samples under one study's name have it as ``cluster``. Gaps are NaN,
        and nothing is repaired. ``attrs["reading"]`` says how the table was read.

    Examples
    --------
    >>> qa.read_correlations('''
    ... 1. Anxiety      —
    ... 2. Depression  .45**  —
    ... 3. Stress     −.30*  .20  —
    ... ''')
                Anxiety  Depression  Stress
    Anxiety        1.00        0.45    -0.3
    Depression     0.45        1.00     0.2
    Stress        -0.30        0.20     1.0
    """
    stated = checked({} if columns is None else columns)
    if diagonal is not None:
        stated["diagonal"] = one_of(diagonal, "diagonal", DIAGONALS)
    if triangle is not None:
        stated["triangle"] = one_of(triangle, "triangle", ("lower", "upper"))
    loaded, guess = load(source, every_heading(stated), encoding)

    def advised(problem: Exception | str) -> str:
        if guess:
            doubt = f"The file was read as {guess}. If that is wrong, pass encoding=."
            problem = Question(f"{problem} {doubt}", *getattr(problem, "ways", ()))
        return with_advice(problem, lambda way: _outcome(_read(loaded, guess, way)), stated)

    # A table that is refused needs no remarks on the parts that were read before.
    with warnings.catch_warnings(record=True, action="always") as remarks:
        try:
            result = _read(loaded, guess, stated)
        except Question as question:
            raise ValueError(advised(question)) from None
    for own in remarks or ():
        warn(advised(own.message))
        result.attrs["reading"] += f"\nWarning: {own.message}"
    return result
