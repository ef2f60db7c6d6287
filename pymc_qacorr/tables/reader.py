"""`read_correlations`: load the rows, find the studies in them, and read each one's entries."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.alignment import ROW_INDEX
from pymc_qacorr.inputs.conversion import DIAGONALS
from pymc_qacorr.inputs.labels import is_numbering
from pymc_qacorr.inputs.numbers import counting_of, one_of
from pymc_qacorr.tables.coordinates import as_values
from pymc_qacorr.tables.layouts import refusal, table_studies, workbook_studies
from pymc_qacorr.tables.limits import MOST_CELLS, MOST_VARIABLES, NoLayout, check_size
from pymc_qacorr.tables.records import named_headings
from pymc_qacorr.tables.sources import load
from pymc_qacorr.tables.study_cells import Study, matrix_of
from pymc_qacorr.tables.study_keys import decimal_mark_of
from pymc_qacorr.tables.vocabulary import folded


def _labels(study: Study, p: int) -> list[Hashable]:
    if not any(study.labels):
        return list(range(p))
    return [label or str(i + 1) for i, label in enumerate(study.labels)]


def _variables(studies: list[Study]) -> dict[str, str]:
    """Every study's labels, each in its first spelling."""
    spellings: dict[str, str] = {}
    for study in studies:
        for label in map(str, _labels(study, len(study.labels))):
            spellings.setdefault(folded(label), label)
        check_size(len(spellings), MOST_VARIABLES, "variables")
    return spellings


def _stack(
    studies: list[Study], diagonal: str | None, triangle: str | None, mark: str
) -> xr.DataArray:
    spellings = _variables(studies)
    index = {name: i for i, name in enumerate(spellings)}
    check_size(len(studies) * len(index) ** 2, MOST_CELLS, "entries in all its matrices")
    stack = np.full((len(studies), len(index), len(index)), np.nan)
    for matrix, study in zip(stack, studies, strict=True):
        own = matrix_of(study, diagonal, triangle)
        order = [index.get(folded(str(label)), -1) for label in _labels(study, len(own))]
        if len(set(order) - {-1}) < len(own):
            raise ValueError(
                f"source, study {study.name!r}, needs a distinct label for each variable."
            )
        matrix[np.ix_(order, order)] = own
    names: list[Any] = [study.name for study in studies]
    if all(name.isdecimal() and name == str(int(name)) for name in names):
        names = list(map(int, names))
    has_labels = any(any(study.labels) for study in studies)
    labels = pd.Index(list(spellings.values()) if has_labels else range(len(index)))
    coords = {"study": pd.Index(names), "row": labels, "column": labels}
    array = xr.DataArray(stack, dims=list(coords), coords=coords)
    sizes = np.array([study.n for study in studies])
    if not np.isnan(sizes).all():
        array.coords["n"] = "study", sizes.astype(int) if (sizes % 1 == 0).all() else sizes
    for name in dict.fromkeys(name for study in studies for name in study.coords):
        array.coords[name] = "study", as_values([x.coords.get(name, "") for x in studies], mark)
    return array


def _under_own_index(studies: list[Study], source: Any) -> list[Study]:
    """A frame's unnamed studies keep its row numbers, by which its columns are matched later."""
    lines = [study.counted_line for study in studies if study.counted_line is not None]
    if not lines or counting_of(source) != ROW_INDEX or not source.index.is_unique:
        return studies
    # A single column was split as the lines of a text.
    if source.shape[1] < 2 or is_numbering(tuple(source.index)):
        return studies
    first_line = 2  # After the header.
    names = (str(source.index[line - first_line]) for line in lines)
    return [study._replace(name=name) for study, name in zip(studies, names, strict=True)]


def _result(studies: list[Study], diagonal: str | None, triangle: str | None, mark: str) -> Any:
    result: Any = np.nan
    if len(studies) == 1:
        matrix = matrix_of(studies[0], diagonal, triangle)
        labels = _labels(studies[0], len(matrix))
        result = pd.DataFrame(matrix, labels, labels)
    elif studies:
        result = _stack(studies, diagonal, triangle, mark)
    if np.isnan(np.asarray(result)).all():
        raise NoLayout("It has no correlations between two variables.")
    return result


def read_correlations(
    source: Any, diagonal: str | None = None, triangle: str | None = None, *, columns: Any = None
) -> Any:
    """Read correlations from a journal's table, a coding sheet, or the output of SPSS, Stata or R.

    Significance marks, titles, notes, means and SDs, and rows of p-values are left out. A table
    that can be read in two ways is refused, with the cell and the argument that settles it.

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
        For a coding sheet whose headings are not known: a dict from ``"study"``, ``"n"``, ``"r"``,
        and ``"var1"`` and ``"var2"`` or ``"pair"``, to their headings. For a column per pair,
        ``"pairs"`` lists those headings, or gives each its two variables.

    Returns
    -------
    DataFrame or DataArray
        A DataFrame for one table. For several, a DataArray ``(study, row, column)``, with a
        coordinate ``n`` if the source has sample sizes, and one for each column that is constant
        within a study. Several samples under one study's name have it as ``cluster``. Gaps are NaN,
        and nothing is repaired.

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
    diagonal = diagonal if diagonal is None else one_of(diagonal, "diagonal", DIAGONALS)
    triangle = triangle if triangle is None else one_of(triangle, "triangle", ("lower", "upper"))
    tables, guessed_encoding, first_line = load(source, named_headings(columns))
    [first, *others] = tables.values()
    # A table that is refused needs no remarks on the parts that were read before.
    with warnings.catch_warnings(record=True, action="always") as remarks:
        try:
            studies = workbook_studies(tables, columns) if others else table_studies(first, columns)
            studies = _under_own_index(studies, source)
            result = _result(studies, diagonal, triangle, decimal_mark_of(first))
        except NoLayout as seen:
            raise refusal(first, seen, "source", first_line) from None
    for remark in remarks or ():
        warn(str(remark.message), remark.category)
    texts = (text or "" for study in studies for text in (study.name, *study.labels))
    if guessed_encoding and (text := next((x for x in texts if not x.isascii()), None)):
        warnings.warn(
            f"source does not state its encoding, and {text!r} was read as {guessed_encoding}. If "
            "that is misspelt, pass open(path, encoding=...), or save the file as UTF-8.",
            stacklevel=2,
        )
    return result
