"""How much true correlations differ between studies: a new study's matrix, τ and I².

The law's ν multiplies the sampling noise as well as the spread. Whatever that adds to normal
theory's sampling variance s² counts as spread, so with the squared scale a² on Fisher's z

    τ² = ν/(ν - 2) · (a² + s²) - s² = ν/(ν - 2) · (a² + 2s²/ν)
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.geometry.chart import correlation_factor
from pymc_qacorr.geometry.logarithm import logarithm
from pymc_qacorr.geometry.tangent import coordinates_to_entries
from pymc_qacorr.inputs.labels import positions_in
from pymc_qacorr.laws.sampling.student_draws import (
    MOST_REDRAWN,
    MOST_REDRAWN_IN_PRIOR,
    draw_study,
    reported_as_a_whole,
)
from pymc_qacorr.laws.studies.pattern import fishers_size
from pymc_qacorr.linalg.streams import seeds
from pymc_qacorr.reports.option_types import At
from pymc_qacorr.reports.points import NO_MODERATORS, settings_of, unsupported
from pymc_qacorr.reports.subjects import Member, Subject, values_at


class Cochran(NamedTuple):
    """The fixed-effect regression of each pair's Fisher z on the moderators. Each is (p, p)."""

    k: Array
    n: Array
    q: Array
    df: Array
    #: The typical sampling variance, as metafor has it. NaN where `df` is zero.
    typical: Array


def cochran(studies: Studies) -> Cochran:
    p, design = len(studies.uncut().labels), studies.design
    found = np.zeros((len(Cochran._fields), p, p))
    for i, j in zip(*np.triu_indices(p, 1), strict=True):
        rows = ~np.isnan(studies.observed[:, i, j])
        weights = fishers_size(studies.sizes[rows])
        roots, z = np.sqrt(weights), np.arctanh(studies.observed[rows, i, j])
        basis = linalg.orth(roots[:, None] * design[rows], 1e-9)
        residuals = roots * z - basis @ (basis.T @ (roots * z))
        df, leverages = len(z) - basis.shape[1], np.sum(basis**2, axis=1)
        q, typical = (
            (residuals @ residuals, df / (weights @ (1 - leverages))) if df else [np.nan] * 2
        )
        found[:, i, j] = found[:, j, i] = len(z), studies.sizes[rows].sum(), q, df, typical
    np.fill_diagonal(found[-1], np.nan)
    return Cochran(*found)


def _mean_by_pair(studies: Studies, values: Array) -> Array:
    """Over the studies that report a pair, or over all if none does."""
    is_reported = ~np.isnan(studies.observed)
    weights = is_reported | ~is_reported.any(axis=0)
    return np.sum(weights * values, axis=0) / weights.sum(axis=0)


class TrueLaw(NamedTuple):
    """That of a study's true matrix. Each leads with the draws."""

    center: Array
    #: σ for each pair, and the sampling variance s², both on the scale of `center`.
    sigmas: Array
    typical: Array
    strength: Array
    nu: Array

    def drawn(self, seed: int, harmless_share: float) -> Array:
        random = seeds(np.random.default_rng(seed), self.nu.shape)
        no_gaps = np.zeros(self.center.shape[-2:])
        draw = draw_study(
            self.center, np.inf, 1.0, self.strength, self.nu, self.sigmas, no_gaps, random
        )
        return reported_as_a_whole(draw, harmless_share)

    def tau_squared(self) -> Array:
        p, factor = self.center.shape[-1], correlation_factor(self.center)
        pull = coordinates_to_entries(factor, logarithm(factor, np.eye(p), np.zeros(p)).coordinates)
        along_strength = self.strength[:, None, None] * pull / (1 - self.center**2 + np.eye(p))
        # A t's variance is its squared scale over this, and infinite from nu = 2 down.
        lightness = np.maximum(1 - 2 / self.nu, 1e-300)[:, None, None]
        return (self.sigmas**2 / 2 + along_strength**2) / lightness

    def i_squared(self) -> Array:
        between = self.tau_squared()
        return between / (between + self.typical)


