"""The trace of a `correlation_model`: its rows and its parameters, in the model's order."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.axes import Axis, cut_message
from pymc_qacorr.fits.groups import SAMPLE_DIMS
from pymc_qacorr.fits.replay import LOST_PARAMETERS, flat
from pymc_qacorr.inputs.labels import Labels, missing_from, positions_in
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.records import row_record
from pymc_qacorr.records.row_record import OBSERVATION, ROWS, Origin, RowRecord, StoredRows

_NO_LABELS = {
    row_record.AS_SUMS: "a lazy frame's trace has only sums. Name them when you build the model",
    row_record.AS_LATENTS: (
        "a trace with ordinal columns has no record of them. For clustered rows, fit those columns "
        "as continuous"
    ),
}


class Labelling(NamedTuple):
    """What a trace knows of its rows that can tell their clusters."""

    origin: Origin
    keys: pd.Index
    #: By column, the number of each row's label.
    columns: dict[str, Array]


class Standardized(NamedTuple):
    """The rows at the posterior means of all parameters."""

    #: Their values are residuals over the sds. An ordinal column is a gap.
    rows: Rows
    clusters: Array
    #: The correlations of each group.
    matrices: Array
    is_ordinal: Array


def _as_declared(shown: Labels, declared: Labels) -> Labels:
    """Entries that have all been renamed are taken to be in the model's order."""
    return declared if missing_from(shown, declared) and len(shown) == len(declared) else shown


@dataclass(frozen=True, eq=False)
class RowFit:
    record: RowRecord
    _draws: xr.Dataset
    _constants: xr.Dataset
    _observed: xr.Dataset
    #: The variables and groups to give, if not all in the model's order.
    _variables: Labels | None = None
    _groups: Labels | None = None

    def restricted(self, variables: Labels, groups: Labels | None) -> Self:
        """To those that a trace still has, in its order."""
        return replace(
            self,
            _variables=_as_declared(variables, self.record.variables),
            _groups=groups and _as_declared(groups, self.record.groups),
        )

    def _ordered(self, array: xr.DataArray, *dims: str | None) -> xr.DataArray:
        """With these last dims, where None is that of a model without groups."""
        record, own = self.record, [dim for dim in dims if dim is not None]
        axes = dict.fromkeys(
            ("row", "column"), (Axis("variables", record.variables), self._variables)
        )
        axes |= {"covariate": (Axis("covariates", record.covariates), None)}
        for dim in own:
            axis, wanted = axes.get(dim, (Axis("groups", record.groups), self._groups))
            if dim not in array.dims:
                raise Unanswerable(cut_message(axis.what, "all but one"))
            array = axis.taken(array, dim, wanted)
        return array.transpose(..., *own)

    def parameter(self, name: str, *dims: str | None) -> Array:
        """Its draws, with the chains end to end."""
        if name not in self._draws:
            raise Unanswerable(LOST_PARAMETERS)
        values = flat(self._ordered(self._draws[name], *dims).transpose(*SAMPLE_DIMS, ...))
        return np.expand_dims(values, tuple(1 + k for k, dim in enumerate(dims) if dim is None))

    def constant(self, name: str) -> Array | None:
        """A recorded matrix."""
        matrix = self._constants.get(name)
        return None if matrix is None else self._ordered(matrix, "row", "column").values

    def _by_position(self) -> xr.Dataset:
        """The constants of a model that observes its rows."""
        if ROWS not in self._observed:
            raise Unanswerable("The rows must be in the trace, but idata lacks its observed_data.")
        n = min(x.sizes.get(OBSERVATION, 1) for x in (self._observed, self._constants))
        if n < self.record.n_kept:
            raise Unanswerable(cut_message("rows", str(self.record.n_kept - n)))
        return self._constants.sortby("rows_position")

    def labelling(self) -> Labelling:
        if self.record.form in _NO_LABELS:
            raise Unanswerable(f"clusters needs each row, but {_NO_LABELS[self.record.form]}.")
        constants = self._by_position()
        columns = row_record.read_clusters(constants)
        if self.record.group_dim is not None:
            columns.setdefault(self.record.group_dim, constants["rows_group"].values.astype(int))
        origin = row_record.read_origin(constants, self.record)
        return Labelling(origin, constants[OBSERVATION].to_index(), columns)

    def _stored(self) -> StoredRows:
        if self.record.form == row_record.AS_ROWS:
            return row_record.read_rows(self._by_position(), self._observed)
        if (stored := row_record.read_units(self._constants)) is None:
            raise Unanswerable(
                "The rows must be in the trace, but for lazy frames and ordinal columns release "
                "0.4.0 did not store them. Fit the model again."
            )
        return stored

    def rows(self) -> tuple[Rows, Array]:
        """The stored rows, and the number of each one's cluster if no other is named."""
        values, covariates, counts, groups, clusters = self._stored()
        design = None if covariates is None else self._ordered(covariates, "covariate").values
        rows = Rows.of(self._ordered(values, "row").values.astype(float), groups, design)
        return rows._replace(ones=np.sqrt(counts), counts=counts), clusters

    def slopes(self) -> Array:
        """Their posterior mean."""
        if self.record.covariates:
            return self.parameter("slopes", "covariate", "row").mean(axis=0)
        return np.empty((0, len(self._variables or self.record.variables)))

    def is_ordinal(self) -> Array:
        """For each variable. A latent variable's sd is 1 in every draw."""
        if self.record.form != row_record.AS_LATENTS:
            return np.zeros(len(self._variables or self.record.variables), dtype=bool)
        return (self.parameter("sd", self.record.group_dim, "row") == 1).all(axis=(0, 1))

    def standardized(self, clusters: Array | None = None) -> Standardized:
        record, (rows, own_clusters) = self.record, self.rows()
        dim, is_shared = record.group_dim, record.pooling == "complete"
        places = np.array(positions_in(self._groups or record.groups, record.groups))[rows.groups]
        kept = np.flatnonzero((places >= 0) & rows.is_seen.any(axis=1))
        rows = rows._replace(groups=places).taken(kept)
        means, sds = (self.parameter(name, dim, "row").mean(axis=0) for name in ("mean", "sd"))
        corr = self.parameter("corr", None if is_shared else dim, "row", "column").mean(axis=0)
        residuals = rows.is_seen * rows.residuals(means, self.slopes()) / sds[rows.groups]
        return Standardized(
            rows=rows._replace(values=residuals),
            clusters=(own_clusters if clusters is None else clusters)[kept],
            matrices=np.broadcast_to(corr, (len(means), *corr.shape[1:])),
            is_ordinal=self.is_ordinal(),
        )
