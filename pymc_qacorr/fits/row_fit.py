"""The trace of a `correlation_model`: its rows and its parameters, in the model's order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_qacorr.arrays import Array, sums_by
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.axes import Axis, cut_message
from pymc_qacorr.fits.groups import SAMPLE_DIMS
from pymc_qacorr.fits.replay import LOST_PARAMETERS, flat
from pymc_qacorr.laws.rows.row_density import row_densities
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.records import row_record
from pymc_qacorr.records.row_record import OBSERVATION, ROWS, Origin, RowRecord

#: Draws go through in blocks of about so many entries, so that memory does not grow with them.
_ENTRIES_AT_ONCE = 1_000_000
_NO_ROWS = {
    row_record.AS_SUMS: "a lazy frame is reduced to its sums. Collect it, or a sample of it, first",
    row_record.AS_LATENTS: (
        "a model with ordinal columns does not store them there. For the continuous columns, fit "
        "a second model without the ordinal ones"
    ),
}


@dataclass(frozen=True, eq=False)
class RowFit:
    record: RowRecord
    _draws: xr.Dataset
    _constants: xr.Dataset
    _observed: xr.Dataset

    def _ordered(self, array: xr.DataArray, *dims: str | None) -> xr.DataArray:
        """With these last dims, where None is that of a model without groups."""
        record, own = self.record, [dim for dim in dims if dim is not None]
        axes = dict.fromkeys(("row", "column"), Axis("variables", record.variables))
        axes |= {"covariate": Axis("covariates", record.covariates)}
        for dim in own:
            axis = axes.get(dim, Axis("groups", record.groups))
            if dim not in array.dims:
                raise Unanswerable(cut_message(axis.what, "all but one"))
            array = axis.taken(array, dim)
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

    @cached_property
    def data(self) -> tuple[Rows, Origin]:
        record = self.record
        if record.form in _NO_ROWS:
            raise Unanswerable(f"The rows must be in the trace, but {_NO_ROWS[record.form]}.")
        if ROWS not in self._observed:
            raise Unanswerable("The rows must be in the trace, but idata lacks its observed_data.")
        observed, constants = self._observed[ROWS], self._constants
        if (n := min(x.sizes.get(OBSERVATION, 1) for x in (observed, constants))) < record.n_kept:
            raise Unanswerable(cut_message("rows", str(record.n_kept - n)))
        constants = constants.sortby("rows_position")
        origin, groups, covariates = row_record.read_rows(constants, record)
        values = self._ordered(observed.sel({OBSERVATION: constants[OBSERVATION]}), "row").values
        design = None if covariates is None else self._ordered(covariates, "covariate").values
        return Rows.of(values.astype(float), groups, design), origin

    def slopes(self) -> Array:
        if self.record.covariates:
            return self.parameter("slopes", "covariate", "row")
        n_draws = self._draws.sizes["chain"] * self._draws.sizes["draw"]
        return np.empty((n_draws, 0, len(self.record.variables)))

    def log_likelihood(self, rows: Rows, numbers: Array) -> Array:
        """(draw, number): that of `rows`, summed by their `numbers`."""
        dim, is_shared = self.record.group_dim, self.record.pooling == "complete"
        corr = self.parameter("corr", None if is_shared else dim, "row", "column")
        means, sds, slopes = (
            self.parameter("mean", dim, "row"),
            self.parameter("sd", dim, "row"),
            self.slopes(),
        )
        step, parts = max(1, _ENTRIES_AT_ONCE // rows.values.size), []
        for block in (slice(start, start + step) for start in range(0, len(corr), step)):
            covariances = sds[block, ..., None] * corr[block] * sds[block, :, None]
            residuals = rows.residuals(means[block], slopes[block])
            terms = row_densities(covariances, residuals, rows.is_seen, rows.groups, rows.counts)
            parts.append(sums_by(terms.T, numbers).T)
        return np.vstack(parts)
