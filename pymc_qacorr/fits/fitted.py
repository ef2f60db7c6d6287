"""Each of our variables in a fitted model, with its value and parameters at posterior draws."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions.covariance import unpacked_source
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.axes import is_unnamed
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.replay import at_draws, evenly_spaced, flat
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.ops.base import is_fixed
from pymc_qacorr.ops.random import LKJMatrixRV, MatrixRV, PairwiseRV, StudiesRV
from pymc_qacorr.transforms.correlation_chart import static_size
from pymc_qacorr.transforms.covariance_transform import split_scales, unpack

_MOST_DRAWS, _LEAST_DRAWS = 1000, 100
_ENTRIES_CHECKED = 1_000_000


class Fitted(NamedTuple):
    """Arrays lead with (draw, matrix)."""

    name: str
    op: MatrixRV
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
    unconstrained: Array | None = None

    @property
    def centers(self) -> Array:
        return self.law.center

    @property
    def sigmas(self) -> Array:
        return self.law.sigma

    def naming(self, flags: ArrayLike) -> str:
        """The words that name the flagged matrices of a batch."""
        keys = [key for key, flag in zip(self.keys, np.ravel(flags), strict=False) if flag]
        return f" for {'matrices' if keys[1:] else 'matrix'} {listing(keys)}" if keys else ""


def _keys(model: pm.Model, rv: Tensor, batch: tuple[int, ...]) -> list[str]:
    dims = model.named_vars_to_dims.get(rv.name) or [None] * len(batch)
    axes = [model.coords.get(dim) or range(n) for dim, n in zip(dims, batch, strict=False)]
    return [f"[{', '.join(map(str, key))}]" for key in product(*axes)] if batch else []


def _chosen_draws(n_draws: int, n_entries: int) -> Array:
    return evenly_spaced(
        n_draws, int(np.clip(_ENTRIES_CHECKED // n_entries, _LEAST_DRAWS, _MOST_DRAWS))
    )


def _law(op: MatrixRV, parameters: dict[str, Array]) -> Law:
    law = op.law([parameters[name] for name in op.parameter_names])
    return law if law.center is None else law._replace(center=correlation_factor(law.center))


def _stored_coordinates(fit: Fit, name: str) -> Array | None:
    draws = fit.draws.get(name := f"{name}_noncentered__")
    draws = fit.beside("unconstrained_posterior", name) if draws is None else draws
    if draws is None:
        return None
    return (
        flat(draws.sortby(list(draws.dims[2:]))) if all(map(is_unnamed, draws.dims[2:])) else None
    )


def has_our_law(rv: Tensor) -> bool:
    """Whether it has a law around a center, which the data can be in conflict with."""
    op = unpacked_source(rv).owner.op
    return isinstance(op, MatrixRV) and not isinstance(op, LKJMatrixRV | PairwiseRV)


def from_model(fit: Fit, model: pm.Model, rv: Tensor) -> Fitted:
    source, is_observed = unpacked_source(rv), rv in model.observed_RVs
    if not is_observed and rv.name not in fit.draws:
        raise Unanswerable(f"idata has no draws of {[rv.name]}. Keep that variable in the trace.")
    op, p, is_packed = source.owner.op, static_size(source), source is not rv
    given = op.named(source.owner.inputs)
    value = split_scales(unpack(rv, p))[0] if is_packed else rv
    [start] = at_draws(model, fit.draws, [value], np.arange(1))
    chosen = _chosen_draws(fit.n_draws, start.size)
    values, *drawn = at_draws(model, fit.draws, [value, *given.values()], chosen)
    if isinstance(op, StudiesRV):  # pm.observe and pm.Data may hold one triangle.
        values = np.fmax(values, values.swapaxes(-1, -2))
    batch, parameters = values.shape[:-2], {}
    for name, x, ndim in zip(given, drawn, op.ndims_params, strict=True):
        core = x.shape[x.ndim - ndim :]
        x = np.expand_dims(x, tuple(range(1, 1 + len(batch) + ndim - x.ndim)))
        parameters[name] = np.broadcast_to(x, batch + core).reshape(len(values), -1, *core)
    values, dims = values.reshape(len(values), -1, p, p), model.named_vars_to_dims.get(rv.name)
    stored = _stored_coordinates(fit, str(rv.name))
    if stored is not None:
        stored = stored[chosen, ..., : n_pairs(p)].reshape(*values.shape[:2], -1)
    return Fitted(
        name=str(rv.name),
        op=op,
        is_observed=is_observed,
        learned={name for name, x in given.items() if not is_fixed(x)},
        keys=_keys(model, rv, batch[1:]),
        labels=tuple((dims and not is_packed and model.coords.get(dims[-1])) or range(p)),
        matrices=correlation(values) if op.is_factor else values,
        factors=values if op.is_factor else correlation_factor(values),
        parameters=parameters,
        law=_law(op, parameters),
        unconstrained=stored,
    )


def from_studies(studies: Studies) -> Fitted:
    """The same for studies that the trace alone describes."""
    studies = studies.uncut().at(_chosen_draws(studies.n_draws, studies.observed.size))
    given = studies.parameters() | {"n": studies.sizes[None], "gaps": studies.observed[None]}
    op, batch = StudiesRV(), (studies.n_draws, len(studies.keys))
    parameters = {
        name: np.broadcast_to(given[name], batch + given[name].shape[2:])
        for name in op.parameter_names
    }
    law = _law(op, parameters | {"center": given["center"]})
    return Fitted(
        name=studies.name,
        op=op,
        is_observed=True,
        learned={name for name, x in studies.law.items() if (x != x[0]).any()},
        keys=[f"[{key}]" for key in studies.keys],
        labels=studies.labels,
        matrices=parameters["gaps"],
        factors=np.broadcast_to(correlation_factor(studies.observed), parameters["gaps"].shape),
        parameters=parameters,
        law=law._replace(center=np.broadcast_to(law.center, parameters["gaps"].shape)),
    )
