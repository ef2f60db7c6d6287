"""Robust errors of anything that is computed from draws of a correlation matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.numbers import flag
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.sandwich import Evidence, Influence, allowance, influence
from pymc_qacorr.reports.subjects import Member

LEAST_CLUSTERS = 10
#: The share of a squared error that Monte Carlo noise may have before it is taken out.
_MOST_NOISE = 0.5
_PROBING_DRAWS, _PROBING_STEP = 40, 1e-3


def wants_robust(robust: bool | None, clusters: Clusters | None) -> bool:
    is_robust = flag(robust, "robust", "True, False or None will do. Labels go in clusters=.")
    if clusters is not None and robust is not None and not is_robust:
        raise ValueError("clusters gives robust errors, but robust=False. Leave one of them out.")
    return is_robust or clusters is not None


class Errors(NamedTuple):
    """Each has an entry for each quantity."""

    #: The posterior's, and the sandwich's.
    variance: Array
    robust_variance: Array
    noise: Array
    df: Array
    #: How many clusters report it, and how many of one size and weight these are worth.
    n_reporting: Array
    n_equal: Array

    def widening(self, tail: float) -> Array:
        """How many times wider than the posterior's the interval must be."""
        ratio = np.sqrt(self.robust_variance / np.where(self.variance > 0, self.variance, np.inf))
        return np.maximum(1.0, ratio * stats.t.isf(tail, self.df) / stats.norm.isf(tail))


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
    evidence: Evidence, member: Member, quantities: Quantities, values: Array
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


def _why_few(errors: Errors, worst: int, evidence: Evidence) -> str:
    n_clusters = evidence.scores.shape[1]
    n_reporting, n_equal = round(errors.n_reporting[worst]), errors.n_equal[worst]
    reasons = []
    if n_clusters < LEAST_CLUSTERS:
        reasons.append(f"there are {n_clusters} in all")
    if n_reporting < n_clusters:
        verb = "report it" if evidence.word == "studies" else "have its values"
        reasons.append(f"only {n_reporting} of the {n_clusters} {verb}")
    if n_equal < n_reporting - 0.5:
        reasons.append(
            f"the {n_reporting} are worth {n_equal:.1f} of equal weight, since a large cluster or "
            "an unusual value of a moderator gives one of them much of the say"
        )
    return ", and ".join(reasons)


def warn_if_doubtful(
    found: list[Errors], names: list[str], evidence: Evidence, places: Sequence[str] = ("",)
) -> None:
    """For the errors of each member of a batch, with the names of its quantities and its place."""
    errors = Errors(*map(np.concatenate, zip(*found, strict=True)))
    varies = errors.variance > 0

    def named(flags: Array) -> str:
        rows = np.asarray((flags & varies).reshape(-1, len(names)).any(axis=0))
        return listing(
            [f"({name})" for name, is_named in zip(names, rows, strict=True) if is_named]
        )

    if few := named(errors.n_equal < LEAST_CLUSTERS - 0.5):
        worst = int(np.argmin(np.where(varies, errors.n_equal, np.inf)))
        member, pair = divmod(worst, len(names))
        warn(
            f"The robust errors of {few} rest on fewer than {LEAST_CLUSTERS} independent "
            f"{evidence.word} or clusters. For ({names[pair]})"
            f"{places[member % len(places)]}, {_why_few(errors, worst, evidence)}. Intervals and "
            "tests allow for that, but the errors may still be much too large or too small. "
            "Report them as approximate, and do not rely on a result that is barely significant.",
            AccuracyWarning,
        )
    largest = np.maximum(errors.variance, errors.robust_variance)
    if noisy := named(errors.noise > _MOST_NOISE * largest):
        warn(
            f"The robust errors of {noisy} have a large Monte Carlo error. Sample more draws.",
            AccuracyWarning,
        )
    elif not evidence.is_verified and (errors.robust_variance < errors.noise)[varies].all():
        warn(
            "The robust errors are the posterior's, since the log-likelihood of idata does not "
            "move with these draws. If the draws were reordered without it, compute it again with "
            "pm.compute_log_likelihood. Otherwise the data say little about this matrix.",
            AccuracyWarning,
        )
