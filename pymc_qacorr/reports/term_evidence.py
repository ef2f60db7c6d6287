"""Robust errors from the terms of a log-likelihood, such as the studies', in their clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, in_order, pairs_of, sums_by
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.fits.units import Units
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.reports.clusters import unit_clusters
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.sandwich import Errors, Influence, allowance, influence
from pymc_qacorr.reports.subjects import Member

LEAST_CLUSTERS, _LEAST_DRAWS = 10, 32
_PROBING_DRAWS, _PROBING_STEP = 40, 1e-3
#: The coordinate in which the reader notes that several samples come from one paper.
PAPERS = "cluster"
#: An observed variable does not bear on a matrix if it accounts for less than this share of its
#: variance, and for less than this share of what as many units would if all were alike.
_LEAST_SHARE, _LEAST_RELATIVE_SHARE = 0.05, 0.2
#: A unit that moves a matrix of a batch less than this share of another may do so by chance.
_LEAST_BEARING = 0.3
#: A `pooling_model` that learns how independent studies scatter has a variance that is worth so
#: many more of them. Alone, a few real studies give twice their true variance on average.
_POSTERIOR_DF = 8.0


class TermEvidence(NamedTuple):
    """A unit is a study, or any other pointwise term of the likelihood."""

    #: (draw, cluster): the log-likelihood less its mean.
    scores: Array
    #: The number of each unit's cluster.
    clusters: Array
    #: (unit, column): ones and then the moderators, or how far it bears on each matrix of a batch.
    design: Array
    #: Each unit's precision, roughly.
    weights: Array
    #: (pair, unit): whether the unit reports the pair.
    is_reported: Array
    is_verified: bool
    is_batch: bool
    warns_of_few: bool
    #: The degrees of freedom that the posterior's variance has beside the clusters' own.
    posterior_df: float
    #: What messages call the units.
    word: str = "studies"

    @property
    def n_clusters(self) -> int:
        return self.scores.shape[1]

    def errors(self, member: Member, quantities: Quantities, values: Array) -> Errors:
        own = errors_of(self, member, quantities, values)[0]
        df = own.df + self.posterior_df
        pooled = (own.df * own.robust_variance + self.posterior_df * own.variance) / df
        return own._replace(robust_variance=pooled, df=df)

    def regression(self, row: Array | None) -> tuple[Array, Array]:
        """The design and the row of it that stand for one member of a subject."""
        if self.is_batch and row is not None:
            return self.design[:, row != 0], row[row != 0]
        return self.design, np.eye(self.design.shape[1])[0] if row is None else row


def _dependence(matrices: Array, quantities: Quantities, groups: Array) -> Array:
    """(group, quantity): the share of a quantity's variance that comes from each group of pairs."""
    p, mean = matrices.shape[-1], matrices.mean(axis=0)
    moves = _PROBING_STEP * (matrices[:: max(1, len(matrices) // _PROBING_DRAWS)] - mean)
    variances = []
    for group in range(groups.max() + 1):
        mask = np.zeros((p, p))
        mask[np.triu_indices(p, 1)] = groups == group
        variances.append(quantities.function(mean + (mask + mask.T) * moves).var(axis=0) + 1e-300)
    return variances / np.sum(variances, axis=0)


def errors_of(
    evidence: TermEvidence, member: Member, quantities: Quantities, values: Array
) -> tuple[Errors, Influence]:
    """Each of the member's `values` takes the mean allowance of the pairs behind it."""
    patterns, groups = np.unique(evidence.is_reported, axis=0, return_inverse=True)
    mixing = _dependence(member.matrices, quantities, groups.ravel())
    whole, row = evidence.regression(member.row)
    designs = [pattern[:, None] * whole for pattern in patterns]
    roots = np.sqrt(evidence.weights)[:, None]
    weighted = [allowance(roots * design, row, evidence.clusters) for design in designs]
    plain = [allowance(design, row, evidence.clusters) for design in designs]
    shares, inflations, dfs = (np.transpose(x) for x in zip(*weighted, strict=True))
    found = influence(values, evidence.scores, shares @ mixing, inflations @ mixing)
    df, plain_df = (1 / ((1 / x) @ mixing) for x in (dfs, np.array([x.df for x in plain])))
    counts = np.array([len(set(evidence.clusters[x.any(axis=1)])) for x in designs])
    errors = Errors(
        variance=np.where(np.ptp(values, axis=0) > 0, values.var(axis=0, ddof=1), 0.0),
        robust_variance=found.squares,
        noise=found.noise,
        df=df,
        n_reporting=counts @ mixing,
        # Unequal sample sizes alone are ordinary, and a small study's rare moderator is harmless.
        n_equal=1 + np.maximum(df, plain_df),
    )
    return errors, found


def has_papers(studies: Studies) -> bool:
    """Whether the coordinate `PAPERS` holds papers. A few groups under that name are none."""
    papers = studies.coords.get(PAPERS)
    if papers is None or papers.isna().any() or papers.nunique() == 1:
        return False
    are_named = all(
        str(key).startswith(str(x)) for key, x in zip(studies.keys, papers, strict=True)
    )
    return are_named or papers.nunique() >= LEAST_CLUSTERS


def _centered(log_likelihood: Array) -> Array:
    return log_likelihood - log_likelihood.mean(axis=0)


def _bearing_on(fit: Fit, var_name: str) -> list[Units]:
    """Those of another matrix in the same model would only add to the count."""
    if len(fit.units) == 1 or not fit.has(var_name):
        return fit.units
    if moderated := fit.studies_around(var_name, "slopes"):
        return [units for units in fit.units if units.studies in moderated]
    values = pairs_of(fit.matrices(var_name).values).reshape(fit.n_draws, -1)
    values = values[:, np.ptp(values, axis=0) > 0]
    n_units, kept = sum(x.log_likelihood.shape[1] for x in fit.units), []
    for units in fit.units:
        scores, zero, one = _centered(units.log_likelihood), np.zeros(1), np.ones(1)
        shares = influence(values, scores, zero, one).squares / values.var(axis=0)
        least = min(_LEAST_SHARE, _LEAST_RELATIVE_SHARE * scores.shape[1] / n_units)
        is_own = units.studies is not None and units.studies.names.get("center") == var_name
        if is_own or scores.shape[1] == 1 or shares.mean() > least:
            kept.append(units)
    return kept or fit.units


def _bearings(matrices: Array, log_likelihood: Array) -> Array:
    """(unit, matrix): how far a unit moves each matrix of a batch, relative to the farthest."""
    scores, moves = _centered(log_likelihood), []
    for index in np.ndindex(matrices.shape[1:-2]):
        values = _centered(pairs_of(matrices[:, *index]))
        moves.append(np.linalg.norm(scores.T @ (values / (values.std(axis=0) + 1e-12)), axis=1))
    relative = np.transpose(moves / (np.max(moves, axis=0) + 1e-300))
    return np.where(relative > _LEAST_BEARING, relative, 0.0)


def _working_model(units: Units, labels: Labels, width: int) -> tuple[Array, Array, Array]:
    """The design, the weights and the reported pairs of these units."""
    count, studies = units.log_likelihood.shape[1], units.studies
    design, weights = np.eye(1, width).repeat(count, axis=0), np.full(count, 0.5)  # As if n were 1.
    reported = np.zeros((count, len(labels), len(labels)))
    if studies is not None:
        design[:, : studies.design.shape[1]] = studies.design[studies.shown]
        if "sigma" in studies.law and len(studies.sizes):
            variances = np.median(studies.law["sigma"], axis=0) ** 2 + 2 / studies.sizes
            weights = 1 / variances[studies.shown]
        if (positions := studies.positions(labels)) is not None:
            reported = in_order(studies.observed[studies.shown], positions)
    return design, weights, ~np.isnan(pairs_of(reported))


def _has_learned_scatter(units: Units) -> bool:
    if units.studies is None or not units.studies.is_ready_made:
        return False
    return bool(np.ptp(units.studies.law.get("sigma", [0]), axis=0).all())


def term_evidence(
    fit: Fit, var_name: str, labels: Labels, clusters: Clusters | None, is_asked: bool = False
) -> TermEvidence:
    """Without `clusters`, the samples of one paper count as one.

    Few studies get no warning unless robust errors were asked for: the posterior is their floor.
    """
    if fit.n_draws < _LEAST_DRAWS:
        raise Unanswerable(f"Robust errors need hundreds of draws, but idata has {fit.n_draws}.")
    if not all(np.isfinite(x.log_likelihood).all() for x in fit.units):
        raise Unanswerable("Robust errors need a finite log-likelihood, but idata's is not.")
    sources = _bearing_on(fit, var_name)
    if clusters is None and all(x.studies and has_papers(x.studies) for x in sources):
        clusters = PAPERS
    names = [label for units in sources for label in unit_clusters(units, clusters)]
    numbers = pd.factorize(pd.Series(names, dtype=object))[0]
    width = max(1 if x.studies is None else x.studies.design.shape[1] for x in sources)
    parts = zip(*(_working_model(units, labels, width) for units in sources), strict=True)
    design, weights, is_reported = map(np.concatenate, parts)
    log_likelihood = np.hstack([units.log_likelihood for units in sources])
    draws = None if fit.are_slopes(var_name) or not fit.has(var_name) else fit.matrices(var_name)
    is_batch = draws is not None and bool(draws.batch)
    if draws is not None and is_batch:
        design = _bearings(draws.values, log_likelihood)
    has_learned = len(set(numbers)) == len(numbers) and all(map(_has_learned_scatter, sources))
    return TermEvidence(
        scores=_centered(sums_by(log_likelihood.T, numbers).T),
        clusters=numbers,
        design=design,
        weights=weights,
        is_reported=is_reported.T,
        is_verified=all(units.is_verified for units in sources),
        is_batch=is_batch,
        warns_of_few=is_asked or clusters is not None,
        posterior_df=_POSTERIOR_DF * has_learned,
    )
