"""The density of `laws/rows/row_density.py`, in JAX."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


def _log_density(factor: Array, residual: Array, n_seen: Array, count: Array) -> Array:
    whitened = solve_triangular(factor, residual, lower=True)
    log_det = 2 * jnp.log(jnp.diagonal(factor)).sum() + n_seen * jnp.log(2 * jnp.pi)
    return -0.5 * (whitened @ whitened + count * log_det)


def row_densities(
    covariances: Array, residuals: Array, is_seen: Array, groups: Array, counts: Array
) -> Array:
    index, p = groups.astype(int), residuals.shape[1]
    factors = jnp.linalg.cholesky(covariances)
    squares = jnp.diagonal(covariances, axis1=1, axis2=2)
    allowed = 1e-8 * squares[:, :, None] * squares[:, None]
    is_valid = (jnp.square(covariances - covariances.mT) <= allowed).all(axis=(1, 2))
    is_valid &= jnp.isfinite(factors).all(axis=(1, 2))

    def with_gaps() -> Array:
        both = is_seen[:, :, None] * is_seen[:, None] > 0
        return jnp.linalg.cholesky(jnp.where(both, covariances[index], jnp.eye(p)))

    own = jax.lax.cond(is_seen.all(), lambda: factors[index], with_gaps)
    values = jax.vmap(_log_density)(own, residuals * is_seen, is_seen.sum(axis=1), counts)
    has_matrix = (index >= 0) & (index < len(covariances))
    return jnp.where(is_valid[index] & has_matrix, values, -jnp.inf)


def total_density(*inputs: Array) -> Array:
    return inputs[-1] @ row_densities(*inputs[:-1])
