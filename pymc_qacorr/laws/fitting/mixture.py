"""Mixtures of QA Gaussians, by EM with restarts."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from pymc_qacorr.arrays import Array, MatrixLike, Seed, n_pairs
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.mean import frechet_descent
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.inputs.matrices import correlations, paired
from pymc_qacorr.inputs.numbers import flag, one_of, whole_number
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.density import log_entry_volume
from pymc_qacorr.laws.fitting.objective import METHODS, maximize
from pymc_qacorr.laws.fitting.single import TOO_DISPERSED, read_fit_sample
from pymc_qacorr.laws.normalizer.estimate import default_log_normalizers
from pymc_qacorr.progress import progress

# A component with fewer matrices than this can shrink onto one, where the likelihood is infinite.
_LEAST_COUNT = 1.5
_TOLERANCE = 1e-7


class _Components(NamedTuple):
    weights: Array
    factors: Array
    sigmas: Array
    log_normalizers: Array

    def log_joint(self, factors: Array) -> Array:
        """Log of weight times density on the Riemannian volume, components on the last axis."""
        squares = squared_distances(factors[..., None, :, :], self.factors)
        return np.log(self.weights) - squares / (2 * self.sigmas**2) - self.log_normalizers


class _Run(NamedTuple):
    components: _Components
    responsibilities: Array
    mean_log_density: float
    n_iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The result of `fit_mixture`, with components in order of decreasing weight."""

    weights: Array
    #: ``(n_components, p, p)``; a DataArray if the sample had labels.
    centers: Any
    sigmas: Array
    #: ``(n, n_components)``; a DataFrame if the sample's matrices had keys.
    responsibilities: Any
    #: On the off-diagonal entries, with the normalizer that `method` names.
    log_likelihood: float
    bic: float
    method: str
    converged: bool
    n_iterations: int
    #: Components that shrank onto a single matrix and were removed.
    n_collapsed: int
    _components: _Components = field(repr=False)
    _labels: Labels | None = field(repr=False)

    def _log_joint(self, matrices: MatrixLike) -> Array:
        centers = Matrices(np.asarray(self.centers)[0], "the fitted centers", self._labels)
        factors = paired(centers, correlations(matrices, "matrices"))[1].factor
        return self._components.log_joint(factors) + log_entry_volume(factors)[..., None]

    def logpdf(self, matrices: MatrixLike) -> Array:
        """Log density of new matrices on their off-diagonal entries, one value each."""
        return logsumexp(self._log_joint(matrices), axis=-1)

    def predict_proba(self, matrices: MatrixLike) -> Array:
        """Each component's probability for new matrices."""
        return softmax(self._log_joint(matrices), axis=-1)


