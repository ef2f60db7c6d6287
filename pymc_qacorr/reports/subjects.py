"""What a report is about: a batch of matrices, or of differences between two.

Its members are made one at a time, so that memory does not grow with the batch.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.matrix_draws import MatrixDraws
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import Labels, positions_in
from pymc_qacorr.records.moderator_design import Moderators
from pymc_qacorr.records.study_coords import level_label
from pymc_qacorr.reports.option_types import At, Contrast
from pymc_qacorr.reports.points import (
    NO_MODERATORS,
    Settings,
    point_of,
    settings_of,
    unsupported,
    warn_of_extrapolation,
)

#: A slope is a central difference over this many standard deviations of its moderator.
_SLOPE_STEP = 1e-4


class Member(NamedTuple):
    """A quantity g of it is ``(g(matrices) - g(baseline)) / step``, or else ``g(matrices)``."""

    #: (draw, p, p).
    matrices: Array
    baseline: Array | None = None
    step: float = 1.0
    #: The same difference as a row of the studies' design; by default their mean.
    row: Array | None = None
    #: For a prediction, the estimate that it scatters around, at the same draws.
    around: "Member | None" = None


class Subject(NamedTuple):
    batch: dict[str, pd.Index]
    labels: Labels
    #: In the order of the batch's product. They can be gone through once.
    members: Iterator[Member]
    is_difference: bool = False
    #: Pairs of labels that no study supports, with where that is.
    unsupported: Mapping[frozenset, str] = {}


class Comparison(NamedTuple):
    """A member of a moderated center, before its matrices are worked out."""

    name: str
    point: Array
    baseline: Array | None = None
    step: float = 1.0

    @property
    def row(self) -> Array:
        return (
            np.r_[1.0, self.point]
            if self.baseline is None
            else np.r_[0, self.point - self.baseline]
        )


def _sides(contrast: Contrast) -> tuple[dict[str, object], dict[str, object]]:
    example = '{"site": ("coast", "inland")}, for the first minus the second'
    if not isinstance(contrast, Mapping) or not contrast:
        raise TypeError(f"contrast must be a dict such as {example}, not {contrast!r}.")
    for name, both in contrast.items():
        if not isinstance(both, list | tuple | np.ndarray) or len(both) != 2:
            raise ValueError(
                f"contrast must give {name!r} two values, as in {example}, not {both!r}."
            )
    first, second = ({name: both[side] for name, both in contrast.items()} for side in (0, 1))
    if first == second:
        raise ValueError(f"contrast compares {first} with itself. Give two different values.")
    return first, second


def _picked(draws: MatrixDraws, keys: Mapping[str, object]) -> Array:
    """The numbers of the batch's matrices, without the axes on which `keys` names one entry."""
    if unknown := [dim for dim in keys if dim not in draws.batch]:
        raise ValueError(
            f"contrast names {unknown[0]!r}, but the matrices' dims are {list(draws.batch)}. Name "
            "one of those, or a moderator of a pooled center."
        )
    places: list[Any] = []
    for dim, index in draws.batch.items():
        if dim not in keys:
            places.append(slice(None))
            continue
        key = pd.Timestamp(keys[dim]) if isinstance(index, pd.DatetimeIndex) else keys[dim]
        places += positions_in(tuple(index), (key,))
        if places[-1] < 0:
            raise ValueError(f"contrast has {dim} = {key!r}, but {dim!r} has {list(index)}.")
    shape = draws.values.shape[1:-2]
    return np.arange(math.prod(shape)).reshape(shape)[*places].ravel()


def _unit(position: int, count: int) -> Array:
    return np.eye(1, count, position)[0]


def stored_subject(draws: MatrixDraws, contrast: Contrast | None = None) -> Subject:
    """A member's row picks its matrices from the batch."""
    stack = draws.values.reshape(len(draws.values), -1, *draws.values.shape[-2:]).swapaxes(0, 1)
    count = len(stack)
    if contrast is None:
        members = (
            Member(x, row=_unit(i, count) if draws.batch else None) for i, x in enumerate(stack)
        )
        return Subject(draws.batch, draws.labels, members)
    pairs = zip(*[_picked(draws, side) for side in _sides(contrast)], strict=True)
    members = (Member(stack[a], stack[b], row=_unit(a, count) - _unit(b, count)) for a, b in pairs)
    batch = {dim: index for dim, index in draws.batch.items() if dim not in contrast}
    return Subject(batch, draws.labels, members, is_difference=True)


