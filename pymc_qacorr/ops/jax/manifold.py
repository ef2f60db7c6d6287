"""The chart, the volume and normal coordinates in JAX.

Invalid input is replaced by the identity before any arithmetic, so that its gradient is zero and
not NaN.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from pymc_qacorr.arrays import LARGEST_PRECISION, ROUNDING_TOLERANCE
from pymc_qacorr.geometry.convexity import SAFE_SPREAD
from pymc_qacorr.geometry.exponential import JACOBIAN, NO_JACOBIAN
from pymc_qacorr.geometry.volume import log_volume_constant

#: What the function for an Op returns.
Outputs: TypeAlias = Array | tuple[Array, ...]

NO_SECOND_DERIVATIVES = (
    "JAX itself has no second derivatives of pymc_qacorr. Let PyTensor differentiate, in any mode: "
    "pm.find_hessian does, and fit_laplace does with gradient_backend='pytensor'."
)


def not_differentiable(function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """For use inside derivative rules, which only a second derivative would differentiate."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def refuse(_primals: tuple[Array, ...], _tangents: tuple[Array, ...]) -> NoReturn:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)

    return guarded


def held_constant(function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """For a solver, around whose result the caller writes a first-order expansion."""
    held = jax.custom_jvp(function)

    @held.defjvp
    def no_change(
        primals: tuple[Array, ...], _tangents: tuple[Array, ...]
    ) -> tuple[Outputs, Outputs]:
        outputs = not_differentiable(function)(*primals)
        return outputs, jax.tree.map(jnp.zeros_like, outputs)

    return held


class Orbit(NamedTuple):
    factor: Array
    inverse: Array
    gram: Array
    gram_factor: Array
    valid: Array


def _orbit(factor: Array, inverse: Array) -> Orbit:
    gram = jnp.eye(len(factor)) + (factor @ factor.T) * (inverse.T @ inverse)
    gram_factor, definite = safe_cholesky(gram)
    return Orbit(
        factor=factor,
        inverse=inverse,
        gram=gram,
        gram_factor=gram_factor,
        valid=definite & (jnp.diag(gram) < LARGEST_PRECISION).all(),
    )


def safe_cholesky(matrix: Array) -> tuple[Array, Array]:
    definite = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix))).all()
    return jnp.linalg.cholesky(jnp.where(definite, matrix, jnp.eye(len(matrix)))), definite


def orbit_of(factor: Array) -> Orbit:
    identity = jnp.eye(len(factor))
    inverse = solve_triangular(jax.lax.stop_gradient(factor), identity, lower=True)
    valid = (jnp.sum(inverse**2, axis=0) < LARGEST_PRECISION).all()
    factor = jnp.where(valid, jnp.tril(factor), identity)
    orbit = _orbit(factor, solve_triangular(factor, identity, lower=True))
    return orbit._replace(valid=valid & orbit.valid)


def log_diagonal(matrix: Array) -> Array:
    return jnp.log(jnp.diag(matrix))


def chart_factor(x: Array, powers: Array) -> tuple[Array, Array]:
    unit = jnp.eye(len(powers)).at[np.tril_indices(len(powers), -1)].set(x)
    unit /= jax.lax.stop_gradient(jnp.abs(unit).max(axis=1, keepdims=True))
    factor = unit / jnp.linalg.norm(unit, axis=1, keepdims=True)
    return factor, powers @ log_diagonal(factor)


def correlation(factor: Array) -> Array:
    lower = jnp.tril(jnp.tril(factor) @ jnp.tril(factor).T, -1)
    lower = jnp.where(jnp.abs(lower) > 1, jnp.sign(lower), lower)
    return lower + lower.T + jnp.eye(len(factor))


def correlation_factor(corr: Array) -> Array:
    factor, definite = safe_cholesky(corr)
    error = jnp.maximum(jnp.abs(corr - corr.T).max(), jnp.abs(jnp.diag(corr) - 1).max())
    return jnp.where(definite & (error <= ROUNDING_TOLERANCE), factor, jnp.nan)


def log_volume(factor: Array, powers: Array) -> Array:
    p, orbit = len(powers), orbit_of(factor)
    value = log_volume_constant(p) - log_diagonal(orbit.gram_factor).sum()
    return jnp.where(orbit.valid, value + powers @ log_diagonal(orbit.factor), -jnp.inf)


