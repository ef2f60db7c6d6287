"""A frame's columns as numbers: the labels of rows, and the levels of ordinal answers."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.frames import as_numbers
from pymc_qacorr.inputs.labels import Labels, storable
from pymc_qacorr.inputs.levels import are_amounts, as_levels, in_one_spelling, is_category
from pymc_qacorr.models.frame.advice import Advice, notations_of
from pymc_qacorr.models.frame.kinds import NUMBERS, kind_of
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
    """Levels for a trace. A column that once had gaps holds whole numbers as floats."""
    labels = storable(levels)
    are_whole = all(isinstance(label, float) and label.is_integer() for label in labels)
    return tuple(map(int, levels)) if are_whole else labels


class Coder(NamedTuple):
    """Gives numbers to the labels of the rows."""

    #: Each row stands for so many rows of data.
    labels: pd.DataFrame
    counts: Array
    advice: Advice

    def check_complete(self, role: str, name: Hashable, n_missing: int) -> None:
        if not n_missing:
            return
        column = self.labels.get(name, pd.Series(dtype=float))
        code = self.advice.drop_gaps(name, column.dtype.kind == "f")
        if blanks := [x for x in column.unique() if isinstance(x, str) and not x.strip()]:
            code = self.advice.drop_rows_with(name, blanks)
        raise ValueError(
            f"{role}: {name!r} is missing in {n_missing} rows. Fill them in, or drop them:"
            + code.rstrip()
        )

    def categories(self, role: str, name: Hashable | None) -> Coded:
        """A column's labels, in their declared order or sorted. Without a column there is one."""
        if name is None:
            return Coded(np.zeros(len(self.labels), dtype=int), (None,))
        column = self.labels[name]
        labels = column if is_category(column) else column.dropna().infer_objects()
        if is_category(column) and column.cat.categories.inferred_type == "string":
            levels = as_levels(pd.Series(column.cat.categories)).dropna().unique()
            labels = as_levels(column).astype(pd.CategoricalDtype(levels))
        elif labels.dtype.kind == "O" and not is_category(column):
            labels = in_one_spelling(as_levels(column), column, f"{role}: {name!r}", self.counts)
        codes = np.full(len(column), -1)
        codes[labels.index], found = pd.factorize(labels, sort=True)
        self.check_complete(role, name, round(self.counts[codes < 0].sum()))
        return Coded(codes, _plain(found))

    def clusters(self, name: Hashable | None) -> Array | None:
        """The clusters numbered as they come, which does not tell how their labels sort."""
        if name is None:
            return None
        codes, levels = self.categories("clusters", name)
        if len(levels) == 1:
            raise ValueError(
                f"clusters: {name!r} has only the value {levels[0]!r}, but robust errors compare "
                "clusters. Leave it out."
            )
        return pd.factorize(codes)[0]

    def indicators(self, name: Hashable) -> pd.DataFrame:
        """An indicator for each level of a covariate but the first."""
        column, where = self.labels[name], f"covariates: {name!r}"
        if column.dtype.kind in "mM":
            raise ValueError(
                f"{where} holds dates or durations, whose slope depends on the unit. Pass numbers, "
                "such as the year, or a categorical column."
            )
        codes, levels = self.categories("covariates", name)
        texts = list(map(str, levels))
        is_text = column.dtype.kind == "O" and not is_category(column)
        if is_text and are_amounts(pd.Series(texts)).mean() > 0.5:
            conversion = self.advice.make_numbers(name, notations_of(texts))
            raise ValueError(
                f"{where} holds numbers or dates as text. Convert it to numbers, or to a "
                f"categorical column.\n{conversion}".strip()
            )
        if not 2 <= len(levels) <= _MOST_CATEGORIES:
            raise ValueError(
                f"{where} has {len(levels)} categories, but needs 2 to {_MOST_CATEGORIES}. Leave "
                'it out, or pass it as groups= with pooling="complete".'
            )
        names = [level_label(name, level) for level in levels[1:]]
        return pd.DataFrame(codes[:, None] == np.arange(1, len(levels)), columns=names, dtype=float)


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
