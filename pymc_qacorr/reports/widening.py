"""The one place where robust errors widen a posterior, for tables, draws and plots alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from pymc_qacorr.arrays import Array
from pymc_qacorr.reports.evidence import Evidence
from pymc_qacorr.reports.quantities import Quantities, warn_if_unsupported
from pymc_qacorr.reports.rough_errors import warn_if_doubtful
from pymc_qacorr.reports.sandwich import Errors
from pymc_qacorr.reports.subjects import Member, Subject

UNBOUNDED = np.array([-np.inf, np.inf])
_N_GRID = 40
_NEARLY_ONE = 1 - 1e-15


def _fisher_z(r: Array) -> Array:
    return np.arctanh(np.clip(r, -_NEARLY_ONE, _NEARLY_ONE))


class Estimate(NamedTuple):
    """The quantities of one matrix, or of one difference."""

    #: (draw, quantity): the posterior's.
    values: Array
    #: The least and the largest value of each. None for correlations.
    bounds: Array | None
    #: None if the posterior stands as it is.
    errors: Errors | None = None
    #: For a prediction, the estimate that it scatters around.
    around: "Estimate | None" = None

    def _stretched(self, points: Array, factors: Array) -> Array:
        """Away from the mean; a correlation on Fisher's z, so that it stays within ±1."""
        mean = self.values.mean(axis=0)
        if self.bounds is None:
            wider = np.tanh(_fisher_z(mean) + factors * (_fisher_z(points) - _fisher_z(mean)))
        else:
            least, most = np.minimum(self.bounds[0], points), np.maximum(self.bounds[1], points)
            wider = np.clip(mean + factors * (points - mean), least, most)
        return np.where(factors > 1, wider, points)

    def sd(self) -> Array:
        if self.around is not None:
            return np.maximum(self.draws().std(axis=0, ddof=1), self.around.sd())
        own = self.values.std(axis=0, ddof=1)
        return own if self.errors is None else own * np.maximum(1.0, self.errors.ratio)

    def interval(self, tail: float) -> Array:
        """(end, quantity), with this probability beyond each end."""
        if self.around is not None:  # Only Monte Carlo error could make it the narrower one.
            own = np.quantile(self.draws(), [tail, 1 - tail], axis=0)
            lower, upper = self.around.interval(tail)
            return np.array([np.minimum(own[0], lower), np.maximum(own[1], upper)])
        ends = np.quantile(np.sort(self.values.T), [tail, 1 - tail], axis=1)
        return ends if self.errors is None else self._stretched(ends, self.errors.widening(tail))

    def draws(self) -> Array:
        """Each is stretched as the interval that ends at it, so their quantiles are the table's."""
        if self.around is not None:
            shifts = _fisher_z(self.around.draws()) - _fisher_z(self.around.values)
            return np.tanh(_fisher_z(self.values) + shifts)
        if self.errors is None:
            return self.values
        shares = (scipy.stats.rankdata(self.values, axis=0) - 0.5) / len(self.values)
        scores = np.abs(scipy.stats.norm.ppf(shares))
        grid = np.linspace(0.01, scores.max() + 0.01, _N_GRID)  # A t's quantiles are costly.
        on_grid = self.errors.widening(scipy.stats.norm.sf(grid)[:, None])
        factors = [np.interp(x, grid, own) for x, own in zip(scores.T, on_grid.T, strict=True)]
        return self._stretched(self.values, np.transpose(factors))

    def draws_toward_zero(self) -> Array:
        """All are stretched as the interval that ends at zero, which suits a density there."""
        if self.errors is None:
            return self.values
        distances = np.abs(self.values.mean(axis=0)) / (self.sd() + 1e-300)
        scale = np.maximum(1.0, self.errors.ratio) / (self.errors.ratio + 1e-300)
        tails = np.clip(scipy.stats.t.sf(distances * scale, self.errors.df), 1e-12, 0.49)
        return self._stretched(self.values, self.errors.widening(tails))


def estimate_of(
    member: Member, quantities: Quantities, bounds: Array | None, evidence: Evidence | None
) -> Estimate:
    values = quantities.of(member)
    if evidence is None:
        return Estimate(values, bounds)
    if member.around is not None:
        return Estimate(
            values, bounds, around=estimate_of(member.around, quantities, bounds, evidence)
        )
    return Estimate(values, bounds, evidence.errors(member, quantities, values))


def estimates(
    subject: Subject, quantities: Quantities, evidence: Evidence | None
) -> Iterator[Estimate]:
    """One for each member of the subject, and then any warnings."""
    warn_if_unsupported(subject, quantities.labels)
    bounds = UNBOUNDED if subject.is_difference else quantities.bounds
    found = []
    for member in subject.members:
        yield (estimate := estimate_of(member, quantities, bounds, evidence))
        if (errors := (estimate.around or estimate).errors) is not None:
            found.append(errors)
    if evidence is not None:
        places = [f" in group {key}" for keys in subject.batch.values() for key in keys]
        warn_if_doubtful(found, quantities.names, evidence, places * (evidence.word == "rows"))


def draws_of(subject: Subject, quantities: Quantities, evidence: Evidence | None) -> Array:
    """(draw, member, quantity)."""
    return np.stack([x.draws() for x in estimates(subject, quantities, evidence)], axis=1)