def tangent_at(center: Orbit, coordinates: Array) -> Array:
    p = len(center.factor)
    lower = jnp.zeros((p, p)).at[np.tril_indices(p, -1)].set(coordinates / np.sqrt(2))
    plain, root = lower + lower.T, np.sqrt(2) * center.gram_factor
    pairing = 2 * jnp.sum(center.inverse * (plain @ center.factor.T), axis=0)
    y = solve_triangular(root + 2 * jnp.eye(p), pairing, lower=True)
    vertical = (center.inverse * solve_triangular(root.T, y)) @ center.factor
    return plain - jnp.diag(y) - vertical - vertical.T


def project(center: Orbit, symmetric: Array) -> Array:
    origin = jnp.zeros(len(symmetric) * (len(symmetric) - 1) // 2)
    return jax.vjp(lambda coordinates: tangent_at(center, coordinates), origin)[1](symmetric)[0]


def entries_of(center: Orbit, tangent: Array) -> Array:
    velocity = center.factor @ tangent @ center.factor.T
    growth = 0.5 * (jnp.diag(velocity)[:, None] + jnp.diag(velocity))
    lower = jnp.tril(velocity - growth * (center.factor @ center.factor.T), -1)
    return lower + lower.T


def coordinates_to_entries(center: Array, coordinates: Array) -> Array:
    orbit = orbit_of(center)
    return jnp.where(orbit.valid, entries_of(orbit, tangent_at(orbit, coordinates)), jnp.nan)


def entries_to_coordinates(center: Array, entries: Array) -> Array:
    orbit, hollow = orbit_of(center), 0.5 * (entries + entries.T) * (1 - jnp.eye(len(center)))
    return project(orbit, orbit.inverse @ hollow @ orbit.inverse.T)


def _by_size(t: Array, series: Array, closed_form: Callable[[Array], Array]) -> Array:
    small = jnp.abs(t) < (0.04 if t.dtype == jnp.float64 else 0.4)
    return jnp.where(small, series, closed_form(jnp.where(small, 1.0, t)))


def half_coth(t: Array) -> Array:
    """(t/2) / tanh(t/2)."""
    series = 1 + t**2 * (1 / 12 - t**2 * (1 / 720 - t**2 / 30240))
    return _by_size(t, series, lambda t: t / 2 / jnp.tanh(t / 2))


def sinhc(t: Array) -> Array:
    """sinh(t/2) / (t/2)."""
    series = 1 + t**2 * (1 / 24 + t**2 * (1 / 1920 + t**2 / 322560))
    return _by_size(t, series, lambda t: jnp.sinh(t / 2) / (t / 2))


def _divided_half_coth(a: Array, b: Array) -> Array:
    close = jnp.abs(a - b) < jnp.finfo(a.dtype).eps ** 0.25
    middle = 0.5 * (a + b)
    slope = jax.jvp(half_coth, (middle,), (jnp.ones_like(middle),))[1]
    return jnp.where(close, slope, (half_coth(a) - half_coth(b)) / jnp.where(close, 1.0, a - b))


@jax.custom_jvp
def decompose(tangent: Array) -> tuple[Array, Array, Array]:
    """λ, U, and a zero matrix whose derivative is U' dX U.

    Eigenvectors have no derivative where eigenvalues repeat, but functions of X do: they are
    written to first order in that zero matrix, with divided differences as coefficients.
    """
    return *jnp.linalg.eigh(tangent), jnp.zeros_like(tangent)


@decompose.defjvp
def _decompose_derivative(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Outputs, Outputs]:
    values, u = not_differentiable(lambda x: tuple(jnp.linalg.eigh(x)))(primals[0])
    zero = jnp.zeros_like(u)
    return (values, u, zero), (jnp.zeros_like(values), zero, u.T @ tangents[0] @ u)


def _tamed(logs: Array) -> tuple[Array, Array]:
    """The logs, or zeros if their exponentials would be useless; and whether they were kept."""
    in_range = jnp.abs(logs).max() < 40
    return jnp.where(in_range, logs, 0.0), in_range


def _end_orbit(center: Orbit, logs: Array, u: Array, change: Array) -> Orbit:
    logs, in_range = _tamed(logs)
    t, mean = logs[:, None] - logs, 0.5 * (logs[:, None] + logs)

    def root(sign: float) -> Array:
        slopes = 0.5 * sign * jnp.exp(0.5 * sign * mean) * sinhc(t / 2)
        return jnp.diag(jnp.exp(0.5 * sign * logs)) + slopes * change

    end = _orbit(center.factor @ u @ root(1.0), root(-1.0) @ u.T @ center.inverse)
    return end._replace(valid=center.valid & in_range & end.valid)


def _stretch(center: Orbit, logs: Array, u: Array, change: Array) -> Array:
    logs = _tamed(logs)[0]
    t, q, r = logs[:, None] - logs, center.inverse.T @ u, center.factor @ u
    plain = q[:, :, None] * r[:, None, :]
    vertical = plain + plain.mT
    moved = jnp.einsum("im,imj,lmj->lij", change, _divided_half_coth(t[:, None], t[None]), vertical)
    commutator = t * plain + change @ plain - plain @ change
    image = half_coth(t) * vertical + moved + moved.mT - 0.5 * commutator
    hessian, convex = safe_cholesky(jnp.einsum("kij,lij->kl", plain, image))
    shifted = logs + jnp.diag(change)
    value = 0.5 * jnp.log(sinhc(shifted[:, None] - shifted)).sum() + 2 * log_diagonal(hessian).sum()
    return jnp.where(convex, value, -jnp.inf)


def end_point(center: Orbit, logs: Array, u: Array, change: Array) -> tuple[Orbit, Array]:
    """The end of X = U (diag(logs) + change) U', and the stretch on the way."""
    end = _end_orbit(center, logs, u, change)
    return end, jnp.where(end.valid, _stretch(center, logs, u, change), -jnp.inf)


def least_stiffness(*ends: Orbit) -> Array:
    return jnp.array([jnp.abs(end.gram).sum(axis=1).max() - 1 for end in ends]).min()


def is_proved_convex(width: Array, stiffness: Array) -> Array:
    """As in `geometry.convexity`."""
    skew_share = (stiffness - 1) / (stiffness + 1)
    return (width < SAFE_SPREAD) | (2 * half_coth(width) - 2 > skew_share * width**2 / 8)


def _log_theta(center: Orbit, logs: Array, u: Array, change: Array) -> Array:
    end, stretch = end_point(center, logs, u, change)
    return stretch - log_diagonal(center.gram_factor).sum() - log_diagonal(end.gram_factor).sum()


def log_jacobian(center: Orbit, stretch: Array, factor: Array, powers: Array) -> Array:
    fixed = log_volume_constant(len(powers)) + log_diagonal(center.gram_factor).sum()
    return stretch - fixed + powers @ log_diagonal(factor)


def normal_point(
    center: Array, coordinates: Array, powers: Array, wanted: Array
) -> tuple[Array, ...]:
    p, orbit = len(center), orbit_of(center)
    finite = jnp.abs(coordinates).max() < 1e6
    ray = decompose(tangent_at(orbit, jnp.where(finite, coordinates, 0.0)))
    reached = _end_orbit(orbit, *ray)
    is_proved = is_proved_convex(jnp.ptp(ray[0]), least_stiffness(orbit, reached))
    stretch = jax.lax.cond(
        wanted == JACOBIAN,
        lambda: _stretch(orbit, *ray),
        lambda: jax.lax.cond(
            (wanted == NO_JACOBIAN) | is_proved,
            lambda: jnp.zeros((), center.dtype),
            lambda: _stretch(*jax.lax.stop_gradient((orbit, *ray))),
        ),
    )
    valid = finite & reached.valid & jnp.isfinite(stretch)
    end = jnp.where(valid, reached.factor, jnp.eye(p))
    scales = jnp.linalg.norm(end, axis=1)
    lower = jnp.linalg.qr((end / scales[:, None]).T)[1].T
    factor = lower * jnp.sign(jnp.diag(lower))
    value = jnp.where(wanted == JACOBIAN, log_jacobian(orbit, stretch, factor, powers), 0.0)
    unused = jnp.zeros(p), *jnp.zeros((3, p, p))
    return factor, jnp.log(scales), jnp.where(valid, value, -jnp.inf), *unused


def log_sphere_mean(center: Array, directions: Array, radius: Array, _typical: Array) -> Array:
    orbit = orbit_of(center)

    def both_ways(direction: Array) -> Array:
        logs, u, change = decompose(radius * tangent_at(orbit, direction))
        return jax.vmap(lambda s: _log_theta(orbit, s * logs, u, s * change))(jnp.array([1, -1]))

    values = jax.vmap(both_ways)(directions)
    mean = jax.nn.logsumexp(values) - np.log(values.size)
    return jnp.where(jnp.isfinite(mean), mean, jnp.inf)
