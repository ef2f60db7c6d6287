"""Whether observed matrices scatter as their law says: posterior predictive checks.

Each statistic is taken of the data and of a replicate with the same sizes and gaps, at the same
posterior draw. Residuals are on Fisher's z, which serves incomplete and indefinite matrices too.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from pymc_qacorr.arrays import Array
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.checks.outliers import (
    as_studies,
    flips,
    nearly_singular_studies,
    reversal,
    roughness,
    weights_without,
)
from pymc_qacorr.exceptions import AccuracyWarning, Unanswerable
from pymc_qacorr.fits.fitted import Fitted
from pymc_qacorr.geometry.tangent import entries_to_coordinates
from pymc_qacorr.inputs.labels import listing, pair_names
from pymc_qacorr.laws.studies.pointwise import log_likelihoods
from pymc_qacorr.ops.random import StudiesRV

#: Six tests at this level leave a sound model alone at least 94% of the time.
_LEVEL = 0.01
#: The scatter of fewer matrices says nothing.
_LEAST_MATRICES = 5
#: So many standard errors in this share of the draws are no chance, even for five matrices.
_STUCK_OFFSET, _STUCK_SHARE = 7.0, 0.2
_MOST_REPLICATES, _LEAST_REPLICATES, _ENTRIES_REPLICATED = 400, 100, 2_000_000


class _Residuals(NamedTuple):
    """Each leads with (draw, matrix)."""

    #: The squared length in the metric, per reported pair.
    size: Array
    #: How much larger all correlations are than the center's, as a share.
    strength: Array
    #: With a further axis for the pairs, and NaN at the gaps.
    pairs: Array


def _residuals(matrices: Array, centers: Array, factors: Array) -> _Residuals:
    is_known, upper = (
        ~np.isnan(matrices) & ~np.eye(centers.shape[-1], dtype=bool),
        np.triu_indices(centers.shape[-1], 1),
    )
    c, r = np.where(is_known, centers, 0.0), np.where(is_known, matrices, 0.0)
    z, counts = np.arctanh(r) - np.arctanh(c), is_known.sum(axis=(-2, -1)) / 2
    size = np.sum(entries_to_coordinates(factors, (1 - c**2) * z) ** 2, axis=-1) / counts
    strength = np.sum(z * np.arctanh(c), axis=(-2, -1)) / (
        np.sum(np.arctanh(c) ** 2, axis=(-2, -1)) + 1e-12
    )
    return _Residuals(size + 1e-300, strength, np.where(is_known, z, np.nan)[(..., *upper)])


def _is_extreme(seen: Array, replicated: Array) -> bool:
    """Whether a statistic is larger than the model makes it, draw by draw."""
    return bool(np.mean(replicated >= seen) < _LEVEL)


def _standing_out(seen: Array, replicated: Array, weights: Array | None = None) -> Array:
    """Which of several statistics, on the last axis, pass the largest that the model makes.

    Each may have `weights` of its own for the draws.
    """
    mean, sd = replicated.mean(axis=0), replicated.std(axis=0) + 1e-12
    largest = ((replicated - mean) / sd).max(axis=-1, keepdims=True)
    return np.average(largest >= (seen - mean) / sd, axis=0, weights=weights) < _LEVEL


def _advice(fit: Fitted, parameter: str, way: str) -> str:
    if parameter in fit.learned:
        return f"Let the prior of {parameter} reach {way} values."
    if fit.law.nu is None and parameter != "sigma":
        return (
            f"Use qa.QACorrStudentT with a learned {parameter}; for matrices that were estimated "
            "from samples, qa.SampleCorrelations or qa.pooling_model."
        )
    return f"Give {parameter} a prior, or a {way} value."


def _scatter(fit: Fitted, seen: _Residuals, replicated: _Residuals) -> Iterator[Finding]:
    both, typical = (seen, replicated), np.exp(np.log(replicated.size).mean(axis=0))
    logs = [np.log(x.size / typical) for x in both]
    if fit.law.nu is not None and _is_extreme(*(x.mean(axis=1) for x in logs)):
        ratio = np.exp(0.5 * logs[0].mean())
        message = f"The matrices lie {ratio:.2g} times as far from the center as the model says."
        yield Finding("misfit", fit.name, message, _advice(fit, "sigma", "larger"))
    offsets = np.abs(seen.strength.mean(axis=1)) / (scipy.stats.sem(seen.strength, axis=1) + 1e-12)
    if "center" in fit.learned and np.mean(offsets > _STUCK_OFFSET) > _STUCK_SHARE:
        message = "In many draws all the matrices are stronger, or all weaker, than their center."
        advice = (
            "A chain may be stuck: compare the chains, and give the center an initval near the "
            "data. Otherwise widen its prior."
        )
        yield Finding("misfit", fit.name, message, advice)
    usual = np.mean(replicated.strength**2 / replicated.size, axis=0) + 1e-300
    shares = [np.mean(x.strength**2 / x.size / usual, axis=1) for x in both]
    if len(fit.labels) > 2 and _is_extreme(*shares):
        message = (
            "All correlations rise and fall together from matrix to matrix, by "
            f"{np.sqrt(shares[0].mean()):.2g} times what the model allows, so intervals for their "
            "overall strength are too narrow."
        )
        yield Finding("misfit", fit.name, message, _advice(fit, "strength_sd", "larger"))
    if _is_extreme(*(x.var(axis=1) for x in logs)):
        message = (
            "Some matrices are much nearer to the center and others much farther than the model "
            "allows: its tails are too light, or the matrices differ in their sample sizes."
        )
        yield Finding("misfit", fit.name, message, _advice(fit, "nu", "smaller"))
    is_common = np.sum(~np.isnan(seen.pairs[0]), axis=0) >= _LEAST_MATRICES
    if len(fit.labels) > 2 and is_common.any():
        spreads = [
            np.log(np.nanmean(x.pairs[..., is_common] ** 2 / x.size[..., None], axis=1))
            for x in both
        ]
        unevenness = [x - np.median(x, axis=-1, keepdims=True) for x in spreads]
        wide = _standing_out(*unevenness)
        if wide.any() or _is_extreme(*(x.var(axis=-1) for x in unevenness)):
            wide[unevenness[0].mean(axis=0).argmax()] |= not wide.any()
            names = [f"({name})" for name in np.array(pair_names(fit.labels))[is_common][wide]]
            message = f"The matrices differ more in {listing(names)} than in the other pairs."
            advice = "Check those entries."
            if "pair_scales" not in fit.learned:
                advice += (
                    " For better predictions, leave pair_scales out of qa.pooling_model, or pass "
                    "a matrix of them to qa.SampleCorrelations."
                )
            yield Finding("misfit", fit.name, message, advice)


def misfits(fit: Fitted) -> Iterator[Finding | str | Unanswerable]:
    count = np.clip(
        _ENTRIES_REPLICATED // fit.matrices[0].size, _LEAST_REPLICATES, _MOST_REPLICATES
    )
    chosen = np.linspace(0, len(fit.matrices) - 1, count).astype(int)
    parameters = {name: x[chosen] for name, x in fit.parameters.items()}
    if isinstance(fit.op, StudiesRV):
        parameters["gaps"] = fit.matrices[chosen]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        drawn = fit.op.rng_fn(np.random.default_rng(0), *parameters.values(), None)
    drawn = drawn @ drawn.swapaxes(-1, -2) if fit.op.is_factor else drawn
    centers = parameters["center"], fit.centers[chosen]
    seen, replicated = (_residuals(x, *centers) for x in (fit.matrices[chosen], drawn))
    if seen.size.shape[1] >= _LEAST_MATRICES:
        yield from _scatter(fit, seen, replicated)
    else:
        yield f"the scatter needs {_LEAST_MATRICES} matrices, so only single ones were judged"
    if isinstance(fit.op, StudiesRV):
        yield from nearly_singular_studies(fit)
    log_likelihood = log_likelihoods(fit.matrices[0], parameters := as_studies(parameters))
    sizes = np.log(seen.size), np.log(replicated.size)
    weights, pareto_k = weights_without(log_likelihood)
    yield from roughness(fit, pareto_k)
    far = _standing_out(*sizes, weights)
    for flip in flips(fit.matrices[0], parameters, log_likelihood):
        k, far[flip.study] = flip.study, False
        mended = _residuals(flip.applied(fit.matrices[0, k]), *(x[:, k] for x in centers))
        yield reversal(fit, flip, not _is_extreme(mended.size, replicated.size[:, k]))
    if far.any():
        yield Finding(
            "outliers",
            fit.name,
            f"The data{fit.naming(far)} lie farther from the center than the model allows.",
            f"Check the entries, the signs and the sample size. {_advice(fit, 'nu', 'smaller')}",
        )
