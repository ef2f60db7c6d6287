"""The groups of any trace as datasets: ArviZ 0 and 1, a bare Dataset, extracted or joined draws."""

import numpy as np
import xarray as xr

from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.inputs.labels import is_numbering

SAMPLE_DIMS = ("chain", "draw")


def bare_draws(idata: Trace) -> xr.Dataset | None:
    """`idata`, if it is one group and no whole trace."""
    if isinstance(idata, xr.DataArray):
        return idata.to_dataset(name=idata.name or "draws")
    if isinstance(idata, xr.DataTree) and not idata.children:
        return idata.to_dataset()
    return idata if isinstance(idata, xr.Dataset) else None


def group_of(idata: Trace, name: str) -> xr.Dataset | None:
    if bare_draws(idata) is not None:
        return None
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def data_of(idata: Trace, name: str) -> xr.Dataset:
    """A group without draws; empty if it is missing. A join may have copied it for each chain."""
    data = group_of(idata, name) or xr.Dataset()
    for dim in (dim for dim in SAMPLE_DIMS if dim in data.dims):
        if not data.broadcast_equals(
            first := data.isel({dim: 0}, drop=True).assign_coords(data.coords)
        ):
            raise ValueError(
                f"idata joins fits of different data: its {name} changes with the {dim}. Report "
                "each fit by itself."
            )
        data = first.drop_vars(dim, errors="ignore")
    return data


def _unstacked(draws: xr.Dataset, dim: str) -> xr.Dataset:
    """Draws that `az.extract` has put in one row. Unless they fill their chains, one chain."""
    if not all(name in draws.coords for name in SAMPLE_DIMS):
        return draws.drop_vars(dim, errors="ignore").rename({dim: "draw"})
    chain, draw = (draws[name].values for name in SAMPLE_DIMS)
    draws = draws.drop_vars([dim, *SAMPLE_DIMS], errors="ignore")
    n_distinct = len(set(zip(chain, draw, strict=True)))
    if len(chain) == n_distinct == len(set(chain)) * len(set(draw)):
        draws = draws.assign_coords(chain=(dim, chain), draw=(dim, draw))
        return draws.set_index({dim: SAMPLE_DIMS}).unstack(dim)
    return draws.isel({dim: np.lexsort([draw, chain])}).rename({dim: "draw"})


def with_chains(draws: xr.Dataset) -> xr.Dataset:
    """With labelled dims ``chain`` and ``draw`` in front."""
    if "draw" not in draws.dims and "sample" in draws.dims:
        draws = _unstacked(draws, "sample")
    if not set(SAMPLE_DIMS) & {*draws.dims, *draws.coords}:
        raise ValueError("idata has no chains or draws. Pass the result of pm.sample().")
    draws = draws.expand_dims([dim for dim in SAMPLE_DIMS if dim not in draws.dims])
    labels = {dim: draws[dim].values for dim in SAMPLE_DIMS}
    return draws.assign_coords(labels).transpose(*SAMPLE_DIMS, ...)


def by_chain_and_draw(draws: xr.Dataset) -> xr.Dataset:
    """Sorted by chain and draw, so that their order moves no result. Repeated numbers stay."""
    for dim in SAMPLE_DIMS:
        if (index := draws.indexes[dim]).is_unique and not index.is_monotonic_increasing:
            draws = draws.sortby(dim)
    return draws


def at_same_draws(other: xr.Dataset, draws: xr.Dataset, name: str) -> xr.Dataset:
    """Another group of the trace, at the draws of this one."""
    other = by_chain_and_draw(with_chains(other))
    for dim in SAMPLE_DIMS:
        wanted, own = draws.indexes[dim], other.indexes[dim]
        if wanted.equals(own):
            continue
        # Fewer draws that count from zero may have been thinned and numbered again.
        if is_numbering(tuple(wanted)) or not (own.is_unique and wanted.isin(own).all()):
            raise Unanswerable(
                f"idata has {len(wanted)} {dim}s in its posterior and {len(own)} in its {name}, "
                "and their numbers do not show which belong together. Thin or cut the whole trace "
                "with idata.sel, and not one group of it."
            )
        other = other.sel({dim: wanted})
    return other
