"""Evaluate a model's tensors at the draws of its trace."""

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions.tracing import coordinate, dims_in
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.axes import Axis
from pymc_qacorr.fits.groups import SAMPLE_DIMS

LOST_PARAMETERS = (
    "idata lacks the draws of some parameters. Keep all variables in the trace, as pm.sample does "
    "without var_names."
)


def evenly_spaced(n_draws: int, count: int) -> Array:
    return np.linspace(0, n_draws - 1, min(count, n_draws)).astype(int)


def flat(draws: xr.DataArray) -> Array:
    """With the chains end to end."""
    return draws.values.reshape(-1, *draws.shape[2:])


def in_models_order(model: pm.Model, variable: Tensor, draws: xr.DataArray) -> xr.DataArray:
    dims = dims_in(model, variable)
    if draws.ndim - 2 < variable.ndim:
        raise Unanswerable(f"idata was cut: {variable.name!r} lacks an axis. Pass the whole trace.")
    if set(dims) == set(draws.dims[2:]):
        draws = draws.transpose(*SAMPLE_DIMS, *dims)
    for own, dim, length in zip(draws.dims[2:], dims, variable.type.shape, strict=False):
        declared = coordinate(model, dim) or tuple(range(length or draws.sizes[own]))
        draws = Axis(f"entries of {dim or own!r}", declared).taken(draws, own)
    return draws


def at_draws(
    model: pm.Model, draws: xr.Dataset, outputs: list[Tensor], chosen: Array
) -> list[Array]:
    """Each output at the `chosen` draws, or once if nothing in them is random."""
    stored = [x for x in model.deterministics if x.name in draws]
    reached = set(ancestors(outputs, blockers=model.free_RVs + stored))
    needed = [x for x in model.free_RVs + stored if x in reached]
    if any(x.name not in draws for x in needed):
        raise Unanswerable(LOST_PARAMETERS)
    inputs = [x.type() for x in needed]
    known = dict(zip(needed, inputs, strict=True))
    known |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in reached}
    # The identity keeps an output that is itself a replaced variable.
    graph = clone_replace([output.copy() for output in outputs], known)
    function = pytensor.function(inputs, graph, mode="FAST_COMPILE", on_unused_input="ignore")
    columns = [
        flat(in_models_order(model, x, draws[x.name]))[chosen].astype(x.dtype) for x in needed
    ]
    rows = [function(*map(np.asarray, row)) for row in zip(*columns, strict=True)] or [function()]
    return [np.array(column, dtype=np.float64) for column in zip(*rows, strict=True)]
