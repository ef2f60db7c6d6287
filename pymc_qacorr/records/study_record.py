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
    """The pooled ``center``, and the ``slopes`` or ``reliabilities`` that lead to each study's."""
    write_sources(model, f"{var_name}_pooling", f"{var_name}_pooling_part", sources)


class StudyRecord(NamedTuple):
    sources: dict[str, Source]
    #: Each is None if it was not recorded, as before format 4.
    variables: Labels | None
    keys: Labels | None
    moderators: Labels | None


def read_record(constants: xr.Dataset, var_name: str) -> StudyRecord | None:
    """None unless `var_name` is a `SampleCorrelations`. Every format comes out as the newest."""
    if (parameters := constants.get(f"{var_name}_parameters")) is None:
        return None
    sources = read_sources(parameters)
    if not isinstance(sources["n"], str) and f"{var_name}_n" in constants:
        sources["n"] = f"{var_name}_n"
    if (pooling := constants.get(f"{var_name}_pooling")) is not None:
        sources |= read_sources(pooling)
    elif var_name == "r" and sources["center"] is None and "moderator_values" in constants:
        sources |= {"center": "center", "slopes": "slopes"}  # In format 3 these names were fixed.
    orders = (read_order(constants, var_name, axis) for axis in (VARIABLE, KEY, MODERATOR))
    return StudyRecord(sources, *orders)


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
