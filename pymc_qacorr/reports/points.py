"""From the user's ``at=`` to rows of the moderators' design, and whether the studies reach them."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import warn
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.records.moderator_design import Moderators
from pymc_qacorr.records.study_coords import level_label
from pymc_qacorr.reports.option_types import At

_TAKEN_DIMS = ("chain", "draw", "row", "column", "pair", "moderator")
NO_MODERATORS = (
    "{} needs the whole trace of a pooling_model with moderators, and idata has none. Pass the "
    "whole trace, or fit qa.pooling_model(studies, moderators=[...])."
)


class Settings(NamedTuple):
    """Values of the moderators, for each member of a batch."""

    batch: dict[str, pd.Index]
    each: list[dict[str, object]]


def settings_of(at: At) -> Settings:
    """With an axis for each list in `at`."""
    if isinstance(at, list | tuple) and at and all(isinstance(x, Mapping) for x in at):
        labels = [", ".join(level_label(*item) for item in x.items()) for x in at]
        return Settings({"at": pd.Index(labels)}, list(map(dict, at)))
    if not isinstance(at, Mapping) or not all(np.size(x) for x in at.values()):
        raise TypeError(f'at must give moderators their values, as in {{"age": 25}}, not {at!r}.')
    lists = {name: list(x) for name, x in at.items() if np.ndim(x)}
    grid = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    batch = {f"{name}{'_' * (name in _TAKEN_DIMS)}": pd.Index(x) for name, x in lists.items()}
    return Settings(batch, [{**at, **x} for x in grid])


def _with_the_rest(shares: pd.Series, means: pd.Series, argument: str) -> pd.Series:
    """The levels of a category that are not given share what is left, as they do in the studies."""
    others, left = means.drop(shares.index), 1 - shares.sum()
    if (shares < 0).any() or left < -1e-6 or (others.empty and left > 1e-6):
        raise ValueError(
            f"{argument} has {shares.to_dict()}, but the shares of a category's levels add up to "
            '1. To choose one level, name the category: {"site": "coast"}.'
        )
    return pd.concat([shares, left * others / others.sum()])


def point_of(moderators: Moderators, setting: Mapping[str, object], argument: str = "at") -> Array:
    """A row of the design. Moderators that are left out are at their means."""
    given, columns = {}, moderators.columns
    for name, value in setting.items():
        if (name := str(name)) in moderators.mean.index:
            given[name] = finite(value, f"{argument}[{name!r}]").item()
        elif level_label(name, value) in moderators.mean.index:
            given[level_label(name, value)] = 1.0
        else:
            raise ValueError(
                f"{argument} has {name} = {value!r}, but the model's moderators are "
                f"{columns.get(name, list(moderators.mean.index))}. Choose among those."
            )
    point = moderators.mean.copy()
    for name, own in columns.items():
        values = pd.Series(
            {column: given[column] for column in own if column in given}, dtype=float
        )
        is_category = own != [name] and not values.empty
        point.update(_with_the_rest(values, point[own], argument) if is_category else values)
    return moderators.standardized(point)


def warn_of_extrapolation(moderators: Moderators, points: Array, argument: str = "at") -> None:
    columns = zip(moderators.values.items(), moderators.design.T, points.T, strict=True)
    for (name, seen), own, asked in columns:
        if len(far := np.unique(asked[(asked < own.min() - 1e-9) | (asked > own.max() + 1e-9)])):
            values = [f"{x:g}" for x in moderators.mean[name] + moderators.scale[name] * far]
            warn(
                f"{argument} has {name} = {listing(values)}, outside the studies' range of "
                f"{seen.min():g} to {seen.max():g}. That is an extrapolation, which the data "
                "cannot check."
            )


def is_supported(observed: Array, design: Array, rows: Array) -> Array:
    """(row, p, p): whether the studies that report a pair determine it at a row of the design."""
    is_reported = ~np.isnan(observed.reshape(len(observed), -1))
    patterns, index = np.unique(is_reported.T, axis=0, return_inverse=True)
    found = []
    for own in (design[pattern] for pattern in patterns):
        misses = rows - rows @ np.linalg.pinv(own, 1e-9) @ own
        found.append(np.linalg.norm(misses, axis=1) <= 1e-6 * np.linalg.norm(rows, axis=1))
    return np.transpose(found)[:, index.ravel()].reshape(len(rows), *observed.shape[1:])


def unsupported(studies: Studies, rows: Array, names: list[str]) -> dict[frozenset, str]:
    """For each pair of variables that some of `rows` do not determine, the first one's name."""
    if studies.cut or studies.moderators is None:
        return {}
    lacks = ~is_supported(studies.observed, studies.design, rows)
    return {
        frozenset(str(studies.labels[x]) for x in (i, j)): names[lacks[:, i, j].argmax()]
        for i, j in np.argwhere(np.triu(lacks.any(axis=0), 1))
    }
