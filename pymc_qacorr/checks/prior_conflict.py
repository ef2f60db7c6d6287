"""Whether the data disagree with a prior."""

from collections.abc import Iterator

import numpy as np
import scipy
import xarray as xr

from pymc_qacorr.arrays import Array, pairs_of
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.compat import traces
from pymc_qacorr.fits.fitted import Fitted
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.tangent import log_coordinates
from pymc_qacorr.inputs.labels import pair_names
from pymc_qacorr.inputs.numbers import largest_sigma
from pymc_qacorr.laws.density import pull_of
from pymc_qacorr.laws.normalizer.spherical import matched_width
from pymc_qacorr.laws.parameters import distinct_laws
from pymc_qacorr.laws.student import root_times

_LEVEL = 0.05
_ADVICE = (
    "Check the center's values and the order of its variables. Otherwise raise sigma, or give it a "
    "prior, and compare with LKJ using qa.compare_priors."
)
_ADVICE_FOR_LEARNED_CENTER = (
    "The center's structure or prior does not suit this matrix. Give sigma a wider prior, or try "
    "another center, such as an AdaptiveCorr without structure=. qa.compare_priors compares them "
    "with LKJ."
)
_ADVICE_FOR_GROUPS = (
    "The center here is the population's matrix, and such a group may be pulled too far toward it. "
    'Compare its correlations with those under pooling="none".'
)
_PRIOR_DRAWS = 300


def _conflict_p_value(z: Array, prior_variance: float, slack: float, nu: float = np.inf) -> float:
    """How often the prior itself would put the posterior mean this far out.

    Under the prior, the posterior mean varies by the variance that the data took away. That also
    exposes a prior so tight that the posterior hardly moved.
    """
    n, d = z.shape
    spreads: Array = np.zeros(d)
    noise = 0.0
    if n > 10:
        spreads = np.linalg.eigvalsh(np.atleast_2d(np.cov(z.T))) if n > 10 * d else z.var(axis=0)
        draws = xr.DataArray(z[None, :, :20], dims=("chain", "draw", "coordinate"))
        ess = min(n, np.nanmean(traces.diagnostic("ess", draws, method="mean")))
        noise = spreads.mean() * (1 / ess + 2 * np.sqrt(2 / (ess * d)))
    variances = np.maximum(prior_variance - spreads, 0) + noise + slack * prior_variance
    scale = variances @ variances / variances.sum()  # Satterthwaite's chi-square.
    ratio = np.sum(z.mean(axis=0) ** 2) / variances.sum()
    return float(scipy.stats.f.sf(ratio, variances.sum() / scale, min(nu, 1e9)))


def _largest_move(fit: Fitted, position: int) -> str:
    """The pair of one matrix whose Fisher z lies farthest from the center's."""
    estimate = pairs_of(fit.matrices[:, position]).mean(axis=0)
    center = pairs_of(correlation(fit.centers[:, position])).mean(axis=0)
    pair = int(np.argmax(np.abs(np.arctanh(estimate) - np.arctanh(center))))
    name = pair_names(fit.labels)[pair]
    return (
        f"({name}) from the center's {center[pair]:.2f} to a posterior mean of {estimate[pair]:.2f}"
    )


def _finding(fit: Fitted, p_values: list[float]) -> Iterator[Finding]:
    adjusted, worst = len(p_values) * np.array(p_values), int(np.argmin(p_values))
    if (conflicting := adjusted < _LEVEL).any():
        place = f" in {fit.keys[worst]}" if conflicting.sum() > 1 else ""
        message = (
            f"The data disagree with the prior{fit.naming(conflicting)}. For example{place}, "
            f"they pull {_largest_move(fit, worst)}, although the prior holds it back. If the "
            f"prior with sigma={np.median(fit.sigmas[:, worst]):.2g} were right, the whole matrix "
            f"would move that far with probability {adjusted[worst]:.1g}."
        )
        advice = _ADVICE_FOR_LEARNED_CENTER if "center" in fit.learned else _ADVICE
        yield Finding("conflict", fit.name, message, advice)


def conflicts(fit: Fitted, are_pooled_groups: bool) -> Iterator[Finding]:
    coordinates, p = log_coordinates(fit.centers, fit.factors), len(fit.labels)
    z = root_times(coordinates, fit.law, pull_of(fit.law), -1)
    typical = np.minimum(np.median(fit.sigmas, axis=0), largest_sigma(fit.centers[0]))
    if fit.law.nu is None:
        laws, index = distinct_laws(fit.centers[0], typical)
        variances = np.array(
            [(matched_width(center, sigma) / sigma) ** 2 for center, sigma in laws]
        )
        slacks = 0.02 * p * typical**2  # The prior is only nearly isotropic in these coordinates.
        options = np.c_[variances[index], slacks]
    else:
        options = np.c_[np.ones(len(typical)), 0 * typical, np.median(fit.law.nu, axis=0)]
    p_values = [_conflict_p_value(z[:, i], *row) for i, row in enumerate(options)]
    for found in _finding(fit, p_values):
        yield found._replace(advice=_ADVICE_FOR_GROUPS) if are_pooled_groups else found


def constrained_conflicts(fit: Fitted) -> Iterator[Finding]:
    """Against the restricted prior's own mean and covariance, which only draws can give."""
    constraints, rng, p_values = fit.op.constraints, np.random.default_rng(0), []
    for i in range(fit.matrices.shape[1]):
        given = (x[0, i] for x in fit.parameters.values())
        prior = constraints.coordinates(fit.op.rng_fn(rng, *given, (_PRIOR_DRAWS,)), 1e-9)
        covariance, trust = (
            np.atleast_2d(np.cov(prior.T)),
            1 / (1 + 2 * prior.shape[1] / len(prior)),
        )
        root = np.linalg.cholesky(trust * covariance + (1 - trust) * np.diag(np.diag(covariance)))
        moves = constraints.coordinates(fit.matrices[:, i], 1e-9) - prior.mean(axis=0)
        nu = np.inf if fit.law.nu is None else fit.law.nu[0, i]
        # Neither is this prior Gaussian, nor its mean known exactly.
        p_values.append(_conflict_p_value(np.linalg.solve(root, moves.T).T, 1.0, 0.2, nu))
    yield from _finding(fit, p_values)
