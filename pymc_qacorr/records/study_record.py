"""Where a trace holds the parameters of its studies, and the order in which the model had them.

A trace holds only numbers, so names stand in the coordinates of small constants. These have dims of
their own, and so outlast any sorting or selection of the studies and the variables.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.inputs.labels import Labels

#: A variable's name, its one fixed value, or None for an expression without a name.
Source: TypeAlias = str | float | None

PARAMETERS = ("n", "center", "sigma", "strength_sd", "nu", "pair_scales")
#: For the axis of the variables, of the studies and of the moderators.
VARIABLE, KEY, MODERATOR = "variable", "key", "moderator"
_UNNAMED = "?"


def _write(model: Any, name: str, dim: str, entries: Mapping[Any, float]) -> None:
    model.add_coord(dim, list(entries))
    record_constant(model, model.name_of(name), np.array(list(entries.values())), (dim,))


def write_order(model: Any, var_name: str, axis: str, labels: Labels) -> None:
    if len(set(labels)) == len(labels):  # Repeated labels identify nothing.
        positions = {label: float(i) for i, label in enumerate(labels)}
        _write(model, f"{var_name}_{axis}_order", f"{var_name}_{axis}_label", positions)


def read_order(constants: xr.Dataset, var_name: str, axis: str) -> Labels | None:
    record = constants.get(f"{var_name}_{axis}_order")
    return None if record is None else tuple(record.to_series().sort_values().index)


def _write_sources(model: Any, name: str, dim: str, sources: Mapping[str, Source]) -> None:
    entries = {}
    for key, source in sources.items():
        if isinstance(source, float):
            entries[key] = source
        else:
            entries[f"{key}={source or _UNNAMED}"] = 0.0
    _write(model, name, dim, entries)


def _read_sources(record: xr.DataArray) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for label, number in record.to_series().items():
        key, _, name = str(label).partition("=")
        sources[key] = None if name == _UNNAMED else name or float(number)
    return sources


def write_parameters(model: Any, var_name: str, sources: Mapping[str, Source]) -> None:
    """Those of a `SampleCorrelations`."""
    _write_sources(model, f"{var_name}_parameters", f"{var_name}_parameter", sources)


def write_pooling(model: Any, var_name: str, sources: Mapping[str, Source]) -> None:
    """The pooled ``center``, and the ``slopes`` or ``reliabilities`` that lead to each study's."""
    _write_sources(model, f"{var_name}_pooling", f"{var_name}_pooling_part", sources)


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
    sources = _read_sources(parameters)
    if not isinstance(sources["n"], str) and f"{var_name}_n" in constants:
        sources["n"] = f"{var_name}_n"
    if (pooling := constants.get(f"{var_name}_pooling")) is not None:
        sources |= _read_sources(pooling)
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
