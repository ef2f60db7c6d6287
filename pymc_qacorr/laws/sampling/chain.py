"""Hamiltonian chains in normal coordinates, for the density exp(-|x|²/2σ²) θ(x)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.frame import lift, project
from pymc_qacorr.geometry.theta import ray_of, tangent_gradient, theta_gradient, theta_of
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.linalg.basics import dot, mixed, new_vector, times
from pymc_qacorr.linalg.streams import Stream, normals, stream_of, uniform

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


class Dynamics(NamedTuple):
    """A Gaussian of scale `width` moves the position exactly, and the rest gives kicks."""

    sigma: float
    width: float
    n_kicks: int


@routine
def _kicked(momentum: Vector, state: State, dynamics: Dynamics, angle: float) -> Vector:
    sigma, width, _ = dynamics
    force = mixed(1.0, state.slope, 1.0 / width**2 - 1.0 / sigma**2, state.position)
    return mixed(1.0, momentum, 0.5 * angle * width, force)


@routine
def hamiltonian_steps(
    center: Orbit, dynamics: Dynamics, state: State, unadjusted: int, adjusted: int, stream: Stream
) -> State:
    sigma, width, n_kicks = dynamics
    for step in range(unadjusted + adjusted):
        angle = (_LEAST_ANGLE + _ANGLE_JITTER * uniform(stream)) / n_kicks
        cosine, sine = math.cos(angle), math.sin(angle)
        trial, momentum = state, normals(len(state.position), stream)
        energy = _energy(state, momentum, sigma)
        for _ in range(n_kicks):
            pushed = _kicked(momentum, trial, dynamics, angle)
            momentum = mixed(cosine, pushed, -sine / width, trial.position)
            trial = _state_at(center, mixed(cosine, trial.position, sine * width, pushed))
            momentum = _kicked(momentum, trial, dynamics, angle)
        gain = energy - _energy(trial, momentum, sigma)
        if trial.log_theta > -np.inf and (step < unadjusted or math.log(uniform(stream)) < gain):
            state = trial
    return state


@routine
def chain_draw(center: Orbit, d: int, sigma: float, stream: Stream) -> Vector:
    """The end of a chain that starts from the flat Gaussian."""
    n_kicks = 3 + int(0.4 * sigma * len(center.matrix) ** 0.75)  # Keeps most steps accepted.
    start, dynamics = (
        _state_at(center, times(sigma, normals(d, stream))),
        Dynamics(sigma, sigma, n_kicks),
    )
    return hamiltonian_steps(
        center, dynamics, start, UNADJUSTED_STEPS, ADJUSTED_STEPS, stream
    ).position


@kernel("(p,p),(d)->(d),(d),()")
def chain_start(center: Matrix, position: Vector) -> State:
    return _state_at(orbit_of(center), times(1.0, position))


@kernel("(p,p),(),(),(),(d),(d),(),(),()->(d),(d),()")
def chain_step(
    center: Matrix,
    sigma: float,
    width: float,
    n_kicks: float,
    position: Vector,
    slope: Vector,
    log_theta: float,
    is_adjusted: float,
    seed: float,
) -> State:
    state, adjusted = State(times(1.0, position), times(1.0, slope), log_theta), int(is_adjusted)
    dynamics = Dynamics(sigma, width, int(n_kicks))
    return hamiltonian_steps(
        orbit_of(center), dynamics, state, 1 - adjusted, adjusted, stream_of(seed)
    )
