"""Read `Studies` from a trace by the model's record, and align each part of them by label."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.distributions.tracing import coordinate
from pymc_qacorr.exceptions import Unanswerable, warn
from pymc_qacorr.fits.axes import Axis, cut_message, is_unnamed, labels_along
from pymc_qacorr.fits.groups import SAMPLE_DIMS
from pymc_qacorr.fits.replay import LOST_PARAMETERS, at_draws, flat
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import (
    Labels,
    is_part_of,
    keeps_order,
    listing,
    missing_from,
    positions_in,
    same_names,
)
from pymc_qacorr.inputs.reported import attenuation_of
from pymc_qacorr.laws.studies.pointwise import former_sizes
from pymc_qacorr.ops.random import StudiesRV
from pymc_qacorr.records.moderator_design import Moderators, read_moderators
from pymc_qacorr.records.named_entries import Source
from pymc_qacorr.records.study_coords import read_coords
from pymc_qacorr.records.study_record import PARAMETERS, StudyRecord, order_behind, slope_names

_MATRICES = ("center", "pair_scales")


class _Settled(NamedTuple):
    """One axis of the studies."""

    axis: Axis
    #: What the trace has of it, in the model's order and in its own.
    kept: Labels
    shown: Labels
    #: Why that is not all.
    cut: str | None

    def taken(self, array: xr.DataArray, dim: Hashable) -> xr.DataArray:
        return self.axis.taken(array, dim, self.kept)


def _settled(what: str, shown: Labels, declared: Labels | None) -> _Settled:
    if declared is None or missing_from(shown, declared):  # They were relabelled.
        n_lost = len(declared or shown) - len(shown)
        cut = cut_message(what, str(n_lost)) if n_lost > 0 else None
        return _Settled(Axis(what, shown), shown, shown, cut)
    kept = tuple(shown[i] for i in positions_in(shown, declared) if i >= 0)
    lost = missing_from(declared, shown)
    cut = cut_message(what, listing(lost)) if lost else None
    if len(kept) < len(shown):
        kept, cut = shown, f"idata repeats some {what}. Pass the trace as it was sampled."
    return _Settled(Axis(what, declared), kept, shown, cut)


class _Reader(NamedTuple):
    draws: xr.Dataset
    constants: xr.Dataset
    studies: _Settled
    variables: _Settled

    def has(self, source: Source) -> bool:
        return isinstance(source, float) or source in self.draws or source in self.constants

    def values(self, source: Source, core_ndim: int = 0) -> Array:
        """With the axes (draw, study) first, each of which may have length one."""
        if isinstance(source, float):
            return np.full((1,) * (2 + core_ndim), source)
        if source is None:
            raise Unanswerable(
                "A parameter of the studies is an expression without a name, so the trace alone "
                "does not give it. Make this call inside `with model:`."
            )
        if source in self.draws:
            array = self.draws[source]
        elif source in self.constants:
            array = self.constants[source].expand_dims(SAMPLE_DIMS)
        else:
            raise Unanswerable(LOST_PARAMETERS)
        if array.size == array.sizes["chain"] * array.sizes["draw"]:
            return array.values.reshape(-1, *(1,) * (1 + core_ndim)).astype(np.float64)
        for dim in array.dims[array.ndim - core_ndim :]:
            array = self.variables.taken(array, dim)
        if array.ndim == 2 + core_ndim:
            return flat(array)[:, None].astype(np.float64)
        if array.shape[2] > 1:
            array = self.studies.taken(array, array.dims[2])
        return flat(array).astype(np.float64)

    def rows(self, table: pd.DataFrame, dim: str) -> pd.DataFrame:
        """Those of a table by study, in the studies' order."""
        positions = xr.DataArray(np.arange(len(table)), {dim: table.index.to_numpy()}, [dim])
        return table.iloc[self.studies.taken(positions, dim).values].reset_index(drop=True)

    def coords(self, var_name: str, dim: str) -> pd.DataFrame:
        """The recorded ones, and any ``pm.Data`` with a value for each study."""
        found = pd.DataFrame({dim: self.studies.kept})
        if not (recorded := read_coords(self.constants, var_name)).empty:
            found = found.assign(**dict(self.rows(recorded, str(recorded.index.name)).items()))
        for name, x in self.constants.items():
            is_along = x.shape == (len(found),) and (x.dims == (dim,) or is_unnamed(x.dims[0]))
            if is_along and name not in found and not self.studies.cut:
                found[name] = self.studies.taken(x, x.dims[0]).values
        return found

    def moderators(self, declared: Labels | None) -> Moderators:
        values, mean, scale = read_moderators(self.constants)
        columns = _settled("moderators", tuple(mean.index), declared)
        if columns.cut:
            raise Unanswerable(columns.cut)
        order = list(columns.kept)
        return Moderators(
            self.rows(values[order], str(values.index.name)), mean[order], scale[order]
        )

    def slopes(self, name: str, moderators: Moderators) -> Array:
        if name not in self.draws:
            raise Unanswerable(f"idata has no draws of {name!r}. Keep that variable in the trace.")
        slopes, names = self.draws[name], tuple(slope_names(self.variables.kept))
        if missing_from(labels_along(slopes, "pair"), names):
            warn(
                "The variables of idata have other names than when it was sampled. They are taken "
                "to be in the same order still, which the slopes depend on."
            )
        slopes = Axis("pairs", names).taken(slopes.transpose(..., "moderator", "pair"), "pair")
        return flat(Axis("moderators", tuple(moderators.mean.index)).taken(slopes, "moderator"))


