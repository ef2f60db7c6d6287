"""One study's density in JAX, whose shapes cannot follow the gaps.

A variable that was not measured stays in both matrices, uncorrelated with the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from pymc_qacorr.geometry.volume import log_volume_constant
from pymc_qacorr.laws.studies.pattern import Spread, effective_size, fishers_size
from pymc_qacorr.laws.studies.scale_matrix import inverse_metric
from pymc_qacorr.laws.studies.stack_density import LEAST_PIVOT
from pymc_qacorr.ops.jax.log_map import locate
from pymc_qacorr.ops.jax.manifold import entries_of, log_diagonal, orbit_of, safe_cholesky, sinhc


def _tail(quadratic: Array, nu: Array, d: Array) -> Array:
    finite = jnp.where(jnp.isinf(nu), 1.0, nu)
    return -0.5 * jnp.where(jnp.isinf(nu), quadratic, (finite + d) * jnp.log1p(quadratic / finite))


def _entries_density(
    c: Array, residuals: Array, pulls: Array, scales: Array, known: Array, spread: Spread
) -> Array:
    i, j = np.tril_indices(len(c), -1)
    kept, a = known[i, j], spread.sigma * (scales[i, j] if len(scales) > 1 else jnp.ones(len(i)))
    v = inverse_metric(c[i, j][:, None], c[i, j], c[i][:, i], c[i][:, j], c[j][:, i], c[j][:, j])
    s = v * (jnp.outer(a, a) + spread.noise) + spread.strength**2 * jnp.outer(
        pulls[i, j], pulls[i, j]
    )
    factor, definite = safe_cholesky(jnp.where(jnp.outer(kept, kept), s, jnp.eye(len(i))))
    z = solve_triangular(factor, jnp.where(kept, residuals[i, j], 0.0), lower=True)
    value = _tail(z @ z, spread.nu, kept.sum()) - log_diagonal(factor).sum()
    return jnp.where(definite, value, -jnp.inf)


def study_density(
    study: Array, center: Array, sigma: Array, strength: Array, nu: Array, scales: Array, n: Array
) -> Array:
    p, identity = len(study), jnp.eye(len(study))
    known = ~jnp.isnan(study) & (identity == 0)
    is_measured = known.any(axis=1)
    m, inside = is_measured.sum(), jnp.outer(is_measured, is_measured) & (identity == 0)
    center_factor, is_center = safe_cholesky(jnp.where(inside, center, identity))
    base, study = orbit_of(center_factor), jnp.where(known, study, identity)
    c, toward = base.factor @ base.factor.T, locate(base, orbit_of(identity))
    factor, definite = safe_cholesky(study)
    is_whole = (known == inside).all() & definite & (jnp.diag(factor) > LEAST_PIVOT).all()
    size = jnp.where(is_whole, effective_size(n, m), fishers_size(n))
    spread, d = Spread(sigma, 2 / size, strength, nu), m * (m - 1) / 2
    pull, pulls = toward.tangent, entries_of(base, toward.tangent)

    def on_the_manifold() -> Array:
        tangent, logs, stretch = locate(base, orbit_of(factor))
        stretch -= (p - m) * (jnp.log(sinhc(logs)).sum() + np.log(2))
        log_gram = log_diagonal(base.gram_factor).sum() - (p - m) * np.log(2) / 2
        log_jacobian = stretch - log_gram + (m + 1) * log_diagonal(factor).sum()
        log_jacobian = jnp.where(jnp.isfinite(stretch), log_jacobian, jnp.inf)
        if len(scales) > 1:
            value = _entries_density(c, entries_of(base, tangent), pulls, scales, known, spread)
            return value - log_jacobian + log_gram + (m + 1) * log_diagonal(base.factor).sum()
        across = sigma**2 + spread.noise
        lengthwise = across + strength**2 * jnp.vdot(pull, pull)
        quadratic = (logs @ logs - (strength * jnp.vdot(tangent, pull)) ** 2 / lengthwise) / across
        log_det = (d - 1) * jnp.log(across) + jnp.log(lengthwise)
        return _tail(quadratic, nu, d) - log_det / 2 - log_jacobian + log_volume_constant(m)

    def on_fishers_z() -> Array:
        own, r = jnp.where(known, c, 0.0), jnp.where(known & (jnp.abs(study) < 1), study, 0.0)
        residuals = (1 - own**2) * (jnp.arctanh(r) - jnp.arctanh(own))
        value = _entries_density(c, residuals, pulls, scales, known, spread)
        value += 0.5 * jnp.log((1 - own**2) / (1 - r**2)).sum()
        return jnp.where((known & (jnp.abs(study) >= 1)).any(), -jnp.inf, value)

    value = jax.lax.cond(is_whole, on_the_manifold, on_fishers_z)
    return jnp.where(is_center & jnp.isfinite(toward.stretch) & (spread.noise > 0), value, -jnp.inf)
