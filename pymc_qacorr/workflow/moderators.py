"""Moderators of a pooled matrix: from the user's columns to a design, and back from a trace.

A study's center is reached from the pooled one along the normal coordinates ``x @ slopes``, where x
is its centered and scaled row of the design.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import traces
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.distributions.study_coords import as_levels, holds_numbers, level_label
from pymc_qacorr.exceptions import warn
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.geometry.exponential import NO_JACOBIAN, normal_point
from pymc_qacorr.inputs.alignment import STUDIES, Aligned, Argument
from pymc_qacorr.inputs.frames import as_pandas
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.workflow.draws import SAMPLE_DIMS, correlation_draws, dataset_of

_TAKEN_DIMS = (*SAMPLE_DIMS, "row", "column", "pair", "moderator")


def _frame(moderators: Any) -> pd.DataFrame | None:
    """The user's own table, indexed by study. None if `moderators` names coordinates."""
    if isinstance(moderators, xr.DataArray):
        moderators = moderators.to_series() if moderators.ndim == 1 else moderators.to_pandas()
    elif isinstance(moderators, Mapping):
        is_flat = all(map(np.isscalar, moderators.values()))
        moderators = pd.Series(moderators) if is_flat else pd.DataFrame(moderators)
    elif isinstance(moderators, list | tuple | np.ndarray):
        values = np.asarray(moderators)
        if values.size and values.dtype.kind in "biuf":
            moderators = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
    if isinstance(moderators, pd.Series):
        return moderators.to_frame("moderator" if moderators.name is None else moderators.name)
    frame = as_pandas(moderators)
    return frame.set_index("study") if frame is not None and "study" in frame else frame


def _chosen_columns(moderators: Any, coords: pd.DataFrame) -> pd.DataFrame:
    names = [moderators] if np.ndim(moderators) == 0 else list(moderators)
    if unknown := [str(x) for x in names if not isinstance(x, str) or x not in coords]:
        raise ValueError(
            f"moderators names {listing(unknown)}, but the studies' coordinates are "
            f"{list(coords)}. Name some of those, or pass a data frame with a row for each study."
        )
    return coords[list(dict.fromkeys(names))]


def moderator_rows(moderators: Any) -> Argument | None:
    """The positions of a frame's rows, for aligning them with the studies."""
    if (frame := _frame(moderators)) is None:
        return None
    rows = np.arange(len(frame), dtype=float)
    return Argument(rows, "moderators", batch_keys=(tuple(frame.index),), may_lack=(STUDIES,))


def moderator_table(moderators: Any, coords: pd.DataFrame, lined_up: Aligned) -> pd.DataFrame:
    """With a row for each study, and no column if there are no moderators."""
    count = len(lined_up["matrices"].values)
    if (frame := _frame(moderators)) is None:
        sizes = np.broadcast_to(lined_up["n"].values, count)
        return _chosen_columns([] if moderators is None else moderators, coords.assign(n=sizes))
    rows = lined_up["moderators"].values
    if len(rows) != count:
        raise ValueError(
            f"moderators must have a row for each of {count} studies, not {len(rows)}."
        )
    return frame.reset_index(drop=True).reindex(rows).reset_index(drop=True).rename(columns=str)


def _refuse_studies(flags: Any, keys: Labels, name: str, fault: str, advice: str) -> None:
    if studies := [repr(key) for key, flag in zip(keys, flags, strict=True) if flag]:
        raise ValueError(f"moderators: {name!r} {fault} for study {listing(studies)}. {advice}")


def _columns(name: str, column: pd.Series, keys: Labels) -> dict[str, Array]:
    """Numbers as they are, and an indicator for each category."""
    column = column.infer_objects()
    is_number = holds_numbers(column)
    values = (
        column.astype(float).replace([-np.inf, np.inf], np.nan) if is_number else as_levels(column)
    )
    advice = "Fill it in, or leave out the study or the moderator."
    _refuse_studies(values.isna(), keys, name, "is missing", advice)
    if values.nunique() < 2:
        raise ValueError(f"moderators: {name!r} is the same in all studies. Leave it out.")
    if is_number:
        return {name: values.to_numpy()}
    is_text = pd.to_numeric(values, errors="coerce").isna()
    if is_text.mean() < 0.5 and not isinstance(column.dtype, pd.CategoricalDtype):
        advice = "Make them all numbers. For categories, pass a frame with .astype('category')."
        flags = is_text if is_text.any() else ~is_text
        _refuse_studies(flags, keys, name, "holds numbers, but is text", advice)
    if values.is_unique:
        raise ValueError(f"moderators: {name!r} has another category in every study. Merge some.")
    return {level_label(name, x): (values == x).to_numpy(float) for x in sorted(set(values))}


