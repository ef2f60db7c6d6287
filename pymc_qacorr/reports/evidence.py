"""Whether a report has robust errors, and what they rest on."""

from typing import TypeAlias

from pymc_qacorr.exceptions import AccuracyWarning, Unanswerable, warn
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.inputs.numbers import flag
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.overconfidence import warn_if_too_sure, warn_of_duplicates
from pymc_qacorr.reports.row_evidence import RowEvidence, row_evidence
from pymc_qacorr.reports.term_evidence import TermEvidence, term_evidence

Evidence: TypeAlias = RowEvidence | TermEvidence


def wants_robust(robust: bool | None, clusters: Clusters | None) -> bool:
    """Whether the user has asked for robust errors in so many words."""
    is_robust = flag(robust, "robust", "True, False or None will do. Labels go in clusters=.")
    if clusters is not None and robust is not None and not is_robust:
        raise ValueError("clusters gives robust errors, but robust=False. Leave one of them out.")
    return is_robust or clusters is not None


def _gathered(
    fit: Fit, var_name: str, labels: Labels, clusters: Clusters | None, is_asked: bool
) -> Evidence | None:
    evidence: Evidence | None
    if fit.rows is None:
        evidence = term_evidence(fit, var_name, labels, clusters, is_asked)
    else:
        evidence = row_evidence(fit.rows, var_name, fit.matrices(var_name), clusters)
    if evidence is None or evidence.n_clusters > 1:
        return evidence
    if is_asked:
        raise Unanswerable(
            f"Robust errors compare {evidence.word} or clusters, but there is only one. Use "
            "robust=False."
        )
    return None


def evidence_for(
    fit: Fit, var_name: str, labels: Labels, robust: bool | None, clusters: Clusters | None
) -> Evidence | None:
    """For quantities of `var_name`, whose matrices have these labels. None leaves the posterior.

    By default the ready models have robust errors, and a user's own model has not.
    """
    is_asked = wants_robust(robust, clusters)
    if is_asked and fit.group != "posterior":
        raise ValueError(f"robust and clusters apply to the posterior, not to group={fit.group!r}.")
    if fit.group != "posterior" or not (is_asked or robust is None):
        return None
    if clusters is None:
        warn_of_duplicates(fit, var_name)
    if is_asked:
        return _gathered(fit, var_name, labels, clusters, is_asked)
    if not fit.is_ready_made(var_name):
        warn_if_too_sure(fit, var_name)
        return None
    try:
        return _gathered(fit, var_name, labels, None, is_asked)
    except Unanswerable as cause:
        warn(
            "These errors are the posterior's, and may be too small, since the robust ones cannot "
            f"be computed. {cause} To accept the posterior's, pass robust=False.",
            AccuracyWarning,
        )
        return None


def pooled_evidence(
    fit: Fit, studies: Studies, robust: bool | None, clusters: Clusters | None
) -> Evidence | None:
    """For the center that these studies, and any new one, scatter around."""
    if studies.law["center"].shape[1] == 1:
        name = studies.names.get("center") or studies.names.get("slopes", "")
        return evidence_for(fit, name, studies.shown_labels, robust, clusters)
    if wants_robust(robust, clusters):
        raise ValueError(
            "robust and clusters widen the interval of one pooled center, but the studies of "
            f"{studies.name!r} have centers of their own. Use them in qa.summary of those."
        )
    return None
