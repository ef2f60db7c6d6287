"""The logarithm map in JAX, written to first order around the solver's result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pymc_qacorr.geometry.metric import TRIAL_TOLERANCE
from pymc_qacorr.ops.jax import manifold
from pymc_qacorr.ops.jax.distance import lowest_minimum
from pymc_qacorr.ops.jax.manifold import Orbit, orbit_of, sinhc


class Located(NamedTuple):
    tangent: Array
    logs: Array
    #: Minus infinity if a matrix is singular.
    stretch: Array


@manifold.held_constant
def _solved(factor: Array, center: Array) -> tuple[Array, ...]:
    point = lowest_minimum(orbit_of(factor), orbit_of(center), TRIAL_TOLERANCE)
    valid, identity = jnp.isfinite(point.value), jnp.eye(len(factor))
    vectors = (jnp.where(valid, x, 0.0) for x in (point.delta, point.logs))
    return *vectors, *(jnp.where(valid, x, identity) for x in (point.u, point.hessian)), point.value


def locate(center: Orbit, point: Orbit) -> Located:
    delta, logs, u, hessian, value = _solved(point.factor, center.factor)

    def change_at(delta: Array) -> Array:
        """Zero, with the derivative of U' X U."""
        rows = (
            (jnp.exp(-logs / 2) * u).T @ center.inverse @ (jnp.exp(delta)[:, None] * point.factor)
        )
        whitened = rows @ rows.T
        return (whitened - jax.lax.stop_gradient(whitened)) / sinhc(logs[:, None] - logs)

    moved = center.inverse.T @ u @ (jnp.diag(logs) + change_at(delta))
    gradient = jnp.sum(moved * (center.factor @ u), axis=1)
    change = change_at(
        delta - jnp.linalg.solve(hessian, gradient - jax.lax.stop_gradient(gradient))
    )
    stretch = manifold.end_point(center, logs, u, change)[1]
    stretch = jnp.where(point.valid & jnp.isfinite(value), stretch, -jnp.inf)
    return Located(u @ (jnp.diag(logs) + change) @ u.T, logs + jnp.diag(change), stretch)


def logarithm(center: Array, factor: Array, powers: Array) -> tuple[Array, ...]:
    base, point, p = orbit_of(center), orbit_of(factor), len(center)
    tangent, _, stretch = locate(base, point)
    coordinates = jnp.where(jnp.isfinite(stretch), manifold.project(base, tangent), 0.0)
    value = manifold.log_jacobian(base, stretch, point.factor, powers)
    return coordinates, value, *jnp.zeros((2, p)), *jnp.zeros((2, p, p))
