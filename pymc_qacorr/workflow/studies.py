"""A `SampleCorrelations` variable as its trace records it, and predictions from it."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import traces
from pymc_qacorr.geometry.chart import correlation_factor
from pymc_qacorr.geometry.logarithm import logarithm
from pymc_qacorr.geometry.tangent import coordinates_to_entries
from pymc_qacorr.laws.sampling.student_draws import draw_study, reported
from pymc_qacorr.laws.studies.pointwise import log_likelihoods
from pymc_qacorr.linalg.streams import seeds
from pymc_qacorr.ops.random import StudiesRV
from pymc_qacorr.workflow.draws import SAMPLE_DIMS, dataset_of, labels_of
from pymc_qacorr.workflow.fitted import Fitted, at_draws
from pymc_qacorr.workflow.moderators import moved_centers, points_at, recorded_moderators

_HARMLESS_SHARE = 0.01
_DRAWS_CHECKED = 400
#: How many axes of each parameter run along the variables.
_CORE_NDIMS = {"center": 2, "sigma": 0, "strength_sd": 0, "nu": 0, "pair_scales": 2}


class Studies(NamedTuple):
    #: With dims (study, row, column).
    observed: xr.DataArray
    sizes: Array
    #: They lead with (chain, draw, study), where the last has length one if all studies agree.
    parameters: dict[str, Array]
    #: The trace's own numbers of those chains and draws.
    samples: dict[str, Array]
    #: If the centers are not the studies' but those at chosen moderators, the coords of these.
    points: dict[str, Any] | None = None

    def labelled(self, matrices: Array) -> xr.DataArray:
        """Without a dimension for the studies if they all agree."""
        dims = self.observed.dims[self.points is not None or matrices.shape[2] == 1 :]
        own = {str(dim): self.observed[dim].values for dim in dims}
        coords = self.samples | (self.points or {}) | own
        return xr.DataArray(matrices.reshape(*map(len, coords.values())), coords, list(coords))

    def new_study(self, is_prior: bool = False) -> xr.DataArray:
        """Draws of a true matrix: one set if the studies share their law, else one for each."""
        center, sigma, strength, nu, scales = self.parameters.values()
        batch = np.broadcast_shapes(*(x.shape[:3] for x in self.parameters.values()))
        no_gaps, rng = np.zeros(center.shape[-2:]), np.random.default_rng(0)
        draw = draw_study(center, np.inf, sigma, strength, nu, scales, no_gaps, seeds(rng, batch))
        # A prior's rare far draws lose many matrices each. What counts is the share of all.
        warns = not is_prior or np.mean(draw.redrawn_share > 0) > _HARMLESS_SHARE
        return self.labelled(reported(draw, warns))

    def heterogeneity(self) -> xr.DataArray:
        """I² on Fisher's z, with Higgins and Thompson's (2002) typical sampling variance."""
        center, sigma, strength, nu, scales = self.parameters.values()
        p, factor = center.shape[-1], correlation_factor(center)
        pull = coordinates_to_entries(factor, logarithm(factor, np.eye(p), np.zeros(p)).coordinates)
        sigma, strength, nu = (x[..., None, None] for x in (sigma, strength, nu))
        slopes = 1 - center**2 + np.eye(p)
        squared_scale = (sigma * scales) ** 2 / 2 + (strength * pull / slopes) ** 2
        weights = np.where(np.isnan(self.observed.values), 0.0, self.sizes[:, None, None] - 3.0)
        total, counts = weights.sum(axis=0), (weights > 0).sum(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):  # One study has no I².
            within = (counts - 1) * total / (total**2 - np.sum(weights**2, axis=0))
        # A t's variance is its squared scale over this, and infinite from nu = 2 down.
        lightness = np.maximum(1 - 2 / nu, 1e-300)
        return self.labelled(squared_scale / (squared_scale + lightness * within))

    def log_likelihood(self) -> xr.DataArray:
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in self.parameters.items()}
        values = log_likelihoods(self.observed.values, flat | {"n": self.sizes[None]})
        dim = str(self.observed.dims[0])
        coords = self.samples | {dim: self.observed[dim].values}
        shape = tuple(map(len, coords.values()))
        return xr.DataArray(values.reshape(shape), coords, list(coords), self.observed.name)


def _sources(idata: Any, var_name: str) -> dict[str, str | float] | None:
    """Each parameter's name in the trace, or its one value. None if the trace cannot tell all."""
    constants = traces.group(idata, "constant_data")
    if constants is None or (record := constants.get(f"{var_name}_parameters")) is None:
        return None
    sources: dict[str, str | float] = {}
    for label, number in record.to_series().items():
        key, _, name = str(label).partition("=")
        sources[key] = name or number
    if sources["n"] == "?" or not isinstance(sources["n"], str):
        sources["n"] = f"{var_name}_n" if f"{var_name}_n" in constants else sources["n"]
    if sources["center"] == "?" and var_name == "r" and recorded_moderators(idata) is not None:
        sources["center"] = "center"
    return None if "?" in sources.values() else sources


