"""The squared distance in JAX: the solver of `geometry.newton` and `restarts`, in array form."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from pymc_qacorr.geometry import newton
from pymc_qacorr.geometry import restarts as rules
from pymc_qacorr.geometry.metric import NO_DISTANCE
from pymc_qacorr.ops.jax.manifold import (
    Orbit,
    half_coth,
    is_proved_convex,
    least_stiffness,
    orbit_of,
)

#: Above this f it can be nearly flat, and a small gradient counts only after a small decrease.
_FLAT_VALUE, _SMALL_DECREASE = 4.0, 1e-2


class _Point(NamedTuple):
    delta: Array
    value: Array
    logs: Array
    u: Array
    rows: Array
    q: Array
    r: Array

    @property
    def gradient(self) -> Array:
        return (self.q * self.r) @ self.logs

    @property
    def hessian(self) -> Array:
        t = self.logs[:, None] - self.logs
        plain = self.q[:, :, None] * self.r[:, None, :]
        # Written so, the weight keeps its digits where it is exponentially small.
        own = jnp.where(jnp.abs(t) < 1e-3, half_coth(t) - t / 2, t / jnp.expm1(t))
        return jnp.einsum("kij,lij->kl", plain, own * plain + half_coth(t) * plain.mT)


def _evaluate(factor: Array, center: Orbit, delta: Array) -> _Point:
    w = center.inverse @ (jnp.exp(delta)[:, None] * factor)
    finite = jnp.isfinite(w).all()
    u, s, vt = jnp.linalg.svd(jnp.where(finite, w, jnp.eye(len(w))))
    logs = 2 * jnp.log(s)
    value = jnp.where(finite & (jnp.ptp(logs) < newton.WIDEST_SPREAD), logs @ logs, jnp.inf)
    return _Point(
        delta=delta,
        value=value,
        logs=logs,
        u=u,
        rows=vt / s[:, None],
        q=center.inverse.T @ u,
        r=center.factor @ u,
    )


def _minimize(factor: Array, center: Orbit, delta: Array, tolerance: Array | float) -> _Point:
    def is_unfinished(state: tuple[_Point, Array, Array]) -> Array:
        point, last_decrease, count = state
        residual = point.gradient @ cho_solve((center.gram_factor, True), point.gradient)
        settled = residual <= tolerance**2 * point.value + newton.NO_STEP
        settled &= (last_decrease < _SMALL_DECREASE) | (point.value < _FLAT_VALUE)
        return (count < newton.MOST_ITERATIONS) & jnp.isfinite(point.value) & ~settled

    def newton_step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, last_decrease, count = state
        curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(point.hessian))
        step = axes @ (
            point.gradient @ axes / jnp.maximum(jnp.abs(curvatures), newton.LEAST_CURVATURE)
        )
        decrease = 4 * point.gradient @ step
        noise = jnp.maximum(newton.HIDDEN_DECREASE, 100 * jnp.finfo(step.dtype).eps)
        nearly_there = decrease < noise * (1 + point.value)

        def is_good(length: Array, trial: _Point) -> Array:
            descends = trial.value <= point.value - newton.SUFFICIENT_SHARE * length * decrease
            return descends | (nearly_there & (trial.value < point.value + 1e3 * noise))

        def shorten(search: tuple[Array, _Point]) -> tuple[Array, _Point]:
            length = newton.SHRINKAGE * search[0]
            return length, _evaluate(factor, center, point.delta - length * step)

        first = jnp.minimum(1.0, newton.LONGEST_STEP / jnp.linalg.norm(step))
        length, trial = lax.while_loop(
            lambda search: ~is_good(*search) & (search[0] > newton.SHORTEST_STEP),
            shorten,
            (first / newton.SHRINKAGE, point._replace(value=jnp.full_like(point.value, jnp.inf))),
        )
        stuck = ~is_good(length, trial) | (nearly_there & (decrease > 0.25 * last_decrease))
        return (
            _choose(stuck, point, trial),
            decrease,
            jnp.where(stuck, newton.MOST_ITERATIONS, count + 1),
        )

    start = _evaluate(factor, center, delta)
    state = (start, jnp.full_like(start.value, jnp.inf), 0)
    return lax.while_loop(is_unfinished, newton_step, state)[0]


def _choose(condition: Array, first: _Point, second: _Point) -> _Point:
    return _Point(*(jnp.where(condition, a, b) for a, b in zip(first, second, strict=True)))


def _restarts_needed(point: _Point, own: Orbit, center: Orbit) -> Array:
    width = jnp.ptp(point.logs)
    stiffness = least_stiffness(own, center)
    risky = rules.is_risky(width, stiffness)
    inflation = jnp.minimum(*(jnp.diag(o.gram).max() - 1 for o in (own, center)))
    margin = point.hessian - rules.soft_share(width, inflation) * center.gram
    soft = jnp.isnan(jnp.linalg.cholesky(margin)).any()
    planned = jnp.minimum(rules.first_restarts(width, stiffness), rules.most_restarts(len(point.u)))
    return planned * (~is_proved_convex(width, stiffness) & (risky | soft))


@lru_cache(maxsize=16)
def _offsets(p: int) -> np.ndarray:
    numbers = range(rules.most_restarts(p))
    with np.errstate(over="ignore"):  # The hash wraps around on purpose.
        return np.array([rules.restart_from(np.zeros(p), number) for number in numbers])


def _restarted(
    factor: Array, center: Orbit, first: _Point, natural: Array, planned: Array
) -> Array:
    offsets, thorough = jnp.asarray(_offsets(len(factor))), rules.most_restarts(len(factor))

    def restart(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, value, done, planned = state
        start = jnp.where(done % 4 < 2, best, natural) + offsets[done]
        trial = _minimize(factor, center, start, 0.03 * rules.ROUGH_TOLERANCE)
        differs = jnp.abs(trial.value - value) > rules.DISTINCT_SHARE * (1 + value)
        return (
            jnp.where(trial.value < value, trial.delta, best),
            jnp.minimum(trial.value, value),
            done + 1,
            jnp.where(differs & jnp.isfinite(trial.value), thorough, planned),
        )

    state = (first.delta, first.value, 0 * planned, planned)
    return lax.while_loop(lambda state: state[2] < state[3], restart, state)[0]


def lowest_minimum(own: Orbit, base: Orbit, tolerance: Array | float) -> _Point:
    """Its value is infinite if a matrix is singular."""
    factor = own.factor
    tolerance = jnp.maximum(tolerance, 10 * jnp.finfo(factor.dtype).eps)
    natural = 0.25 * jnp.log(jnp.sum(own.inverse**2, axis=0) / jnp.sum(base.inverse**2, axis=0))
    natural += jnp.mean(jnp.log(jnp.diag(base.factor) / jnp.diag(factor)) - natural)
    first = _minimize(factor, base, natural, tolerance)
    planned = (own.valid & base.valid & jnp.isfinite(first.value)) * _restarts_needed(
        first, own, base
    )
    delta = _restarted(factor, base, first, natural, planned)
    point = lax.cond(planned > 0, lambda: _minimize(factor, base, delta, tolerance), lambda: first)
    return point._replace(value=jnp.where(own.valid & base.valid, point.value, jnp.inf))


def squared_distance(factor: Array, center: Array, tolerance: Array) -> tuple[Array, ...]:
    # There is no last step to first order here, so the tolerance is squared.
    point = lowest_minimum(orbit_of(factor), orbit_of(center), 10 * tolerance**2)
    value, weighted = (
        jnp.where(point.value < NO_DISTANCE, 0.0, point.value),
        4 * point.q * point.logs,
    )
    valid = (value > 0) & jnp.isfinite(value)
    return (
        value,
        jnp.where(valid, jnp.tril(jnp.exp(point.delta)[:, None] * weighted @ point.rows), 0.0),
        jnp.where(valid, jnp.tril(-weighted @ point.u.T), 0.0),
    )