def moderated_members(
    studies: Studies, labels: Labels, asked: list[Comparison]
) -> Iterator[Member]:
    positions = positions_in(studies.labels, labels)
    for one in asked:
        points = [one.point] if one.baseline is None else [one.point, one.baseline]
        matrices, *baseline = in_order(studies.centers_at(np.array(points)), positions).swapaxes(
            0, 1
        )
        yield Member(matrices, next(iter(baseline), None), one.step, one.row)


def named(setting: Mapping[str, object]) -> str:
    return ", ".join(level_label(*item) for item in setting.items()) or "the moderators' means"


def values_at(moderators: Moderators, settings: Settings) -> list[Comparison]:
    asked = [Comparison(named(x), point_of(moderators, x)) for x in settings.each]
    warn_of_extrapolation(moderators, np.array([one.point for one in asked]))
    return asked


def _contrasts(moderators: Moderators, settings: Settings, contrast: Contrast) -> list[Comparison]:
    sides, asked = _sides(contrast), []
    ends = [point_of(moderators, side, "contrast") for side in sides]
    warn_of_extrapolation(moderators, np.array(ends), "contrast")
    values_at(moderators, settings)
    for setting in settings.each:
        if twice := [name for name in contrast if name in setting]:
            raise ValueError(f"at and contrast both set {twice}. Leave it out of at.")
        first, second = (point_of(moderators, setting | side, "at with contrast") for side in sides)
        asked.append(Comparison(" against ".join(map(named, sides)), first, second))
    return asked


def slopes_at(moderators: Moderators, point: Array) -> list[Comparison]:
    """For a number the change per unit, and for a level the change from `point` to that level."""
    asked, order = {}, list(moderators.mean.index)
    for name, own in moderators.columns.items():
        for column in own:
            is_own, is_column = np.isin(order, own), np.isin(order, [column])
            if own == [name]:
                move, step = _SLOPE_STEP / 2 * is_column, _SLOPE_STEP * moderators.scale[name]
                asked[column] = Comparison(column, point + move, point - move, step)
            else:
                level = np.where(is_own, is_column - moderators.mean.to_numpy(), point)
                asked[column] = Comparison(column, level, point)
    return [asked[column] for column in order]


def moderated_studies(fit: Fit, var_name: str, argument: str) -> tuple[Studies, Moderators]:
    """Those whose center or slopes `var_name` is."""
    for studies in (x for x in fit.studies.values() if "slopes" in x.names):
        if var_name not in (center := studies.names.get("center"), studies.names["slopes"]):
            raise ValueError(
                f"{argument} moves the pooled {center!r}, not var_name={var_name!r}. Leave it out."
            )
        if (moderators := studies.with_law().moderators) is not None:
            return studies, moderators
    raise next(iter(fit.unreadable.values()), ValueError(NO_MODERATORS.format(argument)))


def subject_of(
    fit: Fit, var_name: str, at: At | None = None, contrast: Contrast | None = None
) -> Subject:
    is_slopes = fit.are_slopes(var_name)
    if at is None and not is_slopes:
        draws = fit.matrices(var_name)
        is_pooled = fit.studies_around(var_name) or fit.unreadable or not fit.has_data
        if contrast is None or draws.batch or not is_pooled:
            return stored_subject(draws, contrast)
    argument = "A slope" if is_slopes else "contrast" if at is None else "at"
    studies, moderators = moderated_studies(fit, var_name, argument)
    settings = settings_of({} if at is None else at)
    batch, labels = settings.batch, studies.shown_labels
    if is_slopes and contrast is not None:
        raise ValueError("contrast compares pooled matrices, not slopes. Name the center.")
    if is_slopes:
        points = (one.point for one in values_at(moderators, settings))
        asked = [one for point in points for one in slopes_at(moderators, point)]
        batch = batch | {"moderator": moderators.mean.index}
    elif contrast is not None:
        asked = _contrasts(moderators, settings, contrast)
    else:
        asked = values_at(moderators, settings)
    return Subject(
        batch=batch,
        labels=labels,
        members=moderated_members(studies, labels, asked),
        is_difference=asked[0].baseline is not None,
        unsupported=unsupported(studies, np.array([x.row for x in asked]), [x.name for x in asked]),
    )
