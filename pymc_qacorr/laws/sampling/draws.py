"""Draws from the law: independent ones by default, or by the paper's samplers in the chart."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike, Seed, n_pairs
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import chart_factor, chart_point, correlation
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.geometry.tangent import chart_velocity
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, broadcast_batches, correlations
from pymc_qacorr.inputs.numbers import flag, one_of, positive_scalar, warn_of_batch, whole_number
from pymc_qacorr.laws.normalizer.chart_rules import (
    DEFAULT_NODES,
    Proposal,
    choose_proposal,
    log_chart_target,
    replicates,
    tally_of,
)
from pymc_qacorr.laws.normalizer.nodes import combine
from pymc_qacorr.laws.parameters import Law, batch_of, checked_law, chosen_law
from pymc_qacorr.laws.sampling import independent
from pymc_qacorr.laws.sampling.student_draws import draw_student, reported
from pymc_qacorr.linalg.streams import seeds

METHODS = (*independent.METHODS, "metropolis", "sir", "rqmc-sir", "laplace")
# Several proposals at a time cost little more than one call from Python.
_LOOKAHEAD = 6


@dataclass(frozen=True)
class SamplerDiagnostics:
    """How `rvs` drew. A field that does not apply to the method is None."""

    method: str
    #: Whether the draws follow the law exactly and independently.
    exact: bool
    acceptance_rate: float | None = None
    #: Of the importance weights, or of the chain's squared distances.
    ess: float | None = None
    log_normalizer: float | None = None
    log_normalizer_stderr: float | None = None


def draw_factors(law: Law, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Independent draws of either law."""
    if law.nu is None:
        return independent.independent_factors(law.center, law.sigma, shape, rng)
    return reported(draw_student(law.center, law.sigma, law.strength_sd, law.nu, seeds(rng, shape)))


def _batch_means_ess(values: Array) -> float:
    size = math.isqrt(len(values))
    if size < 4 or not values.var():
        return 1.0
    means = values[: size * size].reshape(size, size).mean(axis=1)
    return float(min(len(values), size * values.var() / means.var(ddof=1)))


