"""Fit one QA Gaussian to a sample of correlation matrices."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array, MatrixLike, n_pairs
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.mean import frechet_descent, read_sample, warn_unless_converged
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION
from pymc_qacorr.inputs.numbers import flag, one_of
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.density import logpdf
from pymc_qacorr.laws.fitting.objective import METHODS, maximize
from pymc_qacorr.laws.normalizer.estimate import LogNormalizer, log_normalizer
from pymc_qacorr.progress import progress

# Up to this pσ², the fit's common nodes give σ to better than 1%.
_LARGEST_DISPERSION = 20.0
TOO_DISPERSED = (
    "matrices are spread so widely that the fitted law would be singular in float64. Drop nearly "
    "redundant variables, or fit groups of the matrices apart."
)


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. Matrices are DataFrames if the sample had labels."""

    center: Any
    sigma: float
    #: Large-sample standard error of each correlation of the center.
    center_stderr: Any
    sigma_stderr: float
    method: str
    converged: bool
    n_iterations: int
    #: Length of the center's score equation residual, in units of distance.
    gradient_norm: float
    #: The sample's mean ρ² from the center; the exact MLE equates it with the law's.
    mean_squared_distance: float
    _matrices: Array = field(repr=False)

    @cached_property
    def normalizer(self) -> LogNormalizer:
        """Integration diagnostics at the estimate, from nodes that the fit did not use."""
        return log_normalizer(self.center, self.sigma)

    @cached_property
    def log_likelihood(self) -> float:
        """The sum of `logpdf` over the sample: exact, whichever method made the estimate."""
        return float(logpdf(self._matrices, np.asarray(self.center), self.sigma).sum())


def read_fit_sample(matrices: MatrixLike) -> Matrices:
    sample = read_sample(matrices, LARGEST_DISTRIBUTION)
    if len(sample.values) < 2:
        raise ValueError(
            "matrices holds only one matrix, and a spread needs at least two. Use it as a center, "
            "and choose sigma with qa.sigma_from_sample_size."
        )
    if np.ptp(sample.values, axis=0).max() < ROUNDING_TOLERANCE:
        raise ValueError(
            "matrices are all identical, so sigma would be zero. Pass matrices that differ, or use "
            "one as a center and choose sigma with qa.sigma_from_sample_size."
        )
    return sample


def fit(matrices: MatrixLike, method: str = "mle", *, progressbar: bool = True) -> Fit:
    """Estimate the center and σ of a sample of correlation matrices.

    Parameters
    ----------
    matrices : array_like, DataArray, or list or dict of DataFrame
        A stack of correlation matrices, of shape ``(n, p, p)``. The draws of a posterior, such as
        ``idata.posterior["corr"]``, give the center and sigma for the next analysis.
    method : {"mle", "frechet", "laplace"}, default "mle"
        ``"mle"`` maximizes the exact likelihood. ``"frechet"`` takes the Fréchet mean and the root
        mean squared distance per coordinate, which overstates a large σ. ``"laplace"`` maximizes
        the likelihood with the curvature-corrected normalizer.
    progressbar : bool, default True
        Show progress if the fit takes more than a moment.

    Returns
    -------
    Fit
        `center` and `sigma`, with the large-sample `center_stderr` and `sigma_stderr`; the exact
        `log_likelihood`; and the diagnostics `converged`, `n_iterations`, `gradient_norm`,
        `mean_squared_distance` and `normalizer`.

    See Also
    --------
    pooling_model : For matrices with sampling error or gaps.

    Examples
    --------
    >>> found = qa.fit(qa.rvs([[1, 0.6], [0.6, 1]], sigma=0.3, size=500, rng=1))
    >>> print(f"{found.center[0, 1]:.1f} {found.sigma:.1f}")
    0.6 0.3
    """
    one_of(method, "method", METHODS)
    sample = read_fit_sample(matrices)
    n, p = len(sample.values), sample.p
    weights = np.full(n, 1 / n)
    with progress("Fitting", flag(progressbar, "progressbar")) as advance:
        start = frechet_descent(sample.factor, weights)
        estimate = maximize(sample.factor, weights, start.factor, method, on_step=advance)
    if estimate is None:
        raise ValueError(TOO_DISPERSED)
    descent, profile, spread = estimate
    warn_unless_converged(descent)
    if method == "mle" and p > 2 and p * profile.sigma**2 > _LARGEST_DISPERSION:
        warnings.warn(
            f"At p={p} and sigma={profile.sigma:.2g} the fit's integration nodes are too few. "
            "Compare the result's mean_squared_distance with normalizer.mean_squared_distance.",
            AccuracyWarning,
            stacklevel=2,
        )
    center = correlation(descent.factor)
    # The information is Cov(log_map)/σ⁴, taken as isotropic; a unit step moves r by (1-r²)/√2.
    per_coordinate = profile.sigma**2 / np.sqrt(n * spread / n_pairs(p))
    return Fit(
        center=sample.with_labels(center),
        sigma=float(profile.sigma),
        center_stderr=sample.with_labels((1 - center**2) * per_coordinate / np.sqrt(2)),
        sigma_stderr=float(profile.sigma**3 / np.sqrt(n * profile.variance)),
        method=method,
        converged=descent.converged,
        n_iterations=start.n_steps + descent.n_steps,
        gradient_norm=descent.gradient_norm,
        mean_squared_distance=spread,
        _matrices=sample.values,
    )
