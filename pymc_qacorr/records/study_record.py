"""Where a trace holds the parameters of its studies, and the order in which the model had them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.records.named_entries import (
    KEY,
    MODERATOR,
    VARIABLE,
    Source,
    read_order,
    read_sources,
    write_sources,
)

PARAMETERS = ("n", "center", "sigma", "strength_sd", "nu", "pair_scales")


def write_parameters(model: pm.Model, var_name: str, sources: Mapping[str, Source]) -> None:
    """Those of a `SampleCorrelations`."""
    write_sources(model, f"{var_name}_parameters", f"{var_name}_parameter", sources)


def write_pooling(model: pm.Model, var_name: str, sources: Mapping[str, Source]) -> None:
    """Mark a `pooling_model`, with its ``center`` and any ``slopes`` or ``reliabilities``."""
    write_sources(model, f"{var_name}_pooling", f"{var_name}_pooling_part", sources)


class StudyRecord(NamedTuple):
    sources: dict[str, Source]
    #: Each is None if it was not recorded, as before format 4.
    variables: Labels | None
    keys: Labels | None
    moderators: Labels | None
    format: int
    #: Whether they are a `pooling_model`'s.
    is_ready_made: bool


def _was_ready_made(var_name: str, sources: Mapping[str, Source]) -> bool:
    """Before format 5 a `pooling_model` left no mark but its names."""
    names = ("center", "sigma", "strength_sd", "nu")
    return var_name == "r" and all(sources[name] == name for name in names)


def read_record(constants: xr.Dataset, var_name: str, format: int) -> StudyRecord | None:
    """None unless `var_name` is a `SampleCorrelations`. Every format comes out as the newest."""
    if (parameters := constants.get(f"{var_name}_parameters")) is None:
        return None
    sources = read_sources(parameters)
    if not isinstance(sources["n"], str) and f"{var_name}_n" in constants:
        sources["n"] = f"{var_name}_n"
    if (pooling := constants.get(f"{var_name}_pooling")) is not None:
        sources |= read_sources(pooling)
    elif format == 3 and var_name == "r" and "moderator_values" in constants:
        sources |= {"center": "center", "slopes": "slopes"}  # There these names were fixed.
    is_ready_made = pooling is not None or (format < 5 and _was_ready_made(var_name, sources))
    variables, keys, moderators = (
        read_order(constants, var_name, axis) for axis in (VARIABLE, KEY, MODERATOR)
    )
    return StudyRecord(sources, variables, keys, moderators, format, is_ready_made)


def slope_names(labels: Labels) -> list[str]:
    """The coordinate ``pair`` of the slopes, which has the order of `qa.math.tangent`."""
    pairs = zip(*np.tril_indices(len(labels), -1), strict=True)
    return [f"{labels[j]}, {labels[i]}" for i, j in pairs]


def order_behind(names: Labels, labels: Labels) -> Labels | None:
    """The order of `labels` that these `slope_names` were made from, if they were."""
    known = set(names)
    n_before = {b: sum(f"{a}, {b}" in known for a in labels) for b in labels}
    if sorted(n_before.values()) != list(range(len(labels))):
        return None
    return tuple(sorted(labels, key=n_before.__getitem__))
