"""Warnings of robust errors that rest on few clusters, or on few draws."""

from collections.abc import Sequence

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.reports.evidence import Evidence
from pymc_qacorr.reports.sandwich import Errors
from pymc_qacorr.reports.term_evidence import LEAST_CLUSTERS, TermEvidence

#: The share of a squared error that Monte Carlo noise may have before it is taken out.
_MOST_NOISE = 0.5


def _why_few(errors: Errors, worst: int, evidence: Evidence) -> str:
    n_clusters = evidence.n_clusters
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
    found: list[Errors], names: list[str], evidence: Evidence, places: Sequence[str] = ()
) -> None:
    """For the errors of each member of a batch, with the names of its quantities and its place."""
    errors = Errors(*map(np.concatenate, zip(*found, strict=True)))
    varies = errors.variance > 0

    def named(flags: Array) -> str:
        rows = np.asarray((flags & varies).reshape(-1, len(names)).any(axis=0))
        return listing(
            [f"({name})" for name, is_named in zip(names, rows, strict=True) if is_named]
        )

    if evidence.warns_of_few and (few := named(errors.n_equal < LEAST_CLUSTERS - 0.5)):
        worst = int(np.argmin(np.where(varies, errors.n_equal, np.inf)))
        member, pair = divmod(worst, len(names))
        place = places[member % len(places)] if places else ""
        warn(
            f"The robust errors of {few} rest on fewer than {LEAST_CLUSTERS} independent "
            f"{evidence.word} or clusters. For ({names[pair]}){place}, "
            f"{_why_few(errors, worst, evidence)}. Intervals and tests allow for that, but the "
            "errors may still be much too large or too small. Report them as approximate, and do "
            "not rely on a result that is barely significant.",
            AccuracyWarning,
        )
    if not isinstance(evidence, TermEvidence):
        return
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