def _metropolis(
    center: Array,
    sigma: float,
    n: int,
    burn_in: int,
    thin: int,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, SamplerDiagnostics]:
    """Algorithm 4, with proposal covariance (step σ)² G⁻¹."""
    x, total = chart_point(center), burn_in + n * thin
    log_target, factor, _ = log_chart_target(x, center, sigma)
    kept, done, accepted = np.empty((n, *center.shape)), 0, 0
    while done < total:
        # Proposals after the first accepted one are thrown away, so this is the plain chain.
        count = min(_LOOKAHEAD, total - done)
        trials = x + chart_velocity(center, step * sigma * rng.standard_normal((count, len(x))))
        log_targets, factors, _ = log_chart_target(trials, center, sigma)
        for i, threshold in enumerate(log_target - rng.standard_exponential(count)):
            done += 1
            if moved := log_targets[i] > threshold:
                x, log_target, factor = trials[i], log_targets[i], factors[i]
                accepted += 1
            if done > burn_in and (done - burn_in) % thin == 0:
                kept[(done - burn_in) // thin - 1] = factor
            if moved:
                break
    ess = _batch_means_ess(squared_distances(kept, center))
    return kept, SamplerDiagnostics("metropolis", False, accepted / max(total, 1), ess)


def _resample(
    proposal: Proposal, n: int, n_proposals: int, rng: np.random.Generator
) -> tuple[Array, SamplerDiagnostics]:
    """Algorithm 5. Each draw is a reservoir, so the proposals are never all in memory."""
    kept, log_total, tallies = np.empty((n, *proposal.center.shape)), -np.inf, []
    for nodes in replicates(proposal, n_proposals, rng):
        tallies.append(tally_of(nodes))
        log_mass = tallies[-1].log_total + np.log(len(nodes.factors))
        if log_mass > -np.inf:
            log_total = np.logaddexp(log_total, log_mass)
            replaced = rng.random(n) < np.exp(log_mass - log_total)
            chances = np.exp(nodes.log_weights - log_mass)
            chosen = rng.choice(len(chances), replaced.sum(), p=chances / chances.sum())
            kept[replaced] = nodes.factors[chosen]
    integral = combine([tallies], proposal.rule)
    if integral.ess < n:
        warnings.warn(
            f"The proposals have an effective sample size of {integral.ess:.0f}, fewer than the "
            f"{n} draws, so many draws repeat. Raise n_proposals, or use method='auto'.",
            AccuracyWarning,
            stacklevel=3,
        )
    method = "rqmc-sir" if proposal.quasi_random else "sir"
    return kept, SamplerDiagnostics(
        method=method,
        exact=False,
        acceptance_rate=None,
        ess=integral.ess,
        log_normalizer=integral.value,
        log_normalizer_stderr=integral.stderr,
    )


def _batch_shape(size: Any, parameters: tuple[int, ...]) -> tuple[int, ...]:
    if size is None:
        return parameters
    shape = tuple(whole_number(n, "size", 0) for n in (size if np.ndim(size) else [size]))
    if broadcast_batches({"size": shape, "center and sigma": parameters}) != shape:
        raise ValueError(f"size={shape} must end with the parameters' batch shape, {parameters}.")
    return shape


def rvs(
    center: MatrixLike,
    sigma: ArrayLike,
    size: int | tuple[int, ...] | None = None,
    rng: Seed = None,
    *,
    nu: ArrayLike | None = None,
    strength_sd: ArrayLike = 0,
    method: str = "auto",
    return_diagnostics: bool = False,
    n_proposals: int = DEFAULT_NODES,
    df: float = 5.0,
    inflation: float | None = None,
    burn_in: int = 2000,
    thin: int = 5,
    step_scale: float = 0.8,
) -> Any:
    """Draw correlation matrices.

    Parameters
    ----------
    center : array_like or DataFrame
        A correlation matrix, or a stack.
    sigma : float or array_like
        The spread of `QACorrGaussian`.
    size : int or tuple of int, optional
        The shape of the batch. By default that of the parameters.
    rng : int, Generator or SeedSequence, optional
        The seed.
    nu, strength_sd : float or array_like, optional
        Either selects `QACorrStudentT`'s law, which is drawn directly.
    method : str, default "auto"
        ``"auto"`` draws independently: by exact ``"rejection"`` while pσ ≤ 7, and beyond that by
        ``"markov"``, one short Hamiltonian chain per draw. The paper's samplers take one center and
        sigma: ``"metropolis"``, ``"sir"``, ``"rqmc-sir"``, and ``"laplace"``, a Gaussian in the
        chart that is close to the law only for small σ.
    return_diagnostics : bool, default False
        Also return how the draws were made.
    n_proposals, df, inflation : optional
        For the two SIR methods: the number of proposals, and their law as in `log_normalizer`.
    burn_in, thin, step_scale : optional
        For ``"metropolis"``: the steps to drop, the steps between draws, and their length.

    Returns
    -------
    draws : ndarray
        Of shape ``(*size, p, p)``, in the order of the center's variables.
    diagnostics : SamplerDiagnostics
        If asked for: `method`, `exact`, and where they apply `acceptance_rate`, `ess`,
        `log_normalizer` and `log_normalizer_stderr`.

    Examples
    --------
    >>> draws = qa.rvs([[1, 0.6], [0.6, 1]], sigma=0.2, size=4000, rng=1)
    >>> print(draws.shape, np.median(draws[:, 0, 1]).round(1))
    (4000, 2, 2) 0.6
    """
    one_of(method, "method", METHODS)
    centers = correlations(center, "center", LARGEST_DISTRIBUTION)
    law = checked_law(chosen_law(centers, sigma, nu, strength_sd))
    scales, batch = law.sigma, batch_of(law)
    return_diagnostics = flag(return_diagnostics, "return_diagnostics")
    shape, generator, p = _batch_shape(size, batch), np.random.default_rng(rng), centers.p
    if size is None and scales.shape == (p, p) != centers.batch_shape:
        warn_of_batch("sigma", scales.shape, p, stacklevel=2)
    factor, n = centers.factor, math.prod(shape)
    if law.nu is not None:
        if method != "auto":
            raise ValueError(
                f"method={method!r} is for the Gaussian. With nu or strength_sd, leave it out."
            )
        factors, diagnostics = (
            draw_factors(law, shape, generator),
            SamplerDiagnostics("direct", True),
        )
    elif method in independent.METHODS:
        affordable = p == 2 or p * scales.max() <= independent.LARGEST_EXACT_SPREAD
        if method == "rejection" and p > 2 and p * scales.max() > 10:
            raise ValueError("method='rejection' accepts almost nothing past pσ = 10. Use 'auto'.")
        factors = independent.independent_factors(factor, scales, shape, generator, method)
        exact = p == 2 or method == "rejection" or (method == "auto" and bool(affordable))
        diagnostics = SamplerDiagnostics("rejection" if exact else "markov", exact)
    elif batch:
        raise ValueError(f"method={method!r} takes one center and one sigma. Use method='auto'.")
    elif method == "metropolis":
        burn_in, thin = whole_number(burn_in, "burn_in", 0), whole_number(thin, "thin")
        step = positive_scalar(step_scale, "step_scale")
        factors, diagnostics = _metropolis(factor, float(scales), n, burn_in, thin, step, generator)
    elif method == "laplace":
        steps = chart_velocity(factor, scales * generator.standard_normal((n, n_pairs(p))))
        factors = chart_factor(chart_point(factor) + steps, np.zeros(p))[0]
        diagnostics = SamplerDiagnostics(method, False)
    else:
        df, n_proposals = positive_scalar(df, "df"), whole_number(n_proposals, "n_proposals", 32)
        inflation = None if inflation is None else positive_scalar(inflation, "inflation")
        proposal = choose_proposal(factor, float(scales), df, inflation, method != "sir", generator)
        factors, diagnostics = _resample(proposal, n, n_proposals, generator)
    draws = correlation(factors.reshape(*shape, p, p))
    return (draws, diagnostics) if return_diagnostics else draws
