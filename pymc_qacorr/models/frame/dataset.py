"""The rows behind a `correlation_model`, from a frame that is in memory or lazy."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, MatrixLike, sums_by
from pymc_qacorr.inputs.frames import index_digest
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.models.frame.advice import Advice
from pymc_qacorr.models.frame.batches import LOT, Cells, read_batch, reduced
from pymc_qacorr.models.frame.coding import Coder
from pymc_qacorr.models.frame.extremes import Tails, check_extremes
from pymc_qacorr.models.frame.roles import Request, Roles, roles_in
from pymc_qacorr.models.frame.source import Source
from pymc_qacorr.records.row_record import Origin


class Dataset(NamedTuple):
    roles: Roles
    #: The rows that have a value; of a lazy frame, the few that stand for each cluster or lot. An
    #: ordinal column holds the numbers of its levels, and the covariates are centered.
    rows: Rows
    #: Without groups, there is one whose key is None.
    keys: Labels
    #: For each variable; empty if it is continuous.
    levels: list[Labels]
    covariate_means: pd.Series
    #: The number of each row's cluster or lot. None if each row stands alone.
    clusters: Array | None
    #: None for a lazy frame.
    origin: Origin | None

    @property
    def n_levels(self) -> Array:
        return np.array(list(map(len, self.levels)))

    def without(self, cells: Array) -> Self:
        """With gaps at these cells (group, variable)."""
        return self._replace(rows=self.rows.without(cells[self.rows.groups]))


def _refuse_ordinal_if_lazy(source: Source, roles: Roles) -> None:
    if source.is_lazy and (names := listing(list(map(repr, roles.ordinal)))):
        call = "data.compute()" if source.library == "dask" else "data.collect()"
        raise ValueError(
            f"The ordinal columns {names} need their rows, but data is lazy. Pass {call}."
        )


def _refuse_ordinal_in_clusters(roles: Roles, levels: list[Labels], advice: Advice) -> None:
    ordinal = {name: own for name, own in zip(roles.variables, levels, strict=True) if own}
    if ordinal and roles.clusters is not None:
        code = "".join(advice.make_scores(*item).rstrip() for item in ordinal.items())
        raise ValueError(
            f"clusters cannot correct the intervals of the ordinal columns "
            f"{listing(list(map(repr, ordinal)))}. To correlate their scores instead, leave them "
            f"out of ordinal=, and make them plain numbers:{code}"
        )


def _check_values(rows: Rows, roles: Roles) -> None:
    if not len(rows.values):
        raise ValueError(
            f"data has no row with a value in {listing(list(map(repr, roles.variables)))}."
        )
    is_square = rows.values.shape[0] == rows.values.shape[1]
    if is_square and np.allclose(rows.values, rows.values.T):
        raise ValueError(
            "data looks like a correlation or covariance matrix, but must hold raw observations. "
            "For reported matrices, use qa.pooling_model or qa.SampleCorrelations."
        )


def _design(cells: Cells, roles: Roles, tails: dict[Hashable, Tails], coder: Coder) -> pd.DataFrame:
    """A column for each covariate that holds numbers, and indicators for each other one."""
    rows, parts = cells.rows, [pd.DataFrame(index=range(len(cells.rows.ones)))]
    for name in roles.covariates:
        if name in roles.amounts:
            coder.check_complete("covariates", name, round(rows.counts.sum()) - tails[name].size)
            parts.append(pd.DataFrame({str(name): rows.covariates[:, roles.amounts.index(name)]}))
        else:
            indicators = coder.indicators(name).iloc[rows.groups].reset_index(drop=True)
            parts.append(indicators.mul(rows.ones, axis=0))
    return pd.concat(parts, axis=1)


def read_dataset(
    data: MatrixLike, request: Request, keep_extremes: bool, ordered: Callable[[Labels], Labels]
) -> Dataset:
    """`ordered` gives the variables in the order that the model needs."""
    roles = roles_in(source := Source.of(data), request)
    roles = roles._replace(variables=ordered(roles.variables))
    _refuse_ordinal_if_lazy(source, roles)
    frames, origin = source.batches(roles.columns), None
    if source.is_lazy:
        (cells, tails), levels = reduced(frames, roles), list[Labels]([()] * len(roles.variables))
    else:
        cells, kept, index, levels, tails = read_batch(next(frames), roles)
        origin = Origin(len(index), kept, index_digest(index[kept]))
    _check_values(rows := cells.rows, roles)
    if not keep_extremes:
        check_extremes(tails, dict(zip(roles.variables, levels, strict=True)), source.advice)
    _refuse_ordinal_in_clusters(roles, levels, source.advice)

    coder = Coder(cells.labels, sums_by(rows.counts, rows.groups), source.advice)
    groups, keys = coder.categories("groups", roles.groups)
    design = _design(cells, roles, tails, coder)
    means = rows.ones @ design / rows.counts.sum()
    covariates = design.to_numpy(float) - np.outer(rows.ones, means.to_numpy(float))
    clusters = (
        cells.labels[LOT].to_numpy() if LOT in cells.labels else coder.clusters(roles.clusters)
    )
    return Dataset(
        roles=roles,
        rows=rows._replace(groups=groups[rows.groups], covariates=covariates),
        keys=keys,
        levels=levels,
        covariate_means=means,
        clusters=None if clusters is None else clusters[rows.groups],
        origin=origin,
    )
