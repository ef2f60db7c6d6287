"""Compiled samplers in normal coordinates. Each draw is a function of its own seed alone."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, jit, routine
from pymc_qacorr.geometry.kernels.distance import AUTOMATIC, DENSITY_TOLERANCE, squared_distance
from pymc_qacorr.geometry.kernels.exponential import exponential
from pymc_qacorr.geometry.kernels.frame import start_frame
from pymc_qacorr.geometry.kernels.linalg import copy, dot, fill
from pymc_qacorr.geometry.kernels.random import normal, uniform
from pymc_qacorr.geometry.kernels.runtime import kernel
from pymc_qacorr.geometry.kernels.theta import (
    aim,
    aim_pullback,
    log_theta,
    log_theta_pullback,
    new_ray,
    travel,
    travel_pullback,
)

#: Rejection accepts about exp(-0.1 (pσ)²) of its proposals; above this pσ a chain is cheaper.
LARGEST_EXACT_SPREAD = 7.0
#: Values of `draw_factor`'s `method`.
CHOOSE, REJECTION, MARKOV = 0, 1, 2
#: A chain skips the Metropolis test while it travels out to the typical set, then applies it.
UNADJUSTED_STEPS, ADJUSTED_STEPS = 8, 12

_MOST_PROPOSALS = 200_000
_MOST_ATTEMPTS = 100
_POSITION, _SLOPE, _TRIAL, _TRIAL_SLOPE, _MOMENTUM = range(5)
_exponential, _squared_distance = exponential.native, squared_distance.native


@jit
def _log_sinh(x: float) -> float:
    return x + math.log(-0.5 * math.expm1(-2.0 * x))


@routine
def _bishop_radius(d: int, kappa: float, sigma: float, stream: Vector) -> float:
    """Draw from exp(-r²/2σ²) sinh(κr)^(d-1), under the Gaussian from a tangent to log sinh."""
    touch = sigma * math.sqrt(d)
    for _ in range(8):
        touch = 0.5 * (touch + sigma * sigma * (d - 1) * kappa / math.tanh(kappa * touch))
    slope = (d - 1) * kappa / math.tanh(kappa * touch)
    for _ in range(_MOST_PROPOSALS):
        radius = sigma * sigma * slope + sigma * normal(stream)
        if radius > 0.0:
            growth = (d - 1) * (_log_sinh(kappa * radius) - _log_sinh(kappa * touch))
            if math.log(uniform(stream)) < growth - slope * (radius - touch):
                return radius
    return np.nan


@routine
def _reject(m: Block, v: Matrix, sigma: float, stream: Vector, out: Vector) -> bool:
    """One exact draw from exp(-|x|²/2σ²) θ(x), under Bishop's bound on θ."""
    d = out.size
    if d == 1:
        out[0] = sigma * normal(stream)
        return True
    kappa = math.sqrt(m.shape[1] / (4.0 * (d - 1)))
    for _ in range(_MOST_PROPOSALS):
        radius = _bishop_radius(d, kappa, sigma, stream)
        for k in range(d):
            out[k] = normal(stream)
        stretch = radius / math.sqrt(dot(out, out))
        for k in range(d):
            out[k] *= stretch
        if not aim(m, v, out):
            return False
        travel(m, v, 1.0)
        bound = (d - 1) * (_log_sinh(kappa * radius) - math.log(kappa * radius))
        if math.log(uniform(stream)) < log_theta(m) - bound:
            return True
    return False


@routine
def _log_theta_and_slope(m: Block, v: Matrix, x: Vector, slope: Vector) -> float:
    fill(slope, 0.0)
    if not aim(m, v, x):
        return -np.inf
    travel(m, v, 1.0)
    value = log_theta(m)
    if value > -np.inf:
        log_theta_pullback(m, v, 1.0, 1.0)
        travel_pullback(m, v, 1.0)
        aim_pullback(m, v, slope)
    return value


