"""The rows behind a `correlation_model`, from a frame that is in memory or lazy."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import narwhals as nw
import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.frames import as_numbers, as_pandas, row_keys
from pymc_qacorr.inputs.labels import Labels, Names, listing
from pymc_qacorr.laws.rows.weighted_rows import Moments, Rows
from pymc_qacorr.models.frame.coding import (
    Coded,
    cluster_codes,
    design_of,
    group_codes,
    ordinal_codes,
)
from pymc_qacorr.models.frame.lazy_sums import BlockSums, as_lazy, block_sums, without_rows
from pymc_qacorr.models.frame.roles import NUMBERS, Roles, kind_of, roles_in
from pymc_qacorr.records.row_record import Origin


class Dataset(NamedTuple):
    roles: Roles
    #: The rows that have a value; of a lazy frame, the few that stand for them. An ordinal column
    #: holds the numbers of its levels, and the covariates are centered.
    rows: Rows
    #: Without groups, there is one whose key is None.
    keys: Labels
    #: For each variable; empty if it is continuous.
    levels: list[Labels]
    covariate_means: pd.Series
    #: None for a lazy frame.
    origin: Origin | None
    #: For a lazy frame, few rows for each random lot of its rows, and the number of each one's lot.
    lots: tuple[Rows, Array] | None = None

    @property
    def n_levels(self) -> Array:
        return np.array(list(map(len, self.levels)))

    def without(self, cells: Array) -> Self:
        """With gaps at these cells (group, variable)."""
        lots = self.lots and (self.lots[0].without(cells[self.lots[0].groups]), self.lots[1])
        return self._replace(rows=self.rows.without(cells[self.rows.groups]), lots=lots)


def _as_frame(data: Any) -> pd.DataFrame:
    frame = as_pandas(data)
    if frame is None and (isinstance(data, dict) or np.ndim(data) == 2):
        frame = pd.DataFrame(data)
    if frame is None:
        raise TypeError(
            "data must be a data frame with a row for each observation, not "
            f"{type(data).__name__}. Load a file with pd.read_csv first."
        )
    return frame


def _refuse_matrix(values: Array) -> None:
    is_square = values.shape[0] == values.shape[1]
    if is_square and np.allclose(values, values.T, equal_nan=True):
        raise ValueError(
            "data looks like a correlation or covariance matrix, but must hold raw observations. "
            "For reported matrices, use qa.pooling_model or qa.SampleCorrelations."
        )


def _groups_and_design(
    table: pd.DataFrame, roles: Roles, counts: Array
) -> tuple[Coded, pd.DataFrame]:
    if len(table) == 0:
        raise ValueError(
            f"data has no row with a value in {listing(list(map(repr, roles.variables)))}."
        )
    groups = Coded(np.zeros(len(table), dtype=int), (None,))
    if roles.groups is not None:
        groups = group_codes(table[roles.groups], counts)
    return groups, design_of(table[list(roles.covariates)], counts)


def _from_memory(frame: pd.DataFrame, roles: Roles) -> Dataset:
    values = np.empty((len(frame), len(roles.variables)))
    levels: list[Labels] = []
    for j, name in enumerate(roles.variables):
        if name in roles.ordinal:
            codes, own = ordinal_codes(frame[name])
            values[:, j] = np.where(codes < 0, np.nan, codes)
        else:
            values[:, j], own = as_numbers(frame[[name]], "data")[:, 0], ()
        levels.append(own)
    _refuse_matrix(values)
    kept = np.flatnonzero(~np.isnan(values).all(axis=1))
    others = frame[[x for x in frame.columns if x not in roles.variables]]
    others = others.iloc[kept].reset_index(drop=True)
    groups, design = _groups_and_design(others, roles, np.ones(len(kept)))
    rows = Rows.of(values[kept], groups.codes, (design - design.mean()).to_numpy(float))
    origin = Origin(len(frame), kept, row_keys(frame), cluster_codes(others))
    return Dataset(roles, rows, groups.levels, levels, design.mean(), origin)


def _standing_for(sums: BlockSums, roles: Roles, slopes: Labels) -> tuple[Dataset, Array]:
    """The few rows with these sums, and the lot of each."""
    kept = sums.table[list(roles.variables)].notna().any(axis=1).to_numpy()
    table, counts = sums.table[kept].reset_index(drop=True), sums.counts[kept]
    groups, design = _groups_and_design(table, roles, counts)
    center, values = counts @ design / counts.sum(), table[list(roles.variables)].to_numpy()
    means = np.hstack([(design - center).to_numpy(float), np.nan_to_num(values)])
    # An indicator is constant within a block.
    places = [*map(design.columns.get_loc, slopes), *range(design.shape[1], means.shape[1])]
    scatters = np.zeros((len(table), means.shape[1], means.shape[1]))
    scatters[:, np.array(places)[:, None], np.array(places)] = sums.scatters[kept]
    rows = Moments(groups.codes, ~np.isnan(values), counts, means, scatters).rows()
    is_needed = (rows.counts > 0) | rows.values.any(axis=1) | rows.covariates.any(axis=1)
    rows = rows.taken(np.flatnonzero(is_needed))
    lots = sums.lots[kept].repeat(1 + means.shape[1])[is_needed]
    return Dataset(roles, rows, groups.levels, [()] * len(roles.variables), center, None), lots


def _from_sums(frame: nw.LazyFrame, schema: pd.DataFrame, roles: Roles) -> Dataset:
    if roles.ordinal:
        raise ValueError(
            f"The ordinal columns {listing(list(map(repr, roles.ordinal)))} need their rows, but "
            "data is lazy. Pass data.collect(), or for Dask data.compute()."
        )
    slopes = tuple(x for x in roles.covariates if kind_of(schema[x]) == NUMBERS)
    keys = tuple(x for x in (roles.groups, *roles.covariates) if x not in (None, *slopes))
    whole, by_lot = block_sums(frame, slopes + roles.variables, keys)
    dataset = _standing_for(whole, roles, slopes)[0]
    with warnings.catch_warnings(action="ignore"):  # The whole blocks have given them.
        in_lots, numbers = _standing_for(by_lot, roles, slopes)
    return dataset._replace(lots=(in_lots.rows, numbers))


def read_dataset(
    data: MatrixLike,
    variables: Names,
    groups: Names,
    ordinal: Names,
    covariates: Names,
    ordered: Callable[[Labels], Labels],
) -> Dataset:
    """`ordered` gives the variables in the order that the model needs."""
    lazy = as_lazy(data)
    frame = _as_frame(data) if lazy is None else without_rows(lazy)
    roles = roles_in(frame, variables, groups, ordinal, covariates)
    roles = roles._replace(variables=ordered(roles.variables))
    return _from_memory(frame, roles) if lazy is None else _from_sums(lazy, frame, roles)
