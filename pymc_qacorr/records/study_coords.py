"""What is known of each study besides its matrix, kept in the trace for `clusters=`.

A trace holds only numbers. So ``{name}_coords`` has a number or a code for each study, and
``{name}_levels`` has each code under a label such as "site = coast".
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.inputs.labels import Labels, positions_in
from pymc_qacorr.inputs.levels import as_levels, holds_numbers


def level_label(name: object, level: object = "") -> str:
    return f"{name} = {level}"


def coords_of(matrices: object, keys: Labels | None) -> pd.DataFrame:
    """The further coordinates of a stack, with a row for each of `keys`, its aligned studies."""
    if not isinstance(matrices, xr.DataArray) or matrices.ndim != 3:
        return pd.DataFrame()
    dim = matrices.dims[0]
    columns = {str(name): x.values for name, x in matrices.coords.items() if x.dims == (dim,)}
    table = pd.DataFrame({name: x for name, x in columns.items() if name not in (dim, "n")})
    own = tuple(matrices.indexes.get(dim, ()))
    if table.empty or keys is None or own == keys or -1 in (rows := positions_in(own, keys)):
        return table
    return table.iloc[rows].reset_index(drop=True)


def write_coords(model: pm.Model, rv: Tensor, table: pd.DataFrame) -> None:
    if table.empty:
        return
    name, numbers = model.name_of(rv.name), []
    levels: dict[str, float] = {}
    for heading, column in table.items():
        if holds_numbers(column):
            numbers.append(column.to_numpy(float, na_value=np.nan))
            continue
        codes, texts = pd.factorize(as_levels(column))
        levels |= {level_label(heading, text): float(code) for code, text in enumerate(texts)}
        numbers.append(np.where(codes < 0, np.nan, codes))
    model.add_coord(dim := f"{rv.name}_coord", list(table.columns))
    studies = model.named_vars_to_dims.get(rv.name, [None])[0]
    record_constant(model, f"{name}_coords", np.transpose(numbers), (studies, dim))
    if levels:
        model.add_coord(dim := f"{rv.name}_level", list(levels))
        record_constant(model, f"{name}_levels", np.array(list(levels.values())), (dim,))


def read_coords(constants: xr.Dataset, var_name: str) -> pd.DataFrame:
    """Indexed as the trace has the studies."""
    if f"{var_name}_coords" not in constants:
        return pd.DataFrame()
    table = constants[f"{var_name}_coords"].transpose(..., f"{var_name}_coord").to_pandas().copy()
    levels = constants.get(f"{var_name}_levels")
    codes = {} if levels is None else levels.to_series().to_dict()
    for heading in table.columns:
        start = level_label(heading)
        if texts := {
            x: key.removeprefix(start) for key, x in codes.items() if key.startswith(start)
        }:
            table[heading] = table[heading].map(texts)
    return table
