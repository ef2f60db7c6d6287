"""From the user's columns of moderators to a design."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, pairs_of
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import Labels, listing, pair_names
from pymc_qacorr.inputs.levels import (
    are_amounts,
    as_levels,
    holds_numbers,
    in_one_spelling,
    is_category,
)
from pymc_qacorr.records.moderator_design import Moderators
from pymc_qacorr.records.study_coords import level_label

_TIMES = ("date", "time", "period")


def chosen_columns(moderators: Any, coords: pd.DataFrame) -> pd.DataFrame:
    names = [moderators] if np.ndim(moderators) == 0 else list(moderators)
    if unknown := [str(x) for x in names if not isinstance(x, str) or x not in coords]:
        raise ValueError(
            f"moderators names {listing(unknown)}, but the studies' coordinates are "
            f"{list(coords)}. Name some of those, or pass a data frame with a row for each study."
        )
    return coords[list(dict.fromkeys(names))]


def _refuse_studies(flags: Array, keys: Labels, name: str, fault: str, advice: str) -> None:
    if studies := [repr(key) for key, flag in zip(keys, flags, strict=True) if flag]:
        raise ValueError(f"moderators: {name!r} {fault} for study {listing(studies)}. {advice}")


def _check_are_categories(name: str, column: pd.Series, texts: pd.Series, keys: Labels) -> None:
    as_category = "For categories, pass a frame with .astype('category')."
    if pd.api.types.infer_dtype(column).startswith(_TIMES):
        raise ValueError(
            f"moderators: {name!r} holds dates or durations, whose slope depends on the unit. Pass "
            f"numbers, such as dates.dt.year or durations.dt.days. {as_category}"
        )
    is_amount = are_amounts(texts)
    if is_amount.mean() > 0.5 or 2 * texts[is_amount].nunique() >= texts.nunique():
        flags = pd.to_numeric(texts, errors="coerce").isna()
        flags = flags if flags.any() else ~flags
        advice = (
            f"One is {texts[flags].iloc[0]!r}. Make them all plain numbers in one unit, and leave "
            f"out a study whose value is not known. {as_category}"
        )
        _refuse_studies(flags, keys, name, "holds numbers or dates, but is text", advice)


def cleaned(name: str, column: pd.Series, keys: Labels) -> pd.Series:
    """As floats, or as the texts of its levels."""
    column = column.infer_objects()
    is_number = holds_numbers(column)
    values = (
        column.astype(float).replace([-np.inf, np.inf], np.nan) if is_number else as_levels(column)
    )
    advice = "Fill it in, or leave out the study or the moderator."
    _refuse_studies(values.isna(), keys, name, "is missing", advice)
    if not (is_number or is_category(column)):
        _check_are_categories(name, column, values, keys)
        values = in_one_spelling(values, column, f"moderators: {name!r}")
    if values.nunique() < 2:
        raise ValueError(f"moderators: {name!r} is the same in all studies. Leave it out.")
    if not is_number and values.is_unique:
        raise ValueError(f"moderators: {name!r} has another category in every study. Merge some.")
    return values


def design_of(table: pd.DataFrame) -> Moderators:
    """From `cleaned` columns: numbers as they are, and an indicator for each level."""
    parts = [
        column if holds_numbers(column) else pd.get_dummies(column, str(name), level_label(""))
        for name, column in table.items()
    ]
    values = pd.concat(parts, axis=1).astype(float)
    if values.columns.has_duplicates:
        twice = values.columns[values.columns.duplicated()][0]
        raise ValueError(f"moderators has {twice!r} as a column and as a level. Rename the column.")
    is_number = values.columns.isin(table.columns)
    moderators = Moderators(values, values.mean(), values.std().where(is_number, 1.0))
    n_free = values.shape[1] - (table.shape[1] - is_number.sum())
    if np.linalg.matrix_rank(moderators.design) < n_free:
        warn(
            f"moderators {list(table.columns)} are confounded in these {len(table)} studies, so "
            "only the prior tells their effects apart. Leave one out."
        )
    return moderators


def warn_of_gaps(moderators: Moderators, studies: Array, labels: Labels) -> None:
    """Of levels at which no study reports a pair, and of numbers that are alike where it is."""
    is_reported, gaps = ~np.isnan(pairs_of(studies)), []
    for name, own in moderators.columns.items():
        for column in own:
            values = moderators.values[column].to_numpy()
            for pair, rows in zip(pair_names(labels), is_reported.T, strict=True):
                seen = values[rows]
                if len(seen) and own != [name] and not seen.any():
                    gaps.append(f"({pair}) at {column}")
                elif len(seen) and own == [name] and np.ptp(seen) == 0:
                    gaps.append(f"({pair}) at any {name} but {seen[0]:g}")
    if gaps:
        warn(
            f"No study reports {listing(gaps)}. There the value comes from the prior and from the "
            "other pairs, and so in part does the pooled one. Merge levels, or do not report it."
        )
