"""Judge each observed matrix against the fit without it.

A fit bends to absorb an outlier, mostly by a smaller nu. The draws give the fit without matrix k
all the same: it is the posterior, weighted by one over that matrix's likelihood.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_qacorr.arrays import Array
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.compat.traces import smoothed_weights
from pymc_qacorr.distributions.study_checks import NEARLY_SINGULAR_ADVICE, nearly_singular
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.fitted import Fitted
from pymc_qacorr.inputs.reported import is_measured
from pymc_qacorr.laws.studies.pointwise import log_likelihoods

#: Under the model, the mean of all flips' likelihood ratios is 1. By Markov's inequality it passes
#: this at most once in 20 data sets, and in practice far less often.
_LEAST_MEAN_RATIO = 20.0
_MOST_FLIPPED = 3
_LARGEST_PARETO_K = 0.7
#: What a law of true matrices lacks. For the Gaussian, normal tails are close enough to weigh by.
_AS_STUDIES = {"n": 1e12, "strength_sd": 0.0, "nu": np.inf, "pair_scales": np.ones((1, 1))}


def as_studies(parameters: dict[str, Array]) -> dict[str, Array]:
    """The parameters of `SampleCorrelations` with the same law."""
    return {name: np.asarray(x)[None, None] for name, x in _AS_STUDIES.items()} | parameters


def weights_without(log_likelihood: Array) -> tuple[Array, Array]:
    """For each matrix the draws' Pareto-smoothed weights, and their Pareto k."""
    weights, k = np.ones(log_likelihood.shape), np.zeros(log_likelihood.shape[1])
    for i, own in enumerate(np.nan_to_num(log_likelihood.T, nan=-1e300, neginf=-1e300)):
        distinct, index, counts = np.unique(own, return_inverse=True, return_counts=True)
        if len(distinct) > 1:  # A repeated draw would look like a flat tail.
            smoothed, k[i] = smoothed_weights(distinct)
            weights[:, i] = (smoothed / counts)[index]
    return weights, k


def roughness(fit: Fitted, k: Array) -> Iterator[str | Unanswerable]:
    """How well the weights stand for the fits without each matrix, and where they do not."""
    yield (
        f"on leaving out one matrix, the largest Pareto k is {k.max():.2f}; "
        f"up to {_LARGEST_PARETO_K} is reliable"
    )
    if (is_rough := k > _LARGEST_PARETO_K).any():
        yield Unanswerable(
            f"A reliable test for outliers{fit.naming(is_rough)} of {fit.name!r}. Such a matrix "
            "has so much weight in the fit that the test cannot tell whether it is an outlier. "
            "That alone is no reason to drop it. Fit once without it, and report both results if "
            "they differ."
        )


def _suspects(study: Array, center: Array) -> list[int]:
    """Variables whose flips, one after another, each bring the study nearest to the center."""
    agreements = np.nan_to_num(study * center) * (1 - np.eye(len(study)))
    signs, found = np.ones(len(study)), []
    for _ in range(min(_MOST_FLIPPED, is_measured(study).sum() // 2)):
        by_variable = signs * (agreements @ signs)
        if by_variable.min() >= 0:
            break
        found.append(int(by_variable.argmin()))
        signs[found[-1]] *= -1
    return found


class Flip(NamedTuple):
    """The position of a matrix, and the variables whose signs it seems to have reversed."""

    study: int
    variables: list[int]
    #: How much more probable it would be with those flipped, given the other matrices.
    log_ratio: float

    def applied(self, matrix: Array) -> Array:
        signs = np.where(np.isin(range(matrix.shape[-1]), self.variables), -1.0, 1.0)
        return matrix * np.outer(signs, signs)


def flips(studies: Array, parameters: dict[str, Array], log_likelihood: Array) -> Iterator[Flip]:
    """For each matrix the best flip, if chance cannot account for it."""
    for k, study in enumerate(studies):
        own = {name: x[:, [min(k, x.shape[1] - 1)]] for name, x in parameters.items()}
        suspects = _suspects(study, own["center"].mean(axis=(0, 1)))
        best, most = None, math.log(_LEAST_MEAN_RATIO)
        for count in range(1, len(suspects) + 1):
            flip = Flip(k, sorted(suspects[:count]), math.nan)
            gains = log_likelihoods(flip.applied(study)[None], own)[:, 0] - log_likelihood[:, k]
            log_ratio = float(logsumexp(gains)) - math.log(len(gains))
            n_rivals = len(studies) * float(is_measured(study).sum()) ** count
            if (evidence := log_ratio - math.log(n_rivals)) > most:
                best, most = flip._replace(log_ratio=log_ratio), evidence
        if best is not None:
            yield best


def reversal(fit: Fitted, flip: Flip, explains_all: bool) -> Finding:
    measured = np.flatnonzero(is_measured(fit.matrices[0, flip.study]))
    names = " and ".join(repr(fit.labels[i]) for i in flip.variables)
    if len(measured) == 2:
        names = " or ".join(repr(fit.labels[i]) for i in measured)
    subject = f"The data{fit.naming(np.arange(len(fit.keys)) == flip.study)}"
    if not explains_all:
        subject += " lie farther from the center than the model allows, and in part"
    message = (
        f"{subject} look reverse-scored in {names}: given the other matrices, they would be "
        f"10^{flip.log_ratio / math.log(10):.0f} times as probable with those signs flipped."
    )
    advice = "Check the coding in the source. If it is reversed, flip the signs and fit again."
    return Finding("outliers", fit.name, message, advice)


def nearly_singular_studies(fit: Fitted) -> Iterator[Finding]:
    if (flags := nearly_singular(fit.matrices[0], fit.parameters["n"][0])).any():
        message = (
            f"The data{fit.naming(flags)} are nearly singular where the other studies are not, so "
            "they count as very far from the center, and can inflate sigma."
        )
        yield Finding("outliers", fit.name, message, NEARLY_SINGULAR_ADVICE)
