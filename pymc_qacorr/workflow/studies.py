"""A `SampleCorrelations` variable as its trace records it, and predictions from it."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import traces
from pymc_qacorr.laws.sampling.student import draw_study, reported
from pymc_qacorr.linalg.random import seeds
from pymc_qacorr.ops.random import StudiesRV
from pymc_qacorr.workflow.draws import SAMPLE_DIMS, dataset_of
from pymc_qacorr.workflow.fitted import at_draws

_HARMLESS_SHARE = 0.01


class Studies(NamedTuple):
    #: With dims (study, row, column).
    observed: xr.DataArray
    sizes: Array
    #: They lead with (chain, draw, study), where the last has length one if all studies agree.
    parameters: dict[str, Array]
    #: The trace's own numbers of those chains and draws.
    samples: dict[str, Array]

    def new_study(self, is_prior: bool = False) -> xr.DataArray:
        """Draws of a true matrix: one set if the studies share their law, else one for each."""
        center, sigma, strength, nu, scales = self.parameters.values()
        batch = np.broadcast_shapes(
            center.shape[:3], scales.shape[:3], sigma.shape, strength.shape, nu.shape
        )
        no_gaps, rng = np.zeros(center.shape[-2:]), np.random.default_rng(0)
        draw = draw_study(center, np.inf, sigma, strength, nu, scales, no_gaps, seeds(rng, batch))
        # A prior's rare far draws lose many matrices each. What counts is the share of all.
        draws = reported(draw, not is_prior or np.mean(draw.redrawn_share > 0) > _HARMLESS_SHARE)
        dims = self.observed.dims[batch[-1] == 1 :]
        coords = self.samples | {str(dim): self.observed[dim].values for dim in dims}
        return xr.DataArray(draws[:, :, 0] if batch[-1] == 1 else draws, coords, list(coords))


def _from_trace(idata: Any, draws: xr.Dataset, var_name: str) -> dict[str, Array] | None:
    """Each parameter with the axes (chain, draw) first. None if the trace cannot tell them all."""
    constants = traces.group(idata, "constant_data")
    if constants is None or (record := constants.get(f"{var_name}_parameters")) is None:
        return None
    found = {}
    for label, number in zip(record[record.dims[0]].values.tolist(), record.values, strict=True):
        key, _, name = label.partition("=")
        name = f"{var_name}_n" if label in ("n", "n=?") and f"{var_name}_n" in constants else name
        if name in draws:
            found[key] = draws[name].transpose(*SAMPLE_DIMS, ...).values
        elif name and name not in constants:
            return None
        else:
            value = (
                constants[name].values if name else np.full((1, 1) * (key == "pair_scales"), number)
            )
            found[key] = (value.reshape(()) if value.shape == (1,) else value)[None, None]
    return found


def _from_model(draws: xr.Dataset, var_name: str, model: Any) -> dict[str, Array]:
    rv = model.named_vars.get(var_name)
    if rv is None or not isinstance(op := getattr(rv.owner, "op", None), StudiesRV):
        raise ValueError(f"var_name={var_name!r} is no SampleCorrelations of this model.")
    given, shape = op.named(rv.owner.inputs), [draws.sizes[dim] for dim in SAMPLE_DIMS]
    values = at_draws(model, draws, list(given.values()), shape[0] * shape[1])
    return {
        name: x.reshape(*(shape if len(x) > 1 else (1, 1)), *x.shape[1:])
        for name, x in zip(given, values, strict=True)
    }


def recorded_studies(idata: Any, var_name: str, group: str = "posterior") -> Studies:
    """With the parameters of `group`; a predictive group has those that it was drawn from."""
    draws = dataset_of(idata, group.removesuffix("_predictive"))
    data = traces.group(idata, "observed_data")
    if data is None or var_name not in data or data[var_name].ndim != 3:
        raise ValueError(
            f"var_name={var_name!r} must name an observed stack of SampleCorrelations."
        )
    if (found := _from_trace(idata, draws, var_name)) is None:
        if (model := pm.Model.get_context(error_if_none=False)) is None:
            raise ValueError(
                f"The trace alone does not give the parameters of {var_name!r}: it is no "
                "SampleCorrelations, or one of them is an expression without a name. Make this "
                "call inside `with model:`."
            )
        found = _from_model(draws, var_name, model)
    samples, parameters = {dim: draws[dim].values for dim in SAMPLE_DIMS}, {}
    for name, ndim in {
        "center": 2,
        "sigma": 0,
        "strength_sd": 0,
        "nu": 0,
        "pair_scales": 2,
    }.items():
        x = found[name] if found[name].ndim == 3 + ndim else found[name][:, :, None]
        parameters[name] = np.broadcast_to(x, (*map(len, samples.values()), *x.shape[2:]))
    return Studies(
        data[var_name], np.broadcast_to(found["n"][0, 0], len(data[var_name])), parameters, samples
    )
