"""log Z where importance weights collapse: integrate its derivative in σ along Markov chains."""

from functools import partial

import numpy as np

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.geometry.tangent import tangent_at
from pymc_qacorr.laws.normalizer.nodes import Integral, log_flat_normalizer
from pymc_qacorr.laws.normalizer.spherical import (
    matched_width,
    seconds_per_direction,
    spherical_integral,
)
from pymc_qacorr.laws.sampling.chain import chain_start, chain_step
from pymc_qacorr.linalg.streams import seeds

_N_CHAINS = 16
_N_SCALES = 4
_UNADJUSTED_STEPS, _BURN_IN, _STEPS_PER_ROUND = 3, 6, 8
# Importance sampling is efficient up to this pσ², so the path starts there.
_EASY_DISPERSION = 3.0
#: The states of the shortest run, its burn-in included.
LEAST_STATES = (_N_SCALES + 1) * _N_CHAINS * (_BURN_IN + _STEPS_PER_ROUND)


def seconds_per_state(p: int) -> float:
    return 5 * seconds_per_direction(p)


def _cubic_control(center: Array, x: Array, score: Array) -> Array:
    """Stein's zero-mean control div g + g · score, for the field g = X³.

    It follows tr X⁴, which carries most of the variation of log θ between directions.
    """
    p, tangent = len(center), tangent_at(center, x)
    square, q, r = tangent @ tangent, np.linalg.inv(center), center.T
    whole = (p + 1.5) * np.einsum("...ii", square) + 0.5 * np.einsum("...ii", tangent) ** 2
    # The rescalings sym(qₖ rₖ') are no directions of the manifold, so their share comes off.
    inverse_gram = 2 * np.linalg.inv(np.eye(p) + (q.T @ q) * (r.T @ r))

    def rescalings(a: Array, b: Array) -> Array:
        traces = (q.T @ a @ q) * (r.T @ b @ r) + (r.T @ a @ r) * (q.T @ b @ q)
        traces += 2 * (q.T @ a @ r) * (r.T @ b @ q)
        return np.sum(inverse_gram * traces, axis=(-2, -1)) / 4

    divergence = whole - 2 * rescalings(square, np.eye(p)) - rescalings(tangent, tangent)
    return divergence + np.sum(square @ tangent * tangent_at(center, score), axis=(-2, -1))


def _without_noise(values: Array, controls: Array) -> Array:
    """One scale's (step, chain) values, less the best mix of zero-mean controls, by chain."""
    flat = controls.reshape(values.size, -1)
    slopes = np.linalg.lstsq(flat - flat.mean(axis=0), values.ravel() - values.mean())[0]
    return (values - controls @ slopes).mean(axis=0)


def tempered_integral(
    center: Array, sigma: float, goal: float, most_states: float, rng: np.random.Generator
) -> Integral:
    """Thermodynamic integration of d log E[θ] / d log σ = E[x · ∇log θ] = E[|x|²]/σ² - d."""
    p, d = len(center), n_pairs(len(center))
    easy = min(np.sqrt(_EASY_DISPERSION / p), 0.8 * sigma)
    start = spherical_integral(center, easy, 0.25 * goal, 1.0 / seconds_per_direction(p), rng)
    assert start is not None
    nodes, weights = np.polynomial.legendre.leggauss(_N_SCALES)
    scales = np.append(easy + 0.5 * (sigma - easy) * (nodes + 1), sigma)[:, None]
    weights = 0.5 * (sigma - easy) * weights / scales[:-1, 0]
    shape = (len(scales), _N_CHAINS)
    widths = np.array([[matched_width(center, scale)] for [scale] in scales])
    n_kicks = 2 + np.floor(0.2 * scales * p**0.75)  # Keeps most steps accepted.
    advance = partial(chain_step, center, scales, widths, n_kicks)
    state = chain_start(center, widths[..., None] * rng.standard_normal((*shape, d)))
    for step in range(_BURN_IN):
        state = advance(*state, step >= _UNADJUSTED_STEPS, seeds(rng, shape))
    virials, controls, squares, drift_total = [], [], [], np.zeros(d)
    while True:
        for _ in range(_STEPS_PER_ROUND):
            state = x, slope, _ = advance(*state, True, seeds(rng, shape))
            score = slope - x / scales[..., None] ** 2
            virials.append(np.sum(x * slope, axis=-1))
            linear = d + np.sum(x * score, axis=-1)
            controls.append(np.stack([linear, _cubic_control(center, x, score)], axis=-1))
            squares.append(np.sum(x[-1] ** 2, axis=-1))
            drift_total += np.mean(x[-1] + widths[-1] ** 2 * score[-1], axis=0)
        by_scale = np.swapaxes(virials, 0, 1), np.swapaxes(controls, 0, 1)
        rates = np.array(list(map(_without_noise, *by_scale)))
        stderr = np.sqrt(weights**2 @ rates[:-1].var(axis=1, ddof=1) / _N_CHAINS + start.stderr**2)
        n_states = len(virials) * rates.size
        if stderr <= goal or n_states >= most_states:
            break
    independent_share = np.var(squares) / (len(squares) * np.mean(squares, axis=0).var(ddof=1))
    flat_gain = log_flat_normalizer(d, sigma) - log_flat_normalizer(d, easy)
    return Integral(
        value=float(start.value + flat_gain + weights @ rates[:-1].mean(axis=1)),
        stderr=float(stderr),
        ess=float(n_states * min(1.0, independent_share)),
        mean_squared_distance=float(sigma**2 * (d + rates[-1].mean())),
        mean_coordinates=drift_total / len(virials),
        n_nodes=n_states,
        rule="tempering in normal coordinates",
    )
