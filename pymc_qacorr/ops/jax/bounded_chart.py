"""The constrained chart in JAX: the solver of `laws.constrained`, in array form."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pymc_qacorr.arrays import LARGEST_PRECISION
from pymc_qacorr.geometry import newton
from pymc_qacorr.laws.constrained import solver
from pymc_qacorr.laws.constrained.powers import NODES, WEIGHTS
from pymc_qacorr.laws.constrained.solver import SOFTNESS
from pymc_qacorr.ops.jax import manifold


class _Problem(NamedTuple):
    free: Array
    rows: Array
    columns: Array
    lower: Array
    widths: Array
    x: Array

    def with_entries(self, matrix: Array, values: Array) -> Array:
        return (
            matrix.at[self.rows, self.columns].set(values).at[self.columns, self.rows].set(values)
        )


def _problem(x: Array, lower: Array, upper: Array, count: int) -> _Problem:
    below, identity = jnp.tri(len(lower), k=-1, dtype=bool), jnp.eye(len(lower), dtype=bool)
    is_open, is_free = below & (upper > lower), below & (lower == -1) & (upper == 1)
    placed = jnp.zeros_like(lower).at[jnp.nonzero(is_open, size=len(x))].set(x)
    at = rows, columns = jnp.nonzero(identity | (below & ~is_free), size=count)
    free, low = jnp.where(is_free, placed, 0.0), jnp.where(identity, 1.0, lower)
    widths = is_open * (upper - lower)
    return _Problem(
        free=free + free.T,
        rows=rows,
        columns=columns,
        lower=low[at],
        widths=widths[at],
        x=placed[at],
    )


class _Trial(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array
    matrix: Array
    logs: Array


def _trial(problem: _Problem, m: Array) -> _Trial:
    logs, u, change = manifold.decompose(problem.with_entries(problem.free, m))

    def power(s: Array | float) -> Array:
        slopes = (
            s * jnp.exp(s * (logs[:, None] + logs) / 2) * manifold.sinhc(s * (logs[:, None] - logs))
        )
        return u @ (jnp.diag(jnp.exp(s * logs)) + slopes * change) @ u.T

    _, i, j, lower, widths, x = problem
    matrix, powers, half = (
        power(1.0),
        jax.vmap(power)(NODES[-1]),
        jnp.where(i == j, 0.5, 1.0),
    )
    a, b = powers[:, i], (WEIGHTS[-1, :, None, None] * powers[::-1])[:, j]
    t = (x - m) / SOFTNESS
    share = jax.nn.sigmoid(t)
    hessian = jnp.outer(half, half) * (a[:, :, i] * b[:, :, j] + a[:, :, j] * b[:, :, i]).sum(
        axis=0
    )
    return _Trial(
        value=0.5 * jnp.trace(matrix) - (half * lower) @ m + SOFTNESS * widths @ jax.nn.softplus(t),
        gradient=half * (matrix[i, j] - lower) - widths * share,
        hessian=hessian + jnp.diag(widths * share * (1 - share) / SOFTNESS),
        matrix=matrix,
        logs=logs + jnp.diag(change),
    )


def _solved(count: int, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The best m, and one if it was found."""
    problem = _problem(x, lower, upper, count)
    noise = 1e3 * jnp.finfo(x.dtype).eps

    def is_met(trial: _Trial) -> Array:
        return trial.gradient @ trial.gradient < count * jnp.maximum(solver.TOLERANCE, noise) ** 2

    def is_unfinished(state: tuple[Array, _Trial, Array]) -> Array:
        _, trial, done = state
        return (
            ~is_met(trial)
            & (done < solver.MOST_ITERATIONS)
            & (jnp.ptp(trial.logs) < solver.WIDEST_SPREAD)
        )

    def newton_step(state: tuple[Array, _Trial, Array]) -> tuple[Array, _Trial, Array]:
        m, best, done = state
        step = jnp.linalg.solve(best.hessian, best.gradient)
        decrease = best.gradient @ step
        is_hidden = decrease < jnp.maximum(newton.HIDDEN_DECREASE, noise) * (
            1 + jnp.abs(best.value)
        )

        def is_too_long(length: Array) -> Array:
            gain = best.value - _trial(problem, m - length * step).value
            return (
                ~is_hidden
                & ~(gain >= newton.SUFFICIENT_SHARE * length * decrease)
                & (length > newton.SHORTEST_STEP)
            )

        first = jnp.minimum(1.0, solver.LONGEST_MOVE / jnp.abs(step).max())
        m = m - lax.while_loop(is_too_long, lambda length: newton.SHRINKAGE * length, first) * step
        return m, _trial(problem, m), done + 1

    start = problem.with_entries(problem.free, jnp.zeros(count))
    m = jnp.where(
        problem.rows == problem.columns,
        -jnp.log(jnp.diag(jax.scipy.linalg.expm(start)))[problem.rows],
        0.0,
    )
    m, trial, _ = lax.while_loop(is_unfinished, newton_step, (m, _trial(problem, m), 0))
    is_solved = is_met(trial) & (jnp.ptp(trial.logs) < np.log(LARGEST_PRECISION))
    return jnp.where(is_solved, m, 0.0), is_solved.astype(x.dtype)


def constrained_point(x: Array, lower: Array, upper: Array, slots: Array) -> tuple[Array, ...]:
    p, count = len(lower), len(slots)
    m, is_solved = manifold.held_constant(partial(_solved, count))(x, lower, upper)
    problem = _problem(jnp.where(is_solved > 0, x, 0.0), lower, upper, count)
    _, gradient, hessian, *_ = _trial(problem, m)
    m = m - jnp.linalg.solve(lax.stop_gradient(hessian), gradient - lax.stop_gradient(gradient))
    trial, t, is_bounded = _trial(problem, m), (problem.x - m) / SOFTNESS, problem.widths > 0
    bounded = (
        jnp.log(jnp.where(is_bounded, problem.widths, 1.0) / SOFTNESS)
        - jax.nn.softplus(t)
        - jax.nn.softplus(-t)
    )
    value = (
        0.5 * (p + 1) * trial.logs.sum()
        + 0.5 * jnp.log(manifold.sinhc(trial.logs[:, None] - trial.logs)).sum()
    )
    value += is_bounded @ bounded - jnp.linalg.slogdet(trial.hessian)[1] - p * np.log(2)
    entries = jnp.minimum(
        problem.lower + problem.widths * jax.nn.sigmoid(t), upper[problem.rows, problem.columns]
    )
    matrix = problem.with_entries(0.5 * (trial.matrix + trial.matrix.T), entries)
    unused = slots, jnp.zeros(p), jnp.zeros((p, p)), jnp.zeros((count, count))
    return (
        jnp.where(is_solved > 0, matrix, jnp.eye(p)),
        jnp.where(is_solved > 0, value, -jnp.inf),
        *unused,
    )
