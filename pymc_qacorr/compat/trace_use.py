"""PyMC puts a trace's draws into a model by name and position, and checks no labels.

For the predictive draws it takes a variable that the trace lacks from its prior. Neither function
has a hook, so the helpers that they call are wrapped.
"""

from collections.abc import Callable, Collection, Mapping
from functools import wraps
from inspect import signature
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.sampling import forward
from pymc.stats import log_density

from pymc_qacorr.arrays import Array


class Seen(NamedTuple):
    """What a helper is told of the trace."""

    coords: Mapping[str, Array]
    #: That of one draw of each variable.
    shapes: Mapping[str, tuple[int, ...]] | None


def _of_trace(idata: Any, sample_dims: Collection[str] = ("chain", "draw"), **_: object) -> Seen:
    posterior = idata["posterior"]
    groups = [idata["constant_data"]] if "constant_data" in idata else []
    coords = {dim: x.values for group in (*groups, posterior) for dim, x in group.coords.items()}
    shapes = {
        name: tuple(n for dim, n in x.sizes.items() if dim not in sample_dims)
        for name, x in posterior.data_vars.items()
    }
    return Seen(coords, shapes)


def _of_points(trace: Any, **_: object) -> Seen:
    return Seen({}, {name: np.shape(x) for name, x in trace[0].items()})


def _of_coords(trace_coords: Mapping[str, Array], **_: object) -> Seen:
    return Seen(trace_coords, None)


def before_use_of_traces(check: Callable[[pm.Model, Seen], None]) -> None:
    """`check` runs before a log-likelihood or predictive draws are computed, and may raise."""

    def wrap(module: ModuleType, name: str, seen: Callable[..., Seen]) -> None:
        original = getattr(module, name)

        @wraps(original)
        def checked(*arguments: object, **keywords: object) -> object:
            given = signature(original).bind(*arguments, **keywords).arguments
            check(pm.modelcontext(given.get("model")), seen(**given))
            return original(*arguments, **keywords)

        setattr(module, name, checked)

    wrap(log_density, "compute_log_density", _of_trace)
    wrap(forward, "get_vars_in_point_list", _of_points)
    is_pymc_5 = hasattr(forward, "get_constant_coords")
    wrap(forward, "get_constant_coords" if is_pymc_5 else "_build_constant_data", _of_coords)