def _variables(observed: xr.DataArray, record: StudyRecord, draws: xr.Dataset) -> _Settled:
    """Earlier formats have no record of their order, but the names of any slopes show it."""
    shown, columns = (labels_along(observed, dim) for dim in observed.dims[1:])
    if record.variables is None and is_part_of(shown, columns):
        return _settled("variables", shown, columns)
    if record.variables is not None or record.sources.get("slopes") not in draws:
        return _settled("variables", shown, record.variables)
    names = tuple(draws.indexes["pair"])
    settled = _settled("variables", shown, order_behind(names, shown))
    is_cut = n_pairs(len(shown)) < len(names)
    return settled._replace(cut=cut_message("variables", "some")) if is_cut else settled


def _as_declared(record: StudyRecord, model: pm.Model, var_name: str) -> StudyRecord:
    """With the model's own order, which must be the recorded one."""
    rv = model.named_vars.get(var_name)
    if rv is None or not isinstance(getattr(rv.owner, "op", None), StudiesRV):
        raise ValueError(f"var_name={var_name!r} is no SampleCorrelations of this model.")
    dims = model.named_vars_to_dims.get(var_name) or (None, None)
    keys, variables = coordinate(model, dims[0]), coordinate(model, dims[1])
    orders = {dims[0]: (keys, record.keys), dims[1]: (variables, record.variables)}
    for dim, (own, recorded) in orders.items():
        if own and recorded and same_names(own, recorded) and not keeps_order(own, recorded):
            raise ValueError(
                f"idata was sampled with the coords of {dim!r} in another order than model has. "
                "Pass the model that was sampled."
            )
    return record._replace(keys=record.keys or keys, variables=record.variables or variables)


def _replayed(
    model: pm.Model, draws: xr.Dataset, var_name: str, wanted: list[str]
) -> dict[str, Array]:
    node = model[var_name].owner
    given = {name: x for name, x in node.op.named(node.inputs).items() if name in wanted}
    every = np.arange(draws.sizes["chain"] * draws.sizes["draw"])
    values = at_draws(model, draws, list(given.values()), every)
    return {
        name: x if x.ndim == 2 + 2 * (name in _MATRICES) else x[:, None]
        for name, x in zip(given, values, strict=True)
    }


def _with_law(studies: Studies, found: dict[str, Array], n_draws: int) -> Studies:
    law = {name: np.broadcast_to(x, (n_draws, *x.shape[1:])) for name, x in found.items()}
    if "n" in law:
        sizes = law.pop("n")[0]
        studies = replace(studies, sizes=np.resize(sizes, len(studies.keys)))
    return replace(studies, law=law)


def read_studies(
    observed: xr.DataArray,
    record: StudyRecord,
    draws: xr.Dataset,
    constants: xr.Dataset,
    model: pm.Model | None,
) -> Studies:
    """All that the trace has. The `model`, if any, gives parameters that have no name."""
    name, dim, sources = str(observed.name), str(observed.dims[0]), record.sources
    record = record if model is None else _as_declared(record, model, name)
    keys = _settled("studies", labels_along(observed, dim), record.keys)
    variables = _variables(observed, record, draws)
    reader = _Reader(draws, constants, keys, variables)
    # pm.observe and pm.Data may hold one triangle.
    values = reader._replace(constants=observed.to_dataset()).values(name, 2)[0]
    studies = Studies(
        name=name,
        dim=dim,
        keys=keys.kept,
        labels=variables.kept,
        shown_keys=keys.shown,
        shown_labels=variables.shown,
        observed=np.fmax(values, values.swapaxes(1, 2)),
        coords=reader.coords(name, dim),
        names={key: x for key, x in sources.items() if isinstance(x, str) and x not in constants},
        is_ready_made=record.is_ready_made,
        cut_variables=variables.cut,
        cut=keys.cut,
    )
    found: dict[str, Array] = {}
    try:
        if "slopes" in sources:
            moderators = reader.moderators(record.moderators)
            is_cut = not np.allclose(moderators.design.mean(axis=0), 0, atol=1e-6)
            cut = keys.cut or (cut_message("studies", "some") if is_cut else None)
            studies = replace(studies, moderators=moderators, cut=cut)
        if "reliabilities" in sources:
            reliabilities = reader.values(sources["reliabilities"], 1)[0]
            studies = replace(studies, attenuation=attenuation_of(reliabilities))
        lacking = [key for key in PARAMETERS if not reader.has(sources[key])]
        if model is not None and lacking and not variables.cut:
            studies, found = studies.uncut(), _replayed(model, draws, name, lacking)
        for key in sorted(set(PARAMETERS) - set(found), key=lambda key: key not in ("n", "sigma")):
            found[key] = reader.values(sources[key], 2 * (key in _MATRICES))
        if variables.cut:
            raise Unanswerable(variables.cut)
        if studies.moderators is not None:
            slopes = reader.slopes(str(sources["slopes"]), studies.moderators)
            studies = replace(studies, slopes=slopes)
    except Unanswerable as cause:
        studies = replace(studies, no_law=variables.cut or str(cause))
    studies = _with_law(studies, found, draws.sizes["chain"] * draws.sizes["draw"])
    if record.format < 4 and not studies.no_law:
        return replace(studies, sampled_sizes=former_sizes(studies.observed, studies.sizes))
    return studies
