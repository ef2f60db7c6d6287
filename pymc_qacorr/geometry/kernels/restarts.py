"""When the alignment objective may have a lower minimum than the one found, and the search for it.

The thresholds come from searches over random pairs; `tests/long/stress.py` measures what they miss.
"""

import math
from typing import Any

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, jit, routine
from pymc_qacorr.geometry.kernels.hessian import fill_weights, quarter_hessian
from pymc_qacorr.geometry.kernels.linalg import cholesky, copy
from pymc_qacorr.geometry.kernels.newton import (
    DELTA,
    HESSIAN,
    LOGS,
    N_VECTORS,
    QT,
    ROOTS,
    RT,
    WEIGHTS,
    minimize,
    spread,
)
from pymc_qacorr.geometry.kernels.random import hashed_uniform
from pymc_qacorr.geometry.kernels.volume import MATRIX, PRECISION, orbit_of

#: Below this spread f is convex whatever the matrices are.
SAFE_SPREAD = 4.5
#: A minimum is soft where H/4 falls below this share of N.
SOFT_SHARE = 0.3
#: The search keeps the best scaling and the natural start after the solver's own vectors.
_BEST, NATURAL, RESTART_VECTORS = range(N_VECTORS, N_VECTORS + 3)


@jit
def _stiffness(orbit: Array) -> float:
    """Gershgorin's bound on the largest eigenvalue of S∘S⁻¹."""
    largest = 1.0
    for i in range(orbit.shape[1]):
        total = 0.0
        for j in range(orbit.shape[1]):
            total += abs(orbit[MATRIX, i, j] * orbit[PRECISION, i, j])
        largest = max(largest, total)
    return largest


@jit
def _is_convex(width: float, stiffness: float) -> bool:
    """Whether f is strictly convex wherever the spread is at most `width`; see the manual."""
    skew_share = (stiffness - 1.0) / (stiffness + 1.0)
    return width / math.tanh(0.5 * width) - 2.0 > skew_share * width * width / 8.0


# This rule and the next have no branches, so that JAX can trace them too.
@jit
def is_risky(width: Any, stiffness: Any) -> Any:
    """Whether a firm minimum may still hide a lower one.

    That was seen from a spread of 10.2 at a stiffness of 27, down to 7.9 at 1e8.
    """
    return (stiffness > 10.0) & (width > 7.0 + 10.0 / stiffness**0.5)


@jit
def first_restarts(width: Any, stiffness: Any) -> Any:
    """How many restarts to plan before any has found a second minimum."""
    return 8 + 56 * (stiffness > 50.0) + 200 * (width > 13.0)


@jit
def most_restarts(p: int) -> int:
    return max(8, min(200, 2 * (10000 // (p * p))))


@routine
def _is_soft(m: Block, v: Matrix) -> bool:
    """A second minimum is born where H turns singular: look for a loss of curvature against N."""
    fill_weights(v[LOGS], v[ROOTS], m[WEIGHTS:])
    quarter_hessian(m[QT], m[RT], m[WEIGHTS:], m[HESSIAN])
    for i in range(m.shape[1]):
        m[HESSIAN, i, i] -= SOFT_SHARE
        for j in range(i + 1):
            m[HESSIAN, i, j] -= SOFT_SHARE * m[MATRIX, i, j] * m[PRECISION, i, j]
    return not cholesky(m[HESSIAN], m[HESSIAN])


@routine
def restarts_needed(factor: Matrix, m: Block, v: Matrix, orbit: Block) -> int:
    """Zero, unless the minimum in the blocks might not be the lowest. `orbit` is scratch."""
    width = spread(v[LOGS])
    if width < SAFE_SPREAD or _is_convex(width, _stiffness(m)):
        return 0
    stiffness = _stiffness(m)
    if orbit_of(factor, orbit):
        stiffness = min(stiffness, _stiffness(orbit))
    if _is_convex(width, stiffness) or not (is_risky(width, stiffness) or _is_soft(m, v)):
        return 0
    return min(first_restarts(width, stiffness), most_restarts(m.shape[1]))


@jit
def restart_offset(pair: int, k: int, p: int) -> float:
    """Entry k of a fixed displacement: dense and short, or sparse and long, in turn."""
    u = 2.0 * hashed_uniform(0, pair * p + k) - 1.0
    return (3.0 * u, 6.0 * u**5, 1.0 * u, 5.0 * u**3, 8.0 * u**9)[pair % 5]


@routine
def restart(
    factor: Matrix,
    value: float,
    planned: int,
    may_extend: bool,
    m: Block,
    v: Matrix,
    report: Vector,
) -> None:
    """Try fixed starts and leave the best scaling in v[DELTA]; report the gap and the count."""
    p = factor.shape[0]
    copy(v[DELTA], v[_BEST])
    runner_up, done = np.inf, 0
    while done < planned:
        # Opposite pairs make the search the same when the two matrices swap places.
        pair, sign = done // 2, 1.0 - 2.0 * (done % 2)
        origin = _BEST if pair % 2 == 0 else NATURAL
        for k in range(p):
            v[DELTA, k] = v[origin, k] + sign * restart_offset(pair, k, p)
        trial = minimize(factor, 1e-5, m, v)
        done += 1
        if abs(trial - value) > 1e-7 * (1.0 + value):
            runner_up = min(runner_up, max(trial, value))
            if may_extend and trial < np.inf:
                planned = most_restarts(p)
        if trial < value:
            value = trial
            copy(v[DELTA], v[_BEST])
    copy(v[_BEST], v[DELTA])
    report[1] = math.sqrt(runner_up) - math.sqrt(value) if runner_up < np.inf else 0.0
    report[2] = 1.0 + done
