"""ArviZ 0 and 1 differ in their functions, and both warn about constants."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_softmax

#: The mapping is ArviZ 0's `InferenceData`, which ArviZ 1 no longer has.
Trace: TypeAlias = xr.DataTree | xr.Dataset | xr.DataArray | Mapping[str, xr.Dataset]


def ignore_constant_entries() -> None:
    """Silence the 0/0 that ArviZ meets in the R-hat of a constant entry, such as a diagonal."""
    warnings.filterwarnings(
        "ignore",
        message="invalid value encountered in (scalar )?divide",
        category=RuntimeWarning,
        module=r"arviz\.stats\.diagnostics|arviz_stats\.base\.diagnostics",
    )


@cache
def _is_arviz_0() -> bool:
    return version("arviz").startswith("0.")


def trace_from(groups: Mapping[str, xr.Dataset]) -> Trace:
    if not _is_arviz_0():
        return xr.DataTree.from_dict(groups)
    from arviz import InferenceData

    return InferenceData(**groups)


def as_stored(data: np.ndarray) -> np.ndarray:
    """ArviZ 0 stores a number among the data as a vector."""
    return np.atleast_1d(data) if _is_arviz_0() else data


def tail_probabilities() -> list[float]:
    """The quantiles whose ESS the installed ArviZ calls ``ess_tail``."""
    if _is_arviz_0():
        return [0.05, 0.95]
    from arviz_base import rcParams

    return sorted([rcParams["stats.ci_prob"], 1 - rcParams["stats.ci_prob"]])


def smoothed_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, float]:
    """ArviZ's PSIS weights for leaving out a term with these draws, and their Pareto k."""
    with np.errstate(all="ignore"):
        if _is_arviz_0():
            from arviz import psislw

            logs, k = psislw(-log_likelihood)
        else:
            from arviz_stats.base import array_stats

            try:
                logs, k = array_stats.psislw(log_likelihood)
            except ValueError:  # Its tail is too short or flat, where ArviZ 0 gives this.
                logs, k = log_softmax(-log_likelihood), np.inf
    return np.exp(logs), float(k)


def diagnostic(function: str, draws: xr.DataArray, **options: object) -> np.ndarray:
    """ArviZ's `ess`, `rhat` or `mcse` of one variable."""
    import arviz as az  # On demand: ArviZ 1 is slow to import, and imports jax if it can.

    return np.asarray(getattr(az, function)(xr.Dataset({"draws": draws}), **options)["draws"])


def compare_by_loo(traces: Mapping[str, Trace], var_name: str | None) -> pd.DataFrame:
    import arviz as az

    options = {"ic": "loo"} if _is_arviz_0() else {"round_to": "none"}
    return az.compare(traces, var_name=var_name, **options)
