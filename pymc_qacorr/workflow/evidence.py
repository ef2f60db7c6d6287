"""The independent pieces of data behind a posterior, and each one's log-likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import traces
from pymc_qacorr.distributions.study_coords import as_levels, recorded_coords
from pymc_qacorr.inputs.alignment import STUDIES, Argument, aligned
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.numbers import read_numbers
from pymc_qacorr.workflow.draws import SAMPLE_DIMS, dataset_of
from pymc_qacorr.workflow.moderators import recorded_moderators
from pymc_qacorr.workflow.sandwich import cluster_sums
from pymc_qacorr.workflow.studies import Studies, studies_if_known


class Evidence(NamedTuple):
    """A unit is a study, or any other pointwise term of the likelihood."""

    #: (draw, unit), with the chains end to end.
    log_likelihood: Array
    #: The number of each unit's cluster.
    clusters: Array
    #: (unit, column): ones, and then the moderators.
    design: Array
    #: Each unit's precision, roughly.
    weights: Array
    #: With dims (study, row, column), if the units are reported matrices.
    observed: xr.DataArray | None = None

    @property
    def by_cluster(self) -> Array:
        return cluster_sums(self.log_likelihood.T, self.clusters).T


def _named_labels(idata: Any, terms: xr.DataArray, name: str) -> Any:
    constants = traces.group(idata, "constant_data")
    recorded = recorded_coords(constants, str(terms.name))
    if name in recorded:
        return recorded[name].to_numpy()
    if name in terms.coords and name not in SAMPLE_DIMS:
        return terms[name]
    if constants is not None and name in constants:
        return constants[name]
    known = [*recorded.columns, *(x for x in terms.coords if x not in SAMPLE_DIMS)]
    raise ValueError(
        f"clusters={name!r} is no coordinate of {terms.name!r}, which has {known}, and no pm.Data. "
        "Name one of those, or pass a label for each study."
    )


def _cluster_labels(idata: Any, terms: xr.DataArray, clusters: Any) -> list[Any]:
    """One for each term. `clusters` runs along their first dimension, or one that it names."""
    units = terms.isel(chain=0, draw=0, drop=True)
    if clusters is None or not units.ndim:  # Variables with the same dims describe the same units.
        return [(units.dims or terms.name, i) for i in range(units.size)]
    given = _named_labels(idata, terms, clusters) if isinstance(clusters, str) else clusters
    own_dims = getattr(given, "dims", ())
    dim = own_dims[0] if own_dims and own_dims[0] in units.dims else units.dims[0]
    keys = tuple(units[dim].values.tolist())
    read = read_numbers(given, "clusters", lambda x, _: np.asarray(x, dtype=object))
    if read.values.ndim == 1:
        labels = as_levels(pd.Series(read.values)).to_numpy()
        rows = replace(read, values=np.arange(len(labels), dtype=float), may_lack=(STUDIES,))
        read = aligned(Argument(np.zeros(len(keys)), "idata", batch_keys=(keys,)), rows)["clusters"]
    if read.shape != (len(keys),):
        raise ValueError(
            f"clusters must have a label for each of the {len(keys)} entries of {terms.name!r} "
            f"along {dim!r}, but has shape {read.shape}."
        )
    found = pd.Series(labels).reindex(read.values).to_numpy()
    if missing := [repr(key) for key, x in zip(keys, found, strict=True) if pd.isna(x)]:
        raise ValueError(f"clusters has no label for {listing(missing)}. Give each one a label.")
    spread = xr.DataArray(found, dims=[dim]).broadcast_like(units).transpose(*units.dims)
    return spread.values.ravel().tolist()


def clustered(idata: Any, terms: list[xr.DataArray], clusters: Any) -> Array:
    """The number of each term's cluster."""
    labels = [label for x in terms for label in _cluster_labels(idata, x, clusters)]
    return pd.factorize(pd.Series(labels, dtype=object))[0]


def _terms(idata: Any, name: str, samples: dict[str, Array], studies: Studies | None) -> Any:
    stored = traces.group(idata, "log_likelihood")
    terms = None if stored is None else stored.get(name)
    if terms is not None and all(np.isin(x, terms[dim]).all() for dim, x in samples.items()):
        return terms.sel(samples).transpose(*SAMPLE_DIMS, ...)
    if studies is None:
        raise ValueError(
            f"robust errors need the pointwise log-likelihood of {name!r}, which idata lacks. Add "
            "it with pm.compute_log_likelihood(idata, model=model)."
        )
    return studies.log_likelihood()


def terms_of(idata: Any, step: int = 1) -> tuple[list[xr.DataArray], Studies | None]:
    """Each observed variable's log-likelihood at every `step`th draw, and the studies if alone."""
    groups = (traces.group(idata, name) for name in ("observed_data", "log_likelihood"))
    names = list(dict.fromkeys(str(name) for group in groups for name in group or ()))
    if not names:
        raise ValueError(
            "robust errors need the pointwise log-likelihood, which idata lacks. Pass the whole "
            "trace, after pm.compute_log_likelihood(idata, model=model)."
        )
    draws = dataset_of(idata, "posterior").isel(draw=slice(None, None, step))
    samples = {dim: draws[dim].values for dim in SAMPLE_DIMS}
    studies = {name: studies_if_known(idata, name, draws) for name in names}
    terms = [_terms(idata, name, samples, studies[name]) for name in names]
    return terms, studies[names[0]] if len(names) == 1 else None


def evidence_of(
    idata: Any, terms: list[xr.DataArray], studies: Studies | None, clusters: Any
) -> Evidence:
    values = np.hstack([x.values.reshape(x.sizes["chain"] * x.sizes["draw"], -1) for x in terms])
    if not np.isfinite(values).all():
        raise ValueError("robust errors need a finite log-likelihood, but idata's is not.")
    numbers, ones = clustered(idata, terms, clusters), np.ones(values.shape[1])
    if studies is None:
        return Evidence(log_likelihood=values, clusters=numbers, design=ones[:, None], weights=ones)
    moderators = recorded_moderators(idata)
    design = ones[:, None] if moderators is None else np.c_[ones, moderators.design]
    variances = np.median(studies.parameters["sigma"], axis=(0, 1)) ** 2 + 2 / studies.sizes
    return Evidence(
        log_likelihood=values,
        clusters=numbers,
        design=design,
        weights=1 / variances,
        observed=studies.observed,
    )
