"""Each of our variables in a fitted model, with its value and parameters at posterior draws."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat import traces
from pymc_qacorr.distributions.covariance import PackedCovarianceRV
from pymc_qacorr.distributions.tracing import coordinate
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.inputs.labels import Labels, keeps_order, listing
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.ops.base import is_fixed
from pymc_qacorr.ops.random import LKJMatrixRV, MatrixRV, StudiesRV
from pymc_qacorr.transforms.correlation_chart import static_size
from pymc_qacorr.transforms.covariance_transform import split_scales, unpack
from pymc_qacorr.workflow.draws import SAMPLE_DIMS, dataset_of

_MOST_DRAWS, _LEAST_DRAWS = 1000, 100
_ENTRIES_CHECKED = 1_000_000


class Fitted(NamedTuple):
    """Arrays lead with (draw, matrix)."""

    name: str
    op: Any
    is_observed: bool
    #: The names of the parameters that are random.
    learned: set[str]
    #: For each matrix of a batch its labels, such as "[north]"; empty for a single matrix.
    keys: list[str]
    labels: Labels
    #: NaN at the gaps of reported matrices.
    matrices: Array
    factors: Array
    #: As the Op takes them.
    parameters: dict[str, Array]
    #: The same, with the center's factor.
    law: Law
    #: The sampler's own non-centered coordinates, if the trace kept them.
    unconstrained: Array | None

    @property
    def centers(self) -> Array:
        return self.law.center

    @property
    def sigmas(self) -> Array:
        return self.law.sigma

    def naming(self, flags: Any) -> str:
        """The words that name the flagged matrices of a batch."""
        keys = [key for key, flag in zip(self.keys, flags, strict=False) if flag]
        return f" for {'matrices' if keys[1:] else 'matrix'} {listing(keys)}" if keys else ""


def _keys(model: Any, rv: Any, batch: tuple[int, ...]) -> list[str]:
    dims = model.named_vars_to_dims.get(rv.name) or [None] * len(batch)
    axes = [model.coords.get(dim) or range(n) for dim, n in zip(dims, batch, strict=False)]
    return [f"[{', '.join(map(str, key))}]" for key in product(*axes)] if batch else []


def _thinned(draws: xr.DataArray, count: int) -> Array:
    values = draws.transpose(*SAMPLE_DIMS, ...).values
    values = values.reshape(-1, *values.shape[2:])
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]


def _check_orders(model: Any, posterior: xr.Dataset) -> None:
    for dim in posterior.indexes:
        drawn, declared = tuple(posterior.indexes[dim]), coordinate(model, str(dim)) or ()
        if not keeps_order(drawn, declared):
            raise ValueError(
                f"idata has the coords of {dim!r} in another order than model. Pass the model that "
                "was sampled, or put the trace in the model's order with idata.sel."
            )


def at_draws(model: Any, posterior: xr.Dataset, outputs: list[Any], count: int) -> list[Array]:
    reached = set(ancestors(outputs, blockers=model.free_RVs))
    needed = [rv for rv in model.free_RVs if rv in reached]
    if missing := [rv.name for rv in needed if rv.name not in posterior]:
        raise ValueError(
            f"idata has no draws of {missing}. Pass the model that was sampled, and keep those "
            "variables in the trace."
        )
    _check_orders(model, posterior)
    inputs = [rv.type() for rv in needed]
    known = dict(zip(needed, inputs, strict=True))
    known |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in reached}
    # The identity keeps an output that is itself a replaced variable.
    graph = clone_replace([output.copy() for output in outputs], known)
    function = pytensor.function(inputs, graph, mode="FAST_COMPILE", on_unused_input="ignore")
    columns = [_thinned(posterior[rv.name], count).astype(rv.dtype) for rv in needed]
    rows = [function(*map(np.asarray, row)) for row in zip(*columns, strict=True)] or [function()]
    return [np.array(column, dtype=np.float64) for column in zip(*rows, strict=True)]


def _stored_coordinates(idata: Any, name: str, count: int) -> Array | None:
    for group in ("posterior", "unconstrained_posterior"):
        dataset = traces.group(idata, group)
        if dataset is not None and f"{name}_noncentered__" in dataset:
            return _thinned(dataset[f"{name}_noncentered__"], count)
    return None


def fitted(idata: Any, model: Any, rv: Any) -> Fitted | None:
    """None unless `rv` has one of our laws, other than plain LKJ."""
    is_packed, posterior = (
        isinstance(rv.owner.op, PackedCovarianceRV),
        dataset_of(idata, "posterior"),
    )
    source = rv.owner.inputs[0] if is_packed else rv
    if not isinstance(op := source.owner.op, MatrixRV) or isinstance(op, LKJMatrixRV):
        return None
    p, given = static_size(source), op.named(source.owner.inputs)
    value = split_scales(unpack(rv, p))[0] if is_packed else rv
    [start] = at_draws(model, posterior, [value], 1)
    count = int(np.clip(_ENTRIES_CHECKED // start.size, _LEAST_DRAWS, _MOST_DRAWS))
    values, *drawn = at_draws(model, posterior, [value, *given.values()], count)
    if isinstance(op, StudiesRV):  # pm.observe and pm.Data may hold one triangle.
        values = np.fmax(values, values.swapaxes(-1, -2))
    batch, parameters = values.shape[:-2], {}
    for name, x, ndim in zip(given, drawn, op.ndims_params, strict=True):
        core = x.shape[x.ndim - ndim :]
        x = np.expand_dims(x, tuple(range(1, 1 + len(batch) + ndim - x.ndim)))
        parameters[name] = np.broadcast_to(x, batch + core).reshape(len(values), -1, *core)
    values, law = values.reshape(len(values), -1, p, p), op.law(list(parameters.values()))
    stored, dims = _stored_coordinates(idata, rv.name, count), model.named_vars_to_dims.get(rv.name)
    return Fitted(
        name=rv.name,
        op=op,
        is_observed=rv in model.observed_RVs,
        learned={name for name, x in given.items() if not is_fixed(x)},
        keys=_keys(model, rv, batch[1:]),
        labels=tuple((dims and not is_packed and model.coords.get(dims[-1])) or range(p)),
        matrices=correlation(values) if op.is_factor else values,
        factors=values if op.is_factor else correlation_factor(values),
        parameters=parameters,
        law=law if law.center is None else law._replace(center=correlation_factor(law.center)),
        unconstrained=None
        if stored is None
        else stored[..., : n_pairs(p)].reshape(*values.shape[:2], -1),
    )