@routine
def _hamiltonian_steps(
    m: Block,
    v: Matrix,
    sigma: float,
    unadjusted: int,
    adjusted: int,
    stream: Vector,
    state: Matrix,
) -> None:
    """Advance state[_POSITION]. The Gaussian factor moves it exactly, and log θ gives kicks."""
    d = state.shape[1]
    x, slope, momentum = state[_TRIAL], state[_TRIAL_SLOPE], state[_MOMENTUM]
    n_kicks = 3 + int(0.4 * sigma * m.shape[1] ** 0.75)
    value = _log_theta_and_slope(m, v, state[_POSITION], state[_SLOPE])
    for step in range(unadjusted + adjusted):
        angle = (1.4 + 0.8 * uniform(stream)) / n_kicks
        cosine, sine, kick = math.cos(angle), math.sin(angle), 0.5 * angle * sigma
        copy(state[_POSITION], x)
        copy(state[_SLOPE], slope)
        for k in range(d):
            momentum[k] = normal(stream)
        energy = 0.5 * (dot(x, x) / sigma**2 + dot(momentum, momentum)) - value
        trial = value
        for _ in range(n_kicks):
            for k in range(d):
                pushed = momentum[k] + kick * slope[k]
                momentum[k] = cosine * pushed - sine * x[k] / sigma
                x[k] = cosine * x[k] + sine * sigma * pushed
            trial = _log_theta_and_slope(m, v, x, slope)
            for k in range(d):
                momentum[k] += kick * slope[k]
        gain = energy - 0.5 * (dot(x, x) / sigma**2 + dot(momentum, momentum)) + trial
        if trial > -np.inf and (step < unadjusted or math.log(uniform(stream)) < gain):
            value = trial
            copy(x, state[_POSITION])
            copy(slope, state[_SLOPE])


@kernel("(p,p),(),(d),(),(),()->(d),(d)")
def advance_chain(
    center: Array,
    sigma: float,
    start: Array,
    unadjusted: float,
    adjusted: float,
    seed: float,
    position: Array,
    slope: Array,
) -> None:
    """Hamiltonian steps from `start`: the new position, and the gradient of log θ there."""
    p = center.shape[0]
    m, v = new_ray(p)
    state, stream = np.empty((5, start.size)), np.empty(2)
    stream[0], stream[1] = seed, 0.0
    start_frame(center, m)
    copy(start, state[_POSITION])
    _hamiltonian_steps(m, v, sigma, int(unadjusted), int(adjusted), stream, state)
    copy(state[_POSITION], position)
    copy(state[_SLOPE], slope)


@kernel("(p,p),(),(),()->(p,p)")
def draw_factor(center: Array, sigma: float, method: float, seed: float, factor: Array) -> None:
    """The Cholesky factor of one draw; NaN if the parameters allow none."""
    p = center.shape[0]
    m, v = new_ray(p)
    state, stream = np.empty((5, p * (p - 1) // 2)), np.empty(2)
    stream[0], stream[1] = seed, 0.0
    x = state[_POSITION]
    exact = method == REJECTION or (method == CHOOSE and p * sigma <= LARGEST_EXACT_SPREAD)
    fill(factor, np.nan)
    if not (0.0 < sigma < np.inf and start_frame(center, m)):
        return
    for _ in range(_MOST_ATTEMPTS):
        if exact or p == 2:
            if not _reject(m, v, sigma, stream, x):
                return
        else:
            for k in range(x.size):
                x[k] = sigma * normal(stream)
            _hamiltonian_steps(m, v, sigma, UNADJUSTED_STEPS, ADJUSTED_STEPS, stream, state)
        end = _exponential(center, x)
        shortest = _squared_distance(end, center, DENSITY_TOLERANCE, AUTOMATIC)[0].item()
        if (1.0 - 1e-4) * dot(x, x) - 1e-8 < shortest < np.inf:
            copy(end, factor)
            return


@jit
def _gamma(shape: float, stream: Array) -> float:
    """Marsaglia and Tsang's method."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = uniform(stream) ** (1.0 / shape), shape + 1.0
    base = shape - 1.0 / 3.0
    while True:
        z = normal(stream)
        cube = (1.0 + z / math.sqrt(9.0 * base)) ** 3
        if cube > 0.0 and math.log(uniform(stream)) < 0.5 * z * z + base * (
            1.0 - cube + math.log(cube)
        ):
            return boost * base * cube


@kernel("(p),(),()->(p,p)")
def draw_lkj_factor(_rows: Array, eta: float, seed: float, factor: Array) -> None:
    """The Cholesky factor of one LKJ draw: Bartlett's Wishart factor with unit rows."""
    p = factor.shape[0]
    stream = np.empty(2)
    stream[0], stream[1] = seed, 0.0
    if not 0.0 < eta < np.inf:
        fill(factor, np.nan)
        return
    fill(factor, 0.0)
    factor[0, 0] = 1.0
    for i in range(1, p):
        for j in range(i):
            factor[i, j] = normal(stream)
        factor[i, i] = math.sqrt(2.0 * _gamma(eta + 0.5 * (p - 1 - i), stream))
        length = math.sqrt(dot(factor[i], factor[i]))
        for j in range(i + 1):
            factor[i, j] /= length
