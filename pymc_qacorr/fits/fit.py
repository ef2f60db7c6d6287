"""A trace, decoded: what every report, check and plot starts from."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.axes import cut_message
from pymc_qacorr.fits.groups import (
    SAMPLE_DIMS,
    at_same_draws,
    bare_draws,
    by_chain_and_draw,
    data_of,
    group_of,
    with_chains,
)
from pymc_qacorr.fits.matrix_draws import MatrixDraws, matrix_draws
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.fits.study_reader import read_studies
from pymc_qacorr.fits.units import Units, plain_units, study_units
from pymc_qacorr.records.row_record import read_row_record
from pymc_qacorr.records.study_record import PARAMETERS, StudyRecord, read_record
from pymc_qacorr.records.trace_format import read_format

_NO_STUDIES = "idata has none: they come from a pooling_model, or from observed SampleCorrelations."
_WHOLE_TRACE = "Pass the whole trace, and not its posterior or draws extracted from it."

#: The variables by which bare draws of the two ready models are known.
_OF_ROWS, _OF_STUDIES = {"corr", "mean", "sd"}, {"center", "sigma", "strength_sd", "nu"}


@dataclass(frozen=True, eq=False)
class Sampled:
    """A trace with its model, which serves wherever a trace does."""

    #: The trace, as ``pm.sample`` gives it.
    idata: Trace
    #: None in a pickle of another release.
    model: pm.Model | None


@dataclass(frozen=True, eq=False)
class Fit:
    """One group of draws, with the data. Each part is decoded when it is first asked for."""

    group: str
    #: The trace's own chains and draws, in its order.
    samples: dict[str, pd.Index]
    format: int
    _idata: Trace
    _every_draw: xr.Dataset
    _constants: xr.Dataset
    _observed: xr.Dataset
    _step: int = 1

    @cached_property
    def draws(self) -> xr.Dataset:
        return self._every_draw.isel(draw=slice(None, None, self._step))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        return self.draws.sizes["chain"], self.draws.sizes["draw"]

    @property
    def n_draws(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def names(self) -> list[str]:
        return list(map(str, self.draws))

    @property
    def has_data(self) -> bool:
        return len(self._observed) > 0

    def thinned(self, least: int) -> Self:
        step = max(1, self.n_draws // least)
        return self if step == 1 else replace(self, _step=self._step * step)

    def is_ready_made(self, var_name: str) -> bool:
        """Whether this is a matrix, or the slopes, of `correlation_model` or `pooling_model`."""
        if var_name in ("corr", "population"):
            return self.rows is not None or (self._is_bare and set(self.names) >= _OF_ROWS)
        record = read_record(self._constants, "r", self.format)
        if record is None:
            return var_name == "center" and self._is_bare and set(self.names) >= _OF_STUDIES
        return var_name in ("center", "slopes") and record.is_ready_made

    def named(self, var_name: str | None, of_studies: str = "center") -> str:
        """By default a ready model's matrix; or for pooled studies, the name `of_studies`."""
        if var_name is not None:
            return var_name
        if self.is_ready_made("corr") or self.is_ready_made("center"):
            return "corr" if self.is_ready_made("corr") else of_studies
        raise TypeError(
            f"var_name is missing, and only a ready model has a default. Name one of {self.names}."
        )

    @property
    def _is_bare(self) -> bool:
        """Whether these are draws that were taken out of their trace."""
        return not len(self._constants) and not self.has_data and "row" in self.draws.dims

    def has(self, var_name: str) -> bool:
        return var_name in self.draws or f"{var_name}_corr" in self.draws

    def are_slopes(self, var_name: str) -> bool:
        """Where the record is lost, they are known by their dims, so that an error can say so."""
        if self.studies:
            return bool(self.studies_around(var_name, "slopes"))
        return var_name in self.draws and {*self.draws[var_name].dims[2:]} == {"moderator", "pair"}

    @cached_property
    def _decoded(self) -> dict[str, MatrixDraws]:
        return {}

    def matrices(self, var_name: str, coords: Mapping[str, object] | None = None) -> MatrixDraws:
        if self.rows and var_name in (
            "mean",
            "sd",
            "slopes",
            "cuts",
        ):  # These may look like factors.
            raise ValueError(f"var_name={var_name!r} holds no correlations. Use az.summary for it.")
        if self.has(var_name):
            if coords:
                return matrix_draws(self.draws, self._constants, var_name, coords)
            if var_name not in self._decoded:
                self._decoded[var_name] = matrix_draws(self.draws, self._constants, var_name, {})
            return self._decoded[var_name]
        message = f"var_name={var_name!r} is not in the {self.group}, which has {self.names}."
        if var_name in self._observed:
            studies = self.studies.get(var_name)
            center = studies and studies.names.get("center")
            message += " It is observed." + f" Its pooled matrix is {center!r}." * bool(center)
        raise ValueError(message)

    def chosen_in_batch(self, var_name: str, coords: Mapping[str, object]) -> Array:
        """For each matrix of a batch, 1 if `coords` choose it, and else 0."""
        batch = self.matrices(var_name).batch
        flags = xr.DataArray(0.0, {dim: x.to_numpy() for dim, x in batch.items()}, list(batch))
        flags.loc[{dim: x for dim, x in coords.items() if dim in batch}] = 1.0
        return flags.values.ravel()

    def has_matrices(self) -> bool:
        for name in self.names:
            with suppress(ValueError):
                return bool(self.matrices(name))
        return False

    def scalars(self) -> Iterator[tuple[str, Array]]:
        """Each variable's draws, with the axes (entry, chain, draw)."""
        for name, draws in self.draws.items():
            if draws.dims[:2] == SAMPLE_DIMS and draws.dtype.kind in "fiu":
                yield str(name), np.moveaxis(draws.values.reshape(*self.shape, -1), -1, 0)

    def labelled(self, values: Array, axes: dict[str, pd.Index]) -> xr.DataArray:
        """Draws whose chains are end to end, as an array in the trace's own order."""
        coords = {dim: self.draws[dim].values for dim in SAMPLE_DIMS}
        coords |= {dim: index.to_numpy() for dim, index in axes.items()}
        array = xr.DataArray(values.reshape(*map(len, coords.values())), coords, list(coords))
        return array.sel({dim: x for dim, x in self.samples.items() if x.is_unique})

    @cached_property
    def rows(self) -> RowFit | None:
        """None unless this is the trace of a `correlation_model`."""
        record = read_row_record(self._constants)
        return record and RowFit(record, self.draws, self._constants, self._observed)

    def _read_studies(self, var_name: str, model: pm.Model | None = None) -> Studies | None:
        record = read_record(self._constants, var_name, self.format)
        observed = self._observed.get(var_name)
        if record is None and model is not None:
            record = StudyRecord(dict.fromkeys(PARAMETERS), None, None, None, self.format, False)
        if record is None or observed is None:
            return None
        if observed.ndim == 3:
            return read_studies(observed, record, self.draws, self._constants, model)
        if record.keys is not None:  # Selecting one study takes their axis away.
            raise Unanswerable(cut_message("studies", "all but one"))
        return None

    @cached_property
    def _stacks(self) -> dict[str, Studies | Unanswerable | None]:
        found: dict[str, Studies | Unanswerable | None] = {}
        for name in map(str, self._observed):
            try:
                found[name] = self._read_studies(name)
            except Unanswerable as cause:  # It matters only to a report that needs them.
                found[name] = cause
        return found

    @property
    def studies(self) -> dict[str, Studies]:
        """Each observed stack of `SampleCorrelations`, as far as the trace alone gives it."""
        return {name: x for name, x in self._stacks.items() if isinstance(x, Studies)}

    @property
    def unreadable(self) -> dict[str, Unanswerable]:
        """The others, with the cause."""
        return {name: x for name, x in self._stacks.items() if isinstance(x, Unanswerable)}

    def studies_named(self, var_name: str, model: pm.Model | None = None) -> Studies:
        """With their whole law. What the trace lacks comes from `model`, or the one in context."""
        if self.rows is not None:
            raise ValueError(
                "That is for pooled studies, but idata is from a correlation_model. For how much "
                "its groups differ, see sigma in az.summary, or use qa.summary with predict=True."
            )
        if var_name in self.unreadable:
            raise self.unreadable[var_name]
        studies = self.studies.get(var_name)
        if model is None and (studies is None or studies.no_law):
            model = pm.Model.get_context(error_if_none=False)
        if model is not None:
            studies = self._read_studies(var_name, model)
        if studies is None:
            advice = _NO_STUDIES if self.has_data else _WHOLE_TRACE
            if self.studies:
                advice = f"Write {' or '.join(map(repr, self.studies))} in its place."
            raise ValueError(
                f"var_name={var_name!r} does not name the observed studies, which predictions, "
                f"heterogeneity and forest plots need. {advice}"
            )
        return studies.with_law()

    def studies_around(self, var_name: str, role: str = "center") -> list[Studies]:
        """Those that have this variable as their pooled center, or in another `role`."""
        return [x for x in self.studies.values() if x.names.get(role) == var_name]

    def has_group(self, group: str) -> bool:
        return group_of(self._idata, group) is not None

    def beside(self, group: str, name: str) -> xr.DataArray | None:
        """A variable of another group, at the same draws."""
        if (other := group_of(self._idata, group)) is None or name not in other:
            return None
        matched = at_same_draws(other[[name]], self._every_draw, group)
        return matched[name].isel(draw=slice(None, None, self._step))

    def _stored_terms(self, name: str) -> xr.DataArray | Unanswerable:
        try:
            terms = self.beside("log_likelihood", name)
        except Unanswerable as cause:
            return cause
        lack = Unanswerable(
            f"Robust errors need the pointwise log-likelihood of {name!r}, which idata lacks. Add "
            "it with pm.compute_log_likelihood(idata, model=model)."
        )
        return lack if terms is None else terms

    @cached_property
    def units(self) -> list[Units]:
        """Those of each observed variable."""
        stored = group_of(self._idata, "log_likelihood") or ()
        found = []
        for name in dict.fromkeys(map(str, (*self._observed, *stored))):
            if name in self.unreadable:
                raise self.unreadable[name]
            terms = self._stored_terms(name)
            if name in self.studies:
                found.append(study_units(self.studies[name], terms))
            elif isinstance(terms, Unanswerable):
                raise terms
            else:
                found.append(plain_units(terms, self._constants))
        if not found:
            raise Unanswerable(
                f"Robust errors need the data, which idata lacks. {_WHOLE_TRACE} A model of your "
                "own also needs pm.compute_log_likelihood."
            )
        return found

    @property
    def n_divergences(self) -> int | None:
        """None if the trace does not say."""
        stats = group_of(self._idata, "sample_stats")
        return None if stats is None or "diverging" not in stats else int(stats["diverging"].sum())


def decode(idata: Trace | Sampled, group: str = "posterior") -> Fit:
    idata = idata.idata if isinstance(idata, Sampled) else idata
    draws = bare_draws(idata)
    if draws is None and (draws := group_of(idata, group)) is None:
        raise ValueError(f"idata has no {group!r} group. Pass the result of pm.sample().")
    draws, constants = with_chains(draws), data_of(idata, "constant_data")
    return Fit(
        group=group,
        samples={dim: draws.indexes[dim] for dim in SAMPLE_DIMS},
        format=read_format(constants),
        _idata=idata,
        _every_draw=by_chain_and_draw(draws),
        _constants=constants,
        _observed=data_of(idata, "observed_data"),
    )