def _true_laws(studies: Studies, places: list[int], points: Array) -> Iterator[TrueLaw]:
    """For the study at each of `places`, if it had the moderators of `points`."""
    typical, p = cochran(studies).typical, len(studies.labels)
    precisions = _mean_by_pair(studies, fishers_size(studies.sizes)[:, None, None])
    filled = np.where(np.isnan(typical), 1 / precisions, typical)
    shrinkage = 1.0 if studies.attenuation is None else _mean_by_pair(studies, studies.attenuation)
    for place, point in zip(places, points, strict=True):
        own = {name: x[:, min(place, x.shape[1] - 1)] for name, x in studies.law.items()}
        center = own["center"] if studies.slopes is None else studies.centers_at(point[None])[:, 0]
        sigma, nu = own["sigma"][:, None, None], own["nu"][:, None, None]
        sigmas = np.sqrt((sigma * own["pair_scales"]) ** 2 + 4 * filled / nu)
        # The spread is that of reported correlations. Correcting them stretches Fisher's z by this.
        c = np.where(np.eye(p), 0.0, center)
        stretch = (1 - (shrinkage * c) ** 2) / (shrinkage * (1 - c**2))
        yield TrueLaw(
            center=center,
            sigmas=stretch * sigmas,
            typical=stretch**2 * typical,
            strength=own["strength_sd"],
            nu=own["nu"],
        )


class TrueLaws(NamedTuple):
    batch: dict[str, pd.Index]
    laws: Iterator[TrueLaw]
    #: One for each law. A study's does not depend on where the trace has it.
    seeds: list[int]
    #: The rows of the design at which the laws are.
    rows: Array
    unsupported: dict[frozenset, str]


def true_laws(studies: Studies, at: At | None) -> TrueLaws:
    """At values of the moderators. Without them one law if the studies share it, else one each."""
    has_own = any(x.shape[1] > 1 for x in studies.uncut().law.values())
    if at is not None:
        if studies.moderators is None:
            raise ValueError(NO_MODERATORS.format("at"))
        if has_own:
            raise ValueError("at needs one law for a new study, but each study has its own spread.")
        settings = settings_of(at)
        asked = values_at(studies.moderators, settings)
        batch, places = settings.batch, list(range(len(asked)))
        rows, names = np.array([one.row for one in asked]), [one.name for one in asked]
    else:
        is_batch = has_own or studies.moderators is not None
        batch = {studies.dim: pd.Index(studies.shown_keys)} if is_batch else {}
        places = studies.shown if is_batch else [0]
        rows, names = (
            studies.design[places],
            [f"the moderators of {studies.keys[k]}" for k in places],
        )
    laws = _true_laws(studies, places, rows[:, 1:])
    return TrueLaws(batch, laws, places, rows, unsupported(studies, rows, names))


def at_the_means(studies: Studies, at: At | None) -> At | None:
    return {} if at is None and studies.moderators is not None else at


def _shown(studies: Studies, matrices: Array) -> Array:
    return in_order(matrices, positions_in(studies.labels, studies.shown_labels))


def predictions(studies: Studies, at: At | None, is_prior: bool = False) -> Subject:
    found, share = true_laws(studies, at), MOST_REDRAWN_IN_PRIOR if is_prior else MOST_REDRAWN
    members = (
        Member(
            _shown(studies, law.drawn(seed, share)),
            around=Member(_shown(studies, law.center), row=row),
        )
        for law, seed, row in zip(found.laws, found.seeds, found.rows, strict=True)
    )
    return Subject(found.batch, studies.shown_labels, members, unsupported=found.unsupported)


def shares_between(studies: Studies, at: At | None) -> Subject:
    """I², in the form of matrices."""
    found = true_laws(studies, at_the_means(studies, at))
    members = (Member(_shown(studies, law.i_squared())) for law in found.laws)
    return Subject(found.batch, studies.shown_labels, members, unsupported=found.unsupported)
