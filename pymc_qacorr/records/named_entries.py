"""Names in a trace, which holds only numbers: they stand in the coordinates of small constants.

These have dims of their own, and so outlast any sorting or selection of the other ones.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr

from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.inputs.labels import Labels

#: A variable's name, its one fixed value, or None for an expression without a name.
Source: TypeAlias = str | float | None

#: For the axis of the variables, of the studies or groups, and of the moderators.
VARIABLE, KEY, MODERATOR = "variable", "key", "moderator"
_UNNAMED = "?"


def _write(model: pm.Model, name: str, dim: str, entries: Mapping[Any, float]) -> None:
    model.add_coord(dim, list(entries))
    record_constant(model, model.name_of(name), np.array(list(entries.values())), (dim,))


def write_order(model: pm.Model, var_name: str, axis: str, labels: Labels) -> None:
    if len(set(labels)) == len(labels):  # Repeated labels identify nothing.
        positions = {label: float(i) for i, label in enumerate(labels)}
        _write(model, f"{var_name}_{axis}_order", f"{var_name}_{axis}_label", positions)


def read_order(constants: xr.Dataset, var_name: str, axis: str) -> Labels | None:
    record = constants.get(f"{var_name}_{axis}_order")
    return None if record is None else tuple(record.to_series().sort_values().index)


def write_sources(model: pm.Model, name: str, dim: str, sources: Mapping[str, Source]) -> None:
    entries = {}
    for key, source in sources.items():
        if isinstance(source, float):
            entries[key] = source
        else:
            entries[f"{key}={source or _UNNAMED}"] = 0.0
    _write(model, name, dim, entries)


def read_sources(record: xr.DataArray) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for label, number in record.to_series().items():
        key, _, name = str(label).partition("=")
        sources[key] = None if name == _UNNAMED else name or float(number)
    return sources
