"""A stack of `SampleCorrelations` with its law at each draw, in the order that the model had."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.geometry.exponential import NO_JACOBIAN, normal_point
from pymc_qacorr.inputs.labels import Labels, is_numbering, positions_in
from pymc_qacorr.laws.studies.pointwise import log_likelihoods
from pymc_qacorr.records.moderator_design import Moderators

#: Draws go through in blocks of about so many entries, so that memory does not grow with them.
_ENTRIES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Studies:
    name: str
    #: The trace's name for their axis.
    dim: str
    keys: Labels
    labels: Labels
    #: The same two in the order that the trace has now, which reports follow.
    shown_keys: Labels
    shown_labels: Labels
    #: (study, p, p), with NaN at the gaps.
    observed: Array
    #: What else is known of each study.
    coords: pd.DataFrame
    #: The names in the trace of the pooled ``center`` and the ``slopes``, if they are learned.
    names: dict[str, str]
    #: Whether they are a `pooling_model`'s.
    is_ready_made: bool
    sizes: Array = field(default_factory=lambda: np.empty(0))
    #: The parameters but n. They lead with (draw, study); the last has length one if all agree.
    law: dict[str, Array] = field(default_factory=dict)
    moderators: Moderators | None = None
    #: (draw, moderator, pair).
    slopes: Array | None = None
    #: (study, p, p): the factors by which unreliability shrinks the center's correlations.
    attenuation: Array | None = None
    #: The sample sizes that give the law under which the trace was sampled, if not `sizes`.
    sampled_sizes: Array | None = None
    #: Why `law` is not whole; and what to say if variables or studies were cut from the trace.
    no_law: str | None = None
    cut_variables: str | None = None
    cut: str | None = None

    def with_law(self) -> Self:
        if self.no_law:
            raise Unanswerable(self.no_law)
        return self

    def uncut(self) -> Self:
        if self.cut:
            raise Unanswerable(self.cut)
        return self

    @property
    def n_draws(self) -> int:
        return len(self.law["center"])

    @property
    def design(self) -> Array:
        """(study, column): ones, and then the moderators."""
        ones = np.ones((len(self.keys), 1))
        return ones if self.moderators is None else np.hstack([ones, self.moderators.design])

    @property
    def shown(self) -> list[int]:
        """The positions of the studies, in the trace's order."""
        if self.shown_keys == self.keys:
            return list(range(len(self.keys)))
        return positions_in(self.keys, self.shown_keys)

    def positions(self, labels: Labels) -> list[int] | None:
        """Those of another matrix's variables, if they are among the studies'."""
        if -1 not in (found := positions_in(self.labels, labels)):
            return found
        is_unlabelled = is_numbering(labels) and len(labels) == len(self.labels)
        return list(range(len(labels))) if is_unlabelled else None

    def at(self, draws: Array | slice) -> Self:
        law = {name: x[draws] for name, x in self.law.items()}
        return replace(self, law=law, slopes=None if self.slopes is None else self.slopes[draws])

    def centers_at(self, points: Array) -> Array:
        """(draw, point, p, p): the pooled matrix at rows of the design, without their ones."""
        if self.slopes is None:
            return self.law["center"]
        distinct, index = np.unique(points, axis=0, return_inverse=True)
        factors, no_powers = correlation_factor(self.law["center"]), np.zeros(len(self.labels))
        ends = normal_point(factors, distinct @ self.slopes, no_powers, NO_JACOBIAN)
        if not np.isfinite(ends.log_jacobian).all():
            raise ValueError(
                "at is so far from the studies that the matrix is singular there. Give the values "
                "in the units of the moderators."
            )
        return correlation(ends.factor)[:, index.ravel()]

    def parameters(self) -> dict[str, Array]:
        """As `SampleCorrelations` was given them, with each study's own center."""
        centers = self.centers_at(self.design[:, 1:])
        sizes = self.sizes if self.sampled_sizes is None else self.sampled_sizes
        if self.attenuation is not None:
            centers = centers * self.attenuation
        return self.law | {"center": centers, "n": sizes[None]}

    def log_likelihood(self) -> Array:
        """(draw, study)."""
        step = max(1, _ENTRIES_AT_ONCE // self.observed.size)
        blocks = (self.at(slice(start, start + step)) for start in range(0, self.n_draws, step))
        return np.vstack([log_likelihoods(self.observed, x.parameters()) for x in blocks])