def _seeded(factors: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Centers and hard assignments by k-means++ seeding in the quotient-affine distance."""
    squares = [squared_distances(factors, factors[rng.integers(len(factors))])]
    while len(squares) < count and (nearest := np.min(squares, axis=0)).max() > 1e-14:
        chosen = rng.choice(len(factors), p=nearest / nearest.sum())
        squares.append(squared_distances(factors, factors[chosen]))
    members = np.eye(len(squares))[np.argmin(squares, axis=0)]
    centers = [frechet_descent(factors[m > 0], m[m > 0] / m.sum()).factor for m in members.T]
    return np.array(centers), members


def _maximized(factors: Array, centers: Array, shares: Array, method: str) -> _Components | None:
    """One M step, without the components that have collapsed."""
    rows = []
    for center, share in zip(centers, shares.T, strict=True):
        if (count := share.sum()) >= _LEAST_COUNT:
            estimate = maximize(factors, share / count, center, method, most_steps=1)
            if estimate is not None:
                descent, profile, _ = estimate
                rows.append((count, descent.factor, profile.sigma, profile.log_normalizer))
    if not rows:
        return None
    counts, *others = map(np.array, zip(*rows, strict=True))
    return _Components(counts / counts.sum(), *others)


def _em(
    factors: Array, centers: Array, shares: Array, method: str, most: int, tick: Callable[[], None]
) -> _Run | None:
    run = None
    for iteration in range(1, most + 1):
        tick()
        components = _maximized(factors, centers, shares, method)
        if components is None:
            return None
        log_joint = components.log_joint(factors)
        score = float(logsumexp(log_joint, axis=1).mean())
        settled = run is not None and abs(score - run.mean_log_density) < _TOLERANCE
        centers, shares = components.factors, softmax(log_joint, axis=1)
        run = _Run(
            components=components,
            responsibilities=shares,
            mean_log_density=score,
            n_iterations=iteration,
            converged=settled,
        )
        if settled:
            break
    return run


def _warn_about(run: _Run, n_collapsed: int) -> None:
    if n_collapsed:
        warnings.warn(
            f"{n_collapsed} component(s) collapsed onto a single matrix and were removed, leaving "
            f"{len(run.components.weights)}. Ask for fewer components.",
            AccuracyWarning,
            stacklevel=3,
        )
    if not run.converged:
        warnings.warn(
            f"EM did not converge in {run.n_iterations} iterations. Raise max_iterations, or ask "
            "for fewer components.",
            AccuracyWarning,
            stacklevel=3,
        )


def fit_mixture(
    matrices: MatrixLike,
    n_components: int,
    rng: Seed = None,
    *,
    method: str = "mle",
    n_restarts: int = 8,
    max_iterations: int = 500,
    progressbar: bool = True,
) -> MixtureFit:
    """Fit a mixture of QA Gaussians.

    Parameters
    ----------
    matrices : array_like, DataArray, or list or dict of DataFrame
        A stack of correlation matrices, of shape ``(n, p, p)``.
    n_components : int
        The number of components. One that shrinks onto a single matrix is removed, with a warning.
    rng : int, Generator or SeedSequence, optional
        The seed of the random starts.
    method : {"mle", "frechet", "laplace"}, default "mle"
        ``"mle"`` gives each component its exact normalizer. ``"frechet"`` is the paper's
        approximation, whose density does not integrate exactly to one; ``"laplace"`` corrects it
        for curvature.
    n_restarts : int, default 8
        Random starts. They are compared under the cheap Fréchet approximation, and the best one
        that kept the most components is refined with `method`.
    max_iterations : int, default 500
        The most EM steps of a run.
    progressbar : bool, default True
        Show progress if the fit takes more than a moment.

    Returns
    -------
    MixtureFit
        `weights`, `centers`, `sigmas` and `responsibilities`; `log_likelihood` and `bic`;
        `converged`, `n_iterations` and `n_collapsed`; and the methods `logpdf` and `predict_proba`
        for new matrices.

    Examples
    --------
    >>> calm = qa.rvs(np.eye(2), 0.1, size=60, rng=1)
    >>> stressed = qa.rvs([[1, 0.8], [0.8, 1]], 0.1, size=20, rng=2)
    >>> mixture = qa.fit_mixture(np.concatenate([calm, stressed]), n_components=2, rng=1)
    >>> np.sort(mixture.weights).round(2)
    array([0.25, 0.75])
    """
    one_of(method, "method", METHODS)
    sample = read_fit_sample(matrices)
    factors, n = sample.factor, len(sample.values)
    if whole_number(n_components, "n_components") > n // 2:
        raise ValueError(
            f"n_components={n_components} needs at least {2 * n_components} matrices, two each, "
            f"but there are {n}. Ask for fewer components."
        )
    generator, most = np.random.default_rng(rng), whole_number(max_iterations, "max_iterations")
    with progress("Fitting the mixture", flag(progressbar, "progressbar")) as tick:
        counts = [n_components] * whole_number(n_restarts, "n_restarts") + [1]
        starts = (
            _em(factors, *_seeded(factors, k, generator), "frechet", most, tick) for k in counts
        )
        runs = sorted(
            filter(None, starts), key=lambda r: (len(r.components.weights), r.mean_log_density)
        )
        refined = (
            _em(factors, r.components.factors, r.responsibilities, method, most, tick)
            for r in reversed(runs)
        )
        run = next(filter(None, refined), None)
    if run is None:
        raise ValueError(TOO_DISPERSED)
    order = np.argsort(-run.components.weights)
    components = _Components(*(column[order] for column in run.components))
    if method == "mle":
        exact = default_log_normalizers(components.factors, components.sigmas)[0]
        components = components._replace(log_normalizers=exact)
    _warn_about(run, n_components - len(order))
    log_joint = components.log_joint(factors)
    log_likelihood = float(np.sum(logsumexp(log_joint, axis=1) + log_entry_volume(factors)))
    shares = softmax(log_joint, axis=1)
    return MixtureFit(
        weights=components.weights,
        centers=replace(sample, batch_keys=()).with_labels(correlation(components.factors)),
        sigmas=components.sigmas,
        responsibilities=shares if sample.keys is None else pd.DataFrame(shares, list(sample.keys)),
        log_likelihood=log_likelihood,
        bic=float((len(order) * (n_pairs(sample.p) + 2) - 1) * np.log(n) - 2 * log_likelihood),
        method=method,
        converged=run.converged,
        n_iterations=run.n_iterations,
        n_collapsed=n_components - len(order),
        _components=components,
        _labels=sample.labels,
    )
