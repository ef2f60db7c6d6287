"""What a `correlation_model` writes into its trace about itself and its rows."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.records.named_entries import (
    KEY,
    MODERATOR,
    VARIABLE,
    Source,
    read_order,
    read_sources,
    write_order,
    write_sources,
)
from pymc_qacorr.records.trace_format import write_format

#: The name of the likelihood, and the dim of its rows.
ROWS, OBSERVATION = "rows", "observation"
#: The dim of rows that stand for a cluster of the data, or of an ordinal model's continuous cells.
UNIT = "rows_unit"
#: Follows the name of rows whose index is not stored.
INDEX_DIGEST = "_index_digest"
#: How the model has the data.
AS_ROWS, AS_SUMS, AS_LATENTS = "rows", "sums", "latents"


class Origin(NamedTuple):
    """Where the model's rows were in the user's frame."""

    n_given: int
    positions: Array
    #: The digest of those rows' index. None in format 4, whose `OBSERVATION` is the index itself.
    digest: float | None


class RowRecord(NamedTuple):
    form: str
    #: Without groups it is "complete", and they have no dim.
    pooling: str
    group_dim: str | None
    variables: Labels
    groups: Labels
    covariates: Labels
    #: The kind of the prior under ``"law"``, which is None if it is not known, and its numbers.
    prior: dict[str, Source]
    #: The rows of the frame, and those of them that the model has.
    n_given: int
    n_kept: int
    #: The column of clusters that reports use unless they are given others.
    clusters: str | None


def write_record(model: pm.Model, record: RowRecord) -> None:
    write_format(model)
    parts = {"form": record.form, "pooling": record.pooling, "groups": record.group_dim}
    parts["clusters"] = record.clusters
    counts = {"n_given": float(record.n_given), "n_kept": float(record.n_kept)}
    write_sources(model, "rows_model", "rows_model_part", parts | counts)
    write_sources(model, "rows_prior", "rows_prior_part", record.prior)
    write_order(model, ROWS, VARIABLE, record.variables)
    if record.group_dim is not None:
        write_order(model, ROWS, KEY, record.groups)
    if record.covariates:
        write_order(model, ROWS, MODERATOR, record.covariates)


def read_row_record(constants: xr.Dataset) -> RowRecord | None:
    if "rows_model" not in constants:
        return None
    parts: dict[str, Any] = read_sources(constants["rows_model"])
    return RowRecord(
        form=parts["form"],
        pooling=parts["pooling"],
        group_dim=parts["groups"],
        variables=read_order(constants, ROWS, VARIABLE) or (),
        groups=read_order(constants, ROWS, KEY) or (None,),
        covariates=read_order(constants, ROWS, MODERATOR) or (),
        prior=read_sources(constants["rows_prior"]),
        n_given=int(parts["n_given"]),
        n_kept=int(parts["n_kept"]),
        clusters=parts.get("clusters"),
    )


def write_rows(model: pm.Model, origin: Origin, groups: Array, covariates: Array) -> None:
    """What is known of each row besides its values. `covariates` are centered."""
    keys = origin.positions.tolist() if len(origin.positions) < origin.n_given else None
    model.add_coord(OBSERVATION, keys, length=len(origin.positions))
    record_constant(model, ROWS + INDEX_DIGEST, np.array(origin.digest), None)
    record_constant(model, "rows_position", origin.positions.astype(np.int64), (OBSERVATION,))
    record_constant(model, "rows_group", groups.astype(np.int32), (OBSERVATION,))
    if covariates.size:
        record_constant(model, "rows_covariates", covariates, (OBSERVATION, "covariate"))


def write_clusters(model: pm.Model, name: str, numbers: Array) -> None:
    model.add_coord("rows_cluster", [name])
    dims = (OBSERVATION, "rows_cluster")
    record_constant(model, "rows_clusters", numbers.astype(np.int32)[:, None], dims)


def read_clusters(constants: xr.Dataset) -> dict[str, Array]:
    """By column, each row's number; -1 if it is missing. Format 4 has all columns that repeat."""
    stored = constants.get("rows_clusters")
    columns = () if stored is None else stored.transpose("rows_cluster", ...)
    return {str(x["rows_cluster"].item()): x.values.astype(int) for x in columns}


def read_origin(constants: xr.Dataset, record: RowRecord) -> Origin:
    """In the order that `constants` has."""
    digest = constants.get(ROWS + INDEX_DIGEST)
    positions = constants["rows_position"].values.astype(int)
    return Origin(record.n_given, positions, None if digest is None else float(digest.max()))


class StoredRows(NamedTuple):
    """The fields of `Rows`, with labelled columns and NaN at the gaps, and each row's cluster."""

    values: xr.DataArray
    covariates: xr.DataArray | None
    counts: Array
    groups: Array
    clusters: Array


def read_rows(constants: xr.Dataset, observed: xr.Dataset) -> StoredRows:
    """In the order that `constants` has."""
    groups = constants["rows_group"].values.astype(int)
    return StoredRows(
        values=observed[ROWS].sel({OBSERVATION: constants[OBSERVATION]}),
        covariates=constants.get("rows_covariates"),
        counts=np.ones(len(groups)),
        groups=groups,
        clusters=np.arange(len(groups)),
    )


def write_units(model: pm.Model, rows: Rows, clusters: Array) -> None:
    """What robust errors need, in a model that does not observe its rows."""
    model.add_coord(UNIT, length=len(clusters))
    record_constant(model, "rows_units", np.where(rows.is_seen, rows.values, np.nan), (UNIT, "row"))
    if rows.covariates.size:
        record_constant(model, "rows_units_covariates", rows.covariates, (UNIT, "covariate"))
    record_constant(model, "rows_units_count", rows.counts, (UNIT,))
    record_constant(model, "rows_units_group", rows.groups.astype(np.int32), (UNIT,))
    record_constant(model, "rows_units_cluster", clusters.astype(np.int32), (UNIT,))


def read_units(constants: xr.Dataset) -> StoredRows | None:
    if "rows_units" not in constants:
        return None
    groups, clusters = (
        constants[f"rows_units_{x}"].values.astype(int) for x in ("group", "cluster")
    )
    values, covariates = constants["rows_units"], constants.get("rows_units_covariates")
    return StoredRows(values, covariates, constants["rows_units_count"].values, groups, clusters)
