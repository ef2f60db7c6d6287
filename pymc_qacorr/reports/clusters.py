"""The reports' ``clusters=``, as a label for each row, study or pointwise term."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.fits.units import Units
from pymc_qacorr.inputs.alignment import COORDINATE, STUDIES, Argument, aligned
from pymc_qacorr.inputs.frames import as_series, index_digest
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.inputs.levels import as_levels, in_one_spelling
from pymc_qacorr.inputs.numbers import read_numbers
from pymc_qacorr.records.row_record import AS_SUMS, INDEX_DIGEST, OBSERVATION, Origin
from pymc_qacorr.reports.option_types import Clusters

#: More are merged at random. Sums of independent clusters are independent too, and so many give a
#: variance to 2%.
_MOST_CLUSTERS = 4000


def _by_index(clusters: object, trace_dims: Collection[str]) -> pd.Series | None:
    """Labels that come under a frame's index, as a Series. None for any others."""
    if isinstance(clusters, xr.DataArray):
        has_index = clusters.ndim == 1 and clusters.dims[0] in clusters.indexes
        return clusters.to_series() if has_index and clusters.dims[0] not in trace_dims else None
    is_indexed = isinstance(clusters, pd.Series | Mapping)
    return as_series(pd.Series(clusters), "clusters") if is_indexed else None


def _in_fitted_order(clusters: pd.Series, origin: Origin) -> pd.Series:
    """The labels of the rows that the model kept, if they have the fitted frame's index."""
    kept = origin.positions if len(clusters) == origin.n_given else slice(None)
    if index_digest(clusters.index[kept]) == origin.digest:
        return clusters.iloc[kept].reset_index(drop=True)
    can_sort = clusters.index.is_unique and clusters.index.dtype != object
    if can_sort and index_digest((by_key := clusters.sort_index()).index[kept]) == origin.digest:
        return by_key.iloc[kept].reset_index(drop=True)
    raise ValueError(
        "clusters has another index than the frame that was fitted, or has it in another order. "
        "Take it from that frame, or pass clusters.to_numpy() if it is in that frame's order."
    )


def _parsed(
    clusters: Clusters, origin: Origin, dims: Collection[str], keys: Labels | None, what: str
) -> Array:
    """A text for each fitted entry, or NaN. Without `keys` they are matched by position."""
    if origin.digest is not None and (indexed := _by_index(clusters, dims)) is not None:
        clusters = _in_fitted_order(indexed, origin)
    read = read_numbers(clusters, "clusters", lambda x, _: np.asarray(x, dtype=object))
    labels = read.values[origin.positions] if read.shape == (origin.n_given,) else read.values
    if labels.ndim == 1:
        labels = in_one_spelling(as_levels(pd.Series(labels)), clusters, "clusters").to_numpy()
    if labels.ndim == 1 and keys is not None:
        places = replace(read, values=np.arange(len(labels), dtype=float), may_lack=(STUDIES,))
        lead = Argument(np.zeros(len(keys)), "idata", batch_keys=(keys,), counting=COORDINATE)
        labels = pd.Series(labels).reindex(aligned(lead, places)["clusters"].values).to_numpy()
    if labels.shape != origin.positions.shape:
        raise ValueError(
            f"clusters must have a label for each of the {origin.n_given} {what}, but has shape "
            f"{labels.shape}."
        )
    return labels


def unit_clusters(units: Units, clusters: Clusters | None) -> list[Hashable]:
    """A label for each unit. `clusters` runs along their first dimension, or one that it names."""
    dims = tuple(units.axes)
    if clusters is None or not dims:  # Variables with the same dims describe the same units.
        return [(dims or units.name, key) for key in product(*units.axes.values())]
    if isinstance(clusters, str) and clusters not in units.labels:
        raise Unanswerable(
            f"clusters={clusters!r} names nothing that the trace knows about {units.name!r}. Name "
            f"one of {list(units.labels)}, or pass a label for each study."
        )
    given = units.labels[clusters] if isinstance(clusters, str) else clusters
    dim = next((dim for dim in getattr(given, "dims", ())[:1] if dim in dims), dims[0])
    # The trace's own labels do not come from the frame, so its index says nothing of them.
    stored = None if isinstance(clusters, str) else units.labels.get(units.name + INDEX_DIGEST)
    keys, digest = units.axes[dim], None if stored is None else float(stored.max())
    origin = Origin(len(keys), np.arange(len(keys)), digest)
    labels = _parsed(given, origin, dims, keys, f"entries of {units.name!r} along {dim!r}")
    if missing := [repr(key) for key, x in zip(keys, labels, strict=True) if pd.isna(x)]:
        raise ValueError(f"clusters has no label for {listing(missing)}. Give each one a label.")
    sizes = {name: len(own) for name, own in units.axes.items()}
    return xr.Variable([dim], labels).set_dims(sizes).values.ravel().tolist()


def row_clusters(fit: RowFit, clusters: Clusters | None) -> Array | None:
    """A number for each row. None if the stored rows know their clusters, or each stands alone."""
    clusters = fit.record.clusters if clusters is None else clusters
    is_the_models = isinstance(clusters, str) and clusters == fit.record.clusters
    if clusters is None or (is_the_models and fit.record.form == AS_SUMS):
        return None
    origin, keys, columns = fit.labelling()
    if not isinstance(clusters, str):
        if (column := _by_index(clusters, [OBSERVATION])) is None:
            column = as_series(clusters, "clusters").array
        elif origin.digest is None and column.index.is_unique and column.index.nlevels == 1:
            column = column.reindex(keys)  # An older trace holds the index itself.
        codes = pd.factorize(_parsed(column, origin, [OBSERVATION], None, "rows of the data"))[0]
    elif clusters in columns:
        codes = columns[clusters]
    else:
        raise Unanswerable(
            f"clusters={clusters!r} is not in the trace, which has only the columns that its model "
            f"uses. Pass the column itself, as in clusters=data[{clusters!r}], or name it when you "
            "build the model."
        )
    if len(lacking := np.flatnonzero(codes < 0)):
        rows = listing(list(map(str, origin.positions[lacking])))
        raise ValueError(f"clusters has no label at the positions {rows}. Give each row a label.")
    return pd.factorize(codes)[0]


def merged(numbers: Array, groups: Array) -> Array:
    """At random, since neighbors in a sorted frame are alike. A small group's stay apart."""
    group_of = np.zeros(numbers.max() + 1, dtype=int)
    group_of[numbers] = groups
    order = np.lexsort([np.random.default_rng(0).random(len(group_of)), group_of])
    return np.argsort(order)[numbers] % _MOST_CLUSTERS