class Moderators(NamedTuple):
    """Each is labelled by the design's columns, and in the user's units."""

    #: With a row for each study.
    values: pd.DataFrame
    mean: pd.Series
    scale: pd.Series

    @property
    def design(self) -> Array:
        return ((self.values - self.mean) / self.scale).to_numpy()

    def record(self, model: Any) -> None:
        model.add_coord("moderator", list(self.values.columns))
        for name, x in self._asdict().items():
            dims = ("study", "moderator")[-x.ndim :]
            record_constant(model, f"moderator_{name}", x.to_numpy(), dims)

    def _setting(self, name: str, value: Any) -> pd.Series:
        """The design's columns of one moderator, at one value."""
        if name in self.values:
            return pd.Series({name: finite(value, f"at[{name!r}]").item()})
        levels = [x for x in self.values.columns if x.startswith(level_label(name))]
        if level_label(name, value) not in levels:
            raise ValueError(
                f"at has {name} = {value!r}, but the model's moderators are "
                f"{levels or list(self.values.columns)}. Choose among those."
            )
        return pd.Series({x: float(x == level_label(name, value)) for x in levels})

    def warn_of_extrapolation(self, points: Array) -> None:
        columns = zip(self.values.items(), self.design.T, np.moveaxis(points, -1, 0), strict=True)
        for (name, seen), own, asked in columns:
            if len(far := np.unique(asked[(asked < own.min()) | (asked > own.max())])):
                values = [f"{x:g}" for x in self.mean[name] + self.scale[name] * far]
                warn(
                    f"at has {name} = {listing(values)}, outside the studies' range of "
                    f"{seen.min():g} to {seen.max():g}. That is an extrapolation, which the data "
                    "cannot check."
                )

    def _point(self, at: Mapping[str, Any]) -> Array:
        point = self.mean.copy()
        for name, value in at.items():
            point.update(self._setting(str(name), value))
        return ((point - self.mean) / self.scale).to_numpy()

    def points(self, at: Any) -> xr.DataArray:
        """Rows of the design, with a dimension for each list in `at`."""
        if isinstance(at, list | tuple) and at and all(isinstance(x, Mapping) for x in at):
            labels = [", ".join(level_label(*item) for item in x.items()) for x in at]
            return xr.DataArray(list(map(self._point, at)), {"at": labels}, ["at", "moderator"])
        if not isinstance(at, Mapping) or not all(np.size(x) for x in at.values()):
            raise TypeError(
                f'at must give moderators their values, as in {{"age": 25}}, not {at!r}.'
            )
        lists = {name: list(x) for name, x in at.items() if np.ndim(x)}
        grid = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
        points = np.reshape(
            [self._point({**at, **x}) for x in grid], (*map(len, lists.values()), -1)
        )
        coords = {f"{name}{'_' * (name in _TAKEN_DIMS)}": x for name, x in lists.items()}
        return xr.DataArray(points, coords, [*coords, "moderator"])


def read_moderators(table: pd.DataFrame, keys: Labels) -> Moderators:
    """`table` has a row for each of `keys`."""
    columns: dict[str, Array] = {}
    for name, column in table.items():
        columns |= _columns(str(name), column, keys)
    values = pd.DataFrame(columns)
    is_number = values.columns.isin(list(map(str, table.columns)))
    moderators = Moderators(values, values.mean(), values.std().where(is_number, 1.0))
    n_free = len(columns) - (table.shape[1] - is_number.sum())
    if np.linalg.matrix_rank(moderators.design) < n_free:
        warn(
            f"moderators {list(table.columns)} are confounded in these {len(keys)} studies, so "
            "only the prior tells their effects apart. Leave one out."
        )
    return moderators


def recorded_moderators(idata: Any) -> Moderators | None:
    constants = traces.group(idata, "constant_data")
    names = [f"moderator_{name}" for name in Moderators._fields]
    if constants is None or not all(name in constants for name in names):
        return None
    return Moderators(*(constants[name].to_pandas() for name in names))


def points_at(idata: Any, at: Any, warns: bool = True) -> xr.DataArray:
    if (moderators := recorded_moderators(idata)) is None:
        raise ValueError(
            "at needs the whole trace of a pooling_model with moderators, and idata has none. Fit "
            "qa.pooling_model(studies, moderators=[...]), or leave at out."
        )
    points = moderators.points(at)
    if warns:
        moderators.warn_of_extrapolation(points.values)
    return points


def moved_centers(draws: xr.Dataset, center: Array, points: Array) -> Array:
    """From centers (chain, draw, p, p) and rows of the design, those (chain, draw, row, p, p)."""
    if "slopes" not in draws:
        raise ValueError("idata has no draws of 'slopes'. Keep that variable in the trace.")
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    steps = distinct @ draws["slopes"].transpose(*SAMPLE_DIMS, "moderator", ...).values
    factors = correlation_factor(center)[:, :, None]
    ends, _, log_jacobian, *_ = normal_point(
        factors, steps, np.zeros(center.shape[-1]), NO_JACOBIAN
    )
    if not np.isfinite(log_jacobian).all():
        raise ValueError(
            "at is so far from the studies that the matrix is singular there. Give the values in "
            "the units of the moderators."
        )
    return correlation(ends)[:, :, index.ravel()]


def center_at(idata: Any, var_name: str, group: str, at: Any) -> xr.DataArray:
    """The pooled center at these values of the moderators."""
    points, center = points_at(idata, at), correlation_draws(idata, var_name, group)
    if var_name != "center":
        raise ValueError(f'at moves the pooled "center", not var_name={var_name!r}. Leave it out.')
    rows = points.values.reshape(-1, points.shape[-1])
    moved = moved_centers(dataset_of(idata, group), center.values, rows)
    dims = [*SAMPLE_DIMS, *points.dims[:-1], *center.dims[-2:]]
    shape = (*center.shape[:2], *points.shape[:-1], *center.shape[-2:])
    return xr.DataArray(moved.reshape(shape), {**center.indexes, **points.indexes}, dims)
