"""A frame's columns as numbers: the groups, the covariates, and the levels of ordinal answers."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.frames import as_numbers
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.inputs.levels import are_amounts, as_levels, in_one_spelling, is_category
from pymc_qacorr.models.frame.roles import NUMBERS, kind_of
from pymc_qacorr.records.study_coords import level_label

MOST_LEVELS = 30
_MOST_CATEGORIES = 200
#: Answers that pandas' readers turn into missing cells.
_READ_AS_MISSING = ("None", "NA", "N/A", "n/a", "null", "NULL")


class Coded(NamedTuple):
    #: For each row, from zero; -1 where it is missing.
    codes: Array
    levels: Labels


def _plain(levels: pd.Index) -> Labels:
    """As a trace can store them. A column that once had gaps holds whole numbers as floats."""
    levels = pd.Index(levels.tolist(), tupleize_cols=False)
    if levels.dtype.kind in "iu" or (levels.dtype.kind == "f" and (levels % 1 == 0).all()):
        return tuple(map(int, levels))
    is_date = levels.dtype.kind == "M" and levels.tz is None
    return tuple(levels if levels.dtype.kind in "fb" or is_date else map(str, levels))


def _categories(column: pd.Series, name: str, counts: Array, advice: str) -> Coded:
    """In their declared order, or else sorted. Each row stands for `counts` rows of data."""
    codes, found = pd.factorize(column, sort=is_category(column) or column.dtype != object)
    if not is_category(column) and column.dtype.kind == "O":
        labels = column.dropna().infer_objects()
        if labels.dtype.kind == "O":
            texts = in_one_spelling(as_levels(column), column, name)
            labels = texts.dropna()
        codes[:] = -1
        codes[column.index.get_indexer(labels.index)], found = pd.factorize(labels, sort=True)
    if (codes < 0).any():
        raise ValueError(f"{name} is missing in {counts[codes < 0].sum():.0f} rows. {advice}")
    return Coded(codes, _plain(found))


def _without(name: Hashable) -> str:
    return f"Drop those rows, as with data.dropna(subset=[{name!r}])"


def group_codes(column: pd.Series, counts: Array) -> Coded:
    advice = f"{_without(column.name)}, or give them a label of their own."
    return _categories(column, f"groups: {column.name!r}", counts, advice)


def _indicators(column: pd.Series, counts: Array, where: str, advice: str) -> pd.DataFrame:
    """One for each level but the first."""
    if column.dtype.kind in "mM":
        raise ValueError(
            f"{where} holds dates or durations, whose slope depends on the unit. Pass numbers, "
            "such as dates.dt.year, or categories, with .astype('category')."
        )
    codes, levels = _categories(column, where, counts, advice)
    is_text = column.dtype.kind == "O" and not is_category(column)
    if is_text and are_amounts(pd.Series(list(map(str, levels)))).mean() > 0.5:
        raise ValueError(
            f"{where} holds numbers or dates as text. Convert it with pd.to_numeric, or for "
            "categories with .astype('category')."
        )
    if not 2 <= len(levels) <= _MOST_CATEGORIES:
        raise ValueError(
            f"{where} has {len(levels)} categories, but needs 2 to {_MOST_CATEGORIES}. Leave it "
            'out, or pass it as groups= with pooling="complete".'
        )
    names = [level_label(column.name, level) for level in levels[1:]]
    return pd.DataFrame(codes[:, None] == np.arange(1, len(levels)), columns=names, dtype=float)


def design_of(covariates: pd.DataFrame, counts: Array) -> pd.DataFrame:
    """A column for each number, and indicators for each category."""
    parts = [pd.DataFrame(index=covariates.index)]
    for name, column in covariates.items():
        where, advice = f"covariates: {name!r}", f"{_without(name)}, or make it a variable."
        if kind_of(column) != NUMBERS:
            parts.append(_indicators(column, counts, where, advice))
            continue
        values = as_numbers(column.to_frame(), "data")
        if (is_missing := np.isnan(values[:, 0])).any():
            raise ValueError(f"{where} is missing in {counts[is_missing].sum():.0f} rows. {advice}")
        parts.append(pd.DataFrame(values, columns=[str(name)]))
    return pd.concat(parts, axis=1)


def _warn_of_a_lost_level(column: pd.Series) -> None:
    counts, n_missing = column.value_counts(), column.isna().sum()
    lost = [level for level in counts.index[counts == 0] if level in _READ_AS_MISSING]
    if lost and n_missing:
        warn(
            f"No row of {column.name!r} has the level {lost[0]!r}, but {n_missing} are missing. "
            "pd.read_csv turns that answer into a missing cell. If that happened, restore it with "
            f".fillna({lost[0]!r}), or read the file with keep_default_na=False. If not, remove "
            "the level.",
            UserWarning,
        )


def ordinal_codes(column: pd.Series) -> Coded:
    """A declared level counts even if nobody chose it."""
    if is_category(column):
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories
        _warn_of_a_lost_level(column)
    else:
        is_number = kind_of(column) == NUMBERS
        values = pd.Series(as_numbers(column.to_frame(), "data")[:, 0]) if is_number else column
        codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"The ordinal column {column.name!r} has {len(levels)} levels, and at most "
            f"{MOST_LEVELS} are possible. Treat it as continuous: make it numbers, and list only "
            "the other columns in ordinal=."
        )
    return Coded(codes, _plain(levels))


def cluster_codes(others: pd.DataFrame) -> pd.DataFrame:
    """Of the columns whose values repeat, so that ``clusters=`` can name them. No label is kept."""
    found = {}
    for name, column in others.items():
        if column.dtype.kind == "f" and (column % 1 > 0).any():
            continue
        codes, levels = pd.factorize(as_levels(column) if column.dtype.kind == "O" else column)
        if 1 < len(levels) < np.sum(codes >= 0):
            found[str(name)] = codes.astype(np.int32)
    return pd.DataFrame(found)