def _from_trace(idata: Any, draws: xr.Dataset, var_name: str) -> dict[str, Array] | None:
    """Each parameter with the axes (chain, draw) first. A moderated center is that at the means."""
    if (sources := _sources(idata, var_name)) is None:
        return None
    constants, found = dataset_of(idata, "constant_data"), {}
    for key, source in sources.items():
        if not isinstance(source, str):
            found[key] = np.full((1,) * (2 + _CORE_NDIMS.get(key, 0)), source)
        elif source in draws:
            found[key] = draws[source].transpose(*SAMPLE_DIMS, ...).values
        elif source in constants:
            value = constants[source].values
            found[key] = (value.reshape(()) if value.shape == (1,) else value)[None, None]
        else:
            return None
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


def _observed(idata: Any, var_name: str) -> xr.DataArray | None:
    data = traces.group(idata, "observed_data")
    if data is None or var_name not in data or data[var_name].ndim != 3:
        return None
    values = data[var_name].values.astype(np.float64)
    if values.shape[1] != values.shape[2]:
        return None
    # pm.observe and pm.Data may hold one triangle.
    return data[var_name].copy(data=np.fmax(values, values.swapaxes(1, 2)))


def _studies(
    idata: Any, observed: xr.DataArray, draws: xr.Dataset, found: dict, at: Any
) -> Studies:
    samples, parameters = {dim: draws[dim].values for dim in SAMPLE_DIMS}, {}
    for name, ndim in _CORE_NDIMS.items():
        x = found[name] if found[name].ndim == 3 + ndim else found[name][:, :, None]
        parameters[name] = np.broadcast_to(x, (*map(len, samples.values()), *x.shape[2:]))
    studies = Studies(
        observed=observed,
        sizes=np.broadcast_to(found["n"][0, 0], len(observed)),
        parameters=parameters,
        samples=samples,
    )
    center, moderators = parameters["center"][:, :, 0], recorded_moderators(idata)
    if at is not None:
        points = points_at(idata, at)
        if any(x.shape[2] > 1 for x in parameters.values()):
            raise ValueError("at needs one law for a new study, but each study has its own spread.")
        rows = points.values.reshape(-1, points.shape[-1])
        studies = studies._replace(points={str(k): x for k, x in points.indexes.items()})
    elif moderators is not None and parameters["center"].shape[2] == 1 and observed.name == "r":
        rows = moderators.design
    else:
        return studies
    return studies._replace(parameters=parameters | {"center": moved_centers(draws, center, rows)})


def studies_if_known(idata: Any, var_name: str, draws: xr.Dataset) -> Studies | None:
    """None unless the trace, with these `draws`, describes a stack of `SampleCorrelations`."""
    found = _from_trace(idata, draws, var_name)
    if found is None or (observed := _observed(idata, var_name)) is None:
        return None
    return _studies(idata, observed, draws, found, None)


def pooled_variables(idata: Any) -> dict[str, str]:
    """For each learned center of studies that the trace alone describes, the studies' name."""
    draws, found = traces.group(idata, "posterior"), {}
    for name in map(str, traces.group(idata, "observed_data") or ()):
        if draws is None or not _from_trace(idata, draws, name) or _observed(idata, name) is None:
            continue
        center = (_sources(idata, name) or {})["center"]
        has_slopes = recorded_moderators(idata) is None or "slopes" in draws
        if center in draws and has_slopes:
            found[str(center)] = name
    return found


def recorded_studies(
    idata: Any, var_name: str, group: str = "posterior", at: Any = None, most: int | None = None
) -> Studies:
    """With the parameters of `group`; a predictive group has those that it was drawn from.

    The chains are thinned to about `most` draws in all.
    """
    draws = dataset_of(idata, group.removesuffix("_predictive"))
    if most is not None:
        draws = draws.isel(
            draw=slice(None, None, -(-draws.sizes["chain"] * draws.sizes["draw"] // most))
        )
    if (observed := _observed(idata, var_name)) is None:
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
    return _studies(idata, observed, draws, found, at)


def fitted_from_trace(idata: Any, var_name: str) -> Fitted:
    """What `fitted` gives for these studies, without their model."""
    observed, sizes, drawn, *_ = recorded_studies(idata, var_name, most=_DRAWS_CHECKED)
    given = {name: x.reshape(-1, *x.shape[2:]) for name, x in drawn.items()}
    given |= {"n": sizes[None], "gaps": observed.values[None]}
    op, batch = StudiesRV(), (len(given["center"]), len(observed))
    parameters = {
        x: np.broadcast_to(given[x], batch + given[x].shape[2:]) for x in op.parameter_names
    }
    law = op.law(list(parameters.values()))
    return Fitted(
        name=var_name,
        op=op,
        is_observed=True,
        learned={name for name in drawn if (given[name] != given[name][0]).any()},
        keys=[f"[{key}]" for key in observed[observed.dims[0]].values],
        labels=labels_of(observed),
        matrices=parameters["gaps"],
        factors=correlation_factor(parameters["gaps"]),
        parameters=parameters,
        law=law._replace(center=correlation_factor(law.center)),
        unconstrained=None,
    )
