"""ArviZ 0 and 1 differ in their traces and their functions, and both warn about constants."""

import warnings
from typing import Any

import numpy as np
import xarray as xr


def ignore_constant_entries() -> None:
    """Silence the 0/0 that ArviZ meets in the R-hat of a constant entry, such as a diagonal."""
    warnings.filterwarnings(
        "ignore",
        message="invalid value encountered in (scalar )?divide",
        category=RuntimeWarning,
        module=r"arviz\.stats\.diagnostics|arviz_stats\.base\.diagnostics",
    )


def group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of an InferenceData or a DataTree, if it is there."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def diagnostic(function: str, draws: xr.DataArray, **options: Any) -> np.ndarray:
    """ArviZ's `ess`, `rhat` or `mcse` of one variable."""
    import arviz as az  # On demand: ArviZ 1 is slow to import, and imports jax if it can.

    return np.asarray(getattr(az, function)(xr.Dataset({"draws": draws}), **options)["draws"])


def compare_by_loo(traces: dict[str, Any], var_name: str | None) -> Any:
    import arviz as az

    options = {"ic": "loo"} if az.__version__.startswith("0.") else {"round_to": "none"}
    return az.compare(traces, var_name=var_name, **options)
