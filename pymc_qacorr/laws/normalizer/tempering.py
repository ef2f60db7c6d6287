"""log Z where importance weights collapse: integrate its derivative in σ along Markov chains."""

import numpy as np

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.laws.normalizer.nodes import Integral, log_flat_normalizer
from pymc_qacorr.laws.normalizer.spherical import seconds_per_direction, spherical_integral
from pymc_qacorr.laws.sampling.chain import UNADJUSTED_STEPS, advance_chain
from pymc_qacorr.linalg.random import seeds

_N_CHAINS = 16
_N_SCALES = 4
_STEPS_PER_ROUND = 8
# Importance sampling is efficient up to this pσ², so the path starts there.
_EASY_DISPERSION = 3.0
#: The states of the shortest run, its burn-in included.
LEAST_STATES = (_N_SCALES + 1) * _N_CHAINS * (UNADJUSTED_STEPS + 4 + _STEPS_PER_ROUND)


def seconds_per_state(p: int) -> float:
    return 8 * seconds_per_direction(p)


def _without_noise(values: Array, control: Array) -> Array:
    """Subtract the best multiple of a zero-mean control, per scale, and average each chain."""
    centered = control - control.mean(axis=(0, 2), keepdims=True)
    slope = (centered * values).sum(axis=(0, 2)) / (centered * centered).sum(axis=(0, 2))
    return (values - slope[:, None] * control).mean(axis=0)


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
    x = scales[..., None] * rng.standard_normal((*shape, d))
    x = advance_chain(center, scales, x, UNADJUSTED_STEPS, 4, seeds(rng, shape)).position
    virials, excesses, slope_total = [], [], np.zeros(d)
    while True:
        for _ in range(_STEPS_PER_ROUND):
            x, slope, _ = advance_chain(center, scales, x, 0, 1, seeds(rng, shape))
            virials.append(np.sum(x * slope, axis=-1))
            excesses.append(np.sum(x * x, axis=-1) / scales**2 - d)
            slope_total += slope[-1].mean(axis=0)
        rates = _without_noise(np.array(virials), np.array(virials) - np.array(excesses))
        stderr = np.sqrt(weights**2 @ rates[:-1].var(axis=1, ddof=1) / _N_CHAINS + start.stderr**2)
        n_states = len(virials) * rates.size
        if stderr <= goal or n_states >= most_states:
            break
    at_target = np.array(excesses)[:, -1]
    independent_share = at_target.var() / (len(at_target) * at_target.mean(axis=0).var(ddof=1))
    flat_gain = log_flat_normalizer(d, sigma) - log_flat_normalizer(d, easy)
    return Integral(
        value=float(start.value + flat_gain + weights @ rates[:-1].mean(axis=1)),
        stderr=float(stderr),
        ess=float(n_states * min(1.0, independent_share)),
        mean_squared_distance=float(sigma**2 * (d + rates[-1].mean())),
        mean_coordinates=sigma**2 * slope_total / len(virials),  # Stein's identity.
        n_nodes=n_states,
        rule="tempering in normal coordinates",
    )
