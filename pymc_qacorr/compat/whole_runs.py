"""A trace as ``pm.sample`` makes it, on either generation, and ``pm.sample`` without its habits."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.traces import Trace, as_stored, trace_from


def _dataset(model: pm.Model, values: Mapping[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
    variables, coords = {}, {}
    for name, x in values.items():
        named = model.named_vars_to_dims.get(name) or [None] * (np.ndim(x) - len(leading))
        dims = (*leading, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(named)))
        variables[name] = dims, x
        for dim, length in zip(dims, np.shape(x), strict=True):
            coords[dim] = np.array(model.coords.get(dim) or range(length))
    return xr.Dataset(variables, coords)


def trace_of_model(
    model: pm.Model, draws: Mapping[str, Array], attrs: Mapping[str, object], statistics: xr.Dataset
) -> Trace:
    """From the draws (chain, draw, ...) of at least all its variables."""
    own = {x.name: draws[x.name].astype(x.dtype, copy=False) for x in model.unobserved_RVs}
    groups = {
        "posterior": _dataset(model, own, ("chain", "draw")).assign_attrs(attrs),
        "sample_stats": statistics,
    }
    for group, find in ("constant_data", find_constants), ("observed_data", find_observations):
        groups[group] = _dataset(model, {name: as_stored(x) for name, x in find(model).items()}, ())
    return trace_from({name: group for name, group in groups.items() if len(group)})


def sample_whole(model: pm.Model, seed: int, by_nutpie: bool, **settings: float) -> Trace:
    """After Ctrl-C, ``pm.sample`` returns the draws that it has. Here the interrupt goes on."""
    idata = pm.sample(
        model=model,
        random_seed=seed,
        nuts_sampler="nutpie" if by_nutpie else "pymc",
        compute_convergence_checks=False,
        **settings,
    )
    sizes, energy = idata["posterior"].sizes, idata["sample_stats"]["energy"]
    if (sizes["chain"], sizes["draw"]) != (
        settings["chains"],
        settings["draws"],
    ) or energy.isnull().any():
        raise KeyboardInterrupt
    return idata
