"""The rows of a `correlation_model` as evidence for robust errors, from the trace alone."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.matrix_draws import MatrixDraws
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.frames import as_series
from pymc_qacorr.inputs.labels import Labels, listing, positions_in
from pymc_qacorr.inputs.levels import as_levels, in_one_spelling
from pymc_qacorr.laws.rows.weighted_rows import compressed, in_blocks
from pymc_qacorr.records.row_record import Origin
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.sandwich import Evidence

#: More are merged at random. Sums of independent clusters are independent too, and so many give a
#: variance to 2%.
_MOST_CLUSTERS = 4000


def _named(origin: Origin, name: str) -> Array:
    if name not in origin.clusters:
        raise Unanswerable(
            f"clusters={name!r} is none of the data's further columns whose values repeat: "
            f"{list(origin.clusters)}. Name one of those, or pass a label for each row."
        )
    return origin.clusters[name].to_numpy(int)


def _given(origin: Origin, clusters: Clusters) -> Array:
    is_labelled = isinstance(clusters, pd.Series | Mapping)
    labels = as_series(pd.Series(clusters) if is_labelled else clusters, "clusters")
    if is_labelled and labels.index.is_unique and labels.index.nlevels == 1:
        labels = labels.reindex(list(origin.keys or ()))
    elif len(labels) == origin.n_given:
        labels = labels.iloc[origin.positions]
    elif len(labels) != len(origin.positions):
        raise ValueError(
            f"clusters must have a label for each of the data's {origin.n_given} rows, but has "
            f"{len(labels)}. Pass a column of the data, or its name."
        )
    return pd.factorize(in_one_spelling(as_levels(labels), labels, "clusters"))[0]


def _cluster_numbers(origin: Origin, groups: Array, clusters: Clusters | None) -> Array:
    if clusters is None:  # In this order, merging keeps a small group's rows apart.
        return np.argsort(np.argsort(groups, kind="stable")) % _MOST_CLUSTERS
    codes = _named(origin, clusters) if isinstance(clusters, str) else _given(origin, clusters)
    if len(lacking := np.flatnonzero(codes < 0)):
        rows = listing([repr((origin.keys or ())[i]) for i in lacking])
        raise ValueError(f"clusters has no label for the rows {rows}. Give each one a label.")
    return pd.factorize(codes)[0] % _MOST_CLUSTERS


def row_evidence(
    fit: RowFit, draws: MatrixDraws, labels: Labels, clusters: Clusters | None
) -> Evidence:
    """A unit is the rows of one cluster that have the same group and the same gaps."""
    try:
        rows, origin = fit.data
    except Unanswerable as cause:
        raise Unanswerable(f"robust= and clusters= cannot be used with this fit. {cause}") from None
    n_groups, numbers = len(fit.record.groups), _cluster_numbers(origin, rows.groups, clusters)
    few = compressed(rows._replace(groups=numbers * n_groups + rows.groups))
    numbers, groups = np.divmod(few.groups, n_groups)
    order = in_blocks(few := few._replace(groups=groups))[0]
    few, numbers = few.taken(order), numbers[order]
    log_likelihood = fit.log_likelihood(few, numbers)

    units = few.taken(np.flatnonzero(few.counts))
    is_batch = [*draws.batch] == [fit.record.group_dim]
    design = np.ones((len(units.counts), 1))
    if is_batch:
        shown = positions_in(fit.record.groups, tuple(*draws.batch.values()))
        design = (units.groups[:, None] == np.array(shown)).astype(float)
    is_seen = units.is_seen[:, positions_in(fit.record.variables, labels)].T
    first, second = np.triu_indices(len(is_seen), 1)
    is_reported = is_seen[first] & is_seen[second]
    # Pairs that only have scattered gaps can share one allowance for few clusters.
    is_reported[is_reported.mean(axis=1) > 0.9] = True
    return Evidence(
        scores=log_likelihood - log_likelihood.mean(axis=0),
        clusters=numbers[few.counts > 0],
        design=design,
        weights=units.counts,
        is_reported=is_reported,
        is_verified=True,
        is_batch=is_batch,
        word="rows",
    )
