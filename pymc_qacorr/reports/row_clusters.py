"""The cluster of each row of a `correlation_model`."""

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.row_fit import Labelling, RowFit
from pymc_qacorr.inputs.frames import as_series, by_index, in_fitted_order
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.levels import as_levels, in_one_spelling
from pymc_qacorr.records.row_record import AS_SUMS, OBSERVATION
from pymc_qacorr.reports.option_types import Clusters

#: More are merged at random. Sums of independent clusters are independent too, and so many give a
#: variance to 2%.
_MOST_CLUSTERS = 4000


def _named(known: Labelling, name: str) -> Array:
    if name not in known.columns:
        raise Unanswerable(
            f"clusters={name!r} is not in the trace, which has only the columns that its model "
            f"uses. Pass the column itself, as in clusters=data[{name!r}], or name it when you "
            "build the model."
        )
    return known.columns[name]


def _given(known: Labelling, clusters: Clusters) -> Array:
    indexed, origin = by_index(clusters, [OBSERVATION]), known.origin
    is_indexed = indexed is not None
    labels = as_series(clusters, "clusters") if indexed is None else indexed
    has_keys = is_indexed and labels.index.is_unique and labels.index.nlevels == 1
    if has_keys and origin.digest is None:
        labels = labels.reindex(known.keys)
    if len(labels) not in (origin.n_given, len(origin.positions)):
        raise ValueError(
            f"clusters must have a label for each of the data's {origin.n_given} rows, but has "
            f"{len(labels)}. Pass a column of the data."
        )
    kept = origin.positions if len(labels) == origin.n_given else slice(None)
    if is_indexed and origin.digest is not None:
        labels = in_fitted_order(labels, origin.digest, kept)
    else:
        labels = labels.iloc[kept]
    return pd.factorize(in_one_spelling(as_levels(labels), labels, "clusters"))[0]


def cluster_numbers(fit: RowFit, clusters: Clusters | None) -> Array | None:
    """None if the stored rows know their clusters, or each stands alone."""
    clusters = fit.record.clusters if clusters is None else clusters
    is_the_models = isinstance(clusters, str) and clusters == fit.record.clusters
    if clusters is None or (is_the_models and fit.record.form == AS_SUMS):
        return None
    known = fit.labelling()
    codes = _named(known, clusters) if isinstance(clusters, str) else _given(known, clusters)
    if len(lacking := np.flatnonzero(codes < 0)):
        rows = listing(list(map(str, known.origin.positions[lacking])))
        raise ValueError(f"clusters has no label at the positions {rows}. Give each row a label.")
    return pd.factorize(codes)[0]


def merged(numbers: Array, groups: Array) -> Array:
    """At random, since neighbors in a sorted frame are alike. A small group's stay apart."""
    group_of = np.zeros(numbers.max() + 1, dtype=int)
    group_of[numbers] = groups
    order = np.lexsort([np.random.default_rng(0).random(len(group_of)), group_of])
    return np.argsort(order)[numbers] % _MOST_CLUSTERS
