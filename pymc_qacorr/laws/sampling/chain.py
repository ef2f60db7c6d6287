"""Hamiltonian chains in normal coordinates, for the density exp(-|x|²/2σ²) θ(x)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.frame import lift, project
from pymc_qacorr.geometry.theta import ray_of, tangent_gradient, theta_gradient, theta_of
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.linalg.basics import dot, mixed, new_vector, times
from pymc_qacorr.linalg.random import Stream, normals, stream_of, uniform

#: A chain skips the Metropolis test while it travels out to the typical set, then applies it.
UNADJUSTED_STEPS, ADJUSTED_STEPS = 8, 12
#: A step turns about a quarter of the Gaussian's period, which forgets its start; the jitter
#: keeps θ from resonating with it.
_LEAST_ANGLE, _ANGLE_JITTER = 1.4, 0.8


class State(NamedTuple):
    position: Vector
    #: The gradient of log θ.
    slope: Vector
    log_theta: float


@routine
def _state_at(center: Orbit, position: Vector) -> State:
    ray = ray_of(center, lift(center, position).tangent)
    theta = theta_of(center, ray)
    if theta.value == -np.inf:
        return State(position, new_vector(len(position), 0.0), -np.inf)
    tangent_bar = tangent_gradient(ray, theta_gradient(center, ray, theta))
    return State(position, project(center, tangent_bar).coordinates, theta.value)


@routine
def _energy(state: State, momentum: Vector, sigma: float) -> float:
    squares = dot(state.position, state.position) / sigma**2 + dot(momentum, momentum)
    return 0.5 * squares - state.log_theta


@routine
def hamiltonian_steps(
    center: Orbit, sigma: float, start: Vector, unadjusted: int, adjusted: int, stream: Stream
) -> State:
    """The Gaussian factor moves the position exactly, and log θ gives kicks."""
    n_kicks = 3 + int(0.4 * sigma * len(center.matrix) ** 0.75)  # Keeps most steps accepted.
    state = _state_at(center, start)
    for step in range(unadjusted + adjusted):
        angle = (_LEAST_ANGLE + _ANGLE_JITTER * uniform(stream)) / n_kicks
        cosine, sine, kick = math.cos(angle), math.sin(angle), 0.5 * angle * sigma
        trial, momentum = state, normals(len(start), stream)
        energy = _energy(state, momentum, sigma)
        for _ in range(n_kicks):
            pushed = mixed(1.0, momentum, kick, trial.slope)
            momentum = mixed(cosine, pushed, -sine / sigma, trial.position)
            trial = _state_at(center, mixed(cosine, trial.position, sine * sigma, pushed))
            momentum = mixed(1.0, momentum, kick, trial.slope)
        gain = energy - _energy(trial, momentum, sigma)
        if trial.log_theta > -np.inf and (step < unadjusted or math.log(uniform(stream)) < gain):
            state = trial
    return state


@kernel("(p,p),(),(d),(),(),()->(d),(d),()")
def advance_chain(
    center: Matrix, sigma: float, start: Vector, unadjusted: float, adjusted: float, seed: float
) -> State:
    steps = int(unadjusted), int(adjusted)
    return hamiltonian_steps(orbit_of(center), sigma, times(1.0, start), *steps, stream_of(seed))
