"""The moderators of a pooled matrix, as a design with a column for each number and each level.

A study's center is reached from the pooled one along the normal coordinates ``x @ slopes``, where x
is its centered and scaled row of the design.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.records.study_coords import level_label

#: A dim whose labels hold the means and scales, since PyMC shows a model only a trace's coords.
SCALING = "moderator_scaling"


class Moderators(NamedTuple):
    """Each is labelled by the design's columns, and in the user's units."""

    #: With a row for each study.
    values: pd.DataFrame
    mean: pd.Series
    scale: pd.Series

    @property
    def design(self) -> Array:
        return self.standardized(self.values)

    def standardized(self, values: pd.Series | pd.DataFrame) -> Array:
        return ((values - self.mean) / self.scale).to_numpy()

    @property
    def columns(self) -> dict[str, list[str]]:
        """Those of each moderator: a number's own, or a category's levels."""
        found: dict[str, list[str]] = {}
        for column, values in self.values.items():
            is_level = self.scale[column] == 1 and values.isin([0, 1]).all()
            name = str(column).partition(level_label(""))[0] if is_level else str(column)
            found.setdefault(name, []).append(str(column))
        return found


def write_moderators(model: pm.Model, moderators: Moderators) -> None:
    model.add_coord("moderator", list(moderators.values.columns))
    for name, x in moderators._asdict().items():
        dims = ("study", "moderator")[-x.ndim :]
        record_constant(model, f"moderator_{name}", x.to_numpy(), dims)
    pairs = zip(moderators.mean, moderators.scale, strict=True)
    model.add_coord(SCALING, [f"{k}: {mean:.8g} ± {sd:.8g}" for k, (mean, sd) in enumerate(pairs)])
    record_constant(
        model, f"{SCALING}_order", np.arange(len(moderators.mean), dtype=float), (SCALING,)
    )


def read_moderators(constants: xr.Dataset) -> Moderators:
    values, mean, scale = (constants[f"moderator_{name}"] for name in Moderators._fields)
    return Moderators(
        values.transpose(..., *mean.dims).to_pandas(), mean.to_series(), scale.to_series()
    )
