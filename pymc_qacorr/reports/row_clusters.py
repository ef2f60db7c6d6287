"""The cluster of each row of a `correlation_model`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.inputs.frames import as_series
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.levels import as_levels, in_one_spelling
from pymc_qacorr.records.row_record import Origin
from pymc_qacorr.reports.option_types import Clusters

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


def cluster_numbers(origin: Origin, clusters: Clusters) -> Array:
    codes = _named(origin, clusters) if isinstance(clusters, str) else _given(origin, clusters)
    if len(lacking := np.flatnonzero(codes < 0)):
        rows = listing([repr((origin.keys or ())[i]) for i in lacking])
        raise ValueError(f"clusters has no label for the rows {rows}. Give each one a label.")
    return pd.factorize(codes)[0]


def merged(numbers: Array, groups: Array) -> Array:
    """At random, since neighbors in a sorted frame are alike. A small group's stay apart."""
    group_of = np.zeros(numbers.max() + 1, dtype=int)
    group_of[numbers] = groups
    order = np.lexsort([np.random.default_rng(0).random(len(group_of)), group_of])
    return np.argsort(order)[numbers] % _MOST_CLUSTERS
