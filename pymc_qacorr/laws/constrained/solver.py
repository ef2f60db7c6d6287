"""Newton's method for the entries of M = log C that the constraints determine.

    F(m) = ½ tr exp(M) - Σ w l m + Σ_bounded a (u - l) softplus((x - m) / a)

Here m runs over the diagonal, where w is ½, and over the bounded and fixed pairs, where it is 1.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, empty, inlined, routine
from pymc_qacorr.geometry.newton import HIDDEN_DECREASE, SHORTEST_STEP, SHRINKAGE, SUFFICIENT_SHARE
from pymc_qacorr.laws.constrained.powers import Entries, exp_hessian, exp_of, tables_of
from pymc_qacorr.linalg.basics import dot, mixed, new_vector, scaled, spread, zeros
from pymc_qacorr.linalg.eigen import Eigen, eigen
from pymc_qacorr.linalg.triangular import cholesky, is_factor, solve

#: a. With it, a bounded pair's coordinate bends about as much as a free one's.
SOFTNESS = 0.25
#: Ordinary points take 4 to 8.
MOST_ITERATIONS = 100
#: The constraints are met to this, per entry.
TOLERANCE = 1e-11
#: No entry of M moves further in one step: exp(M) would leave the reach of its quadratic model.
LONGEST_MOVE = 2.0
#: Eigenvalues of M this far apart are far beyond float64, as when no matrix meets the constraints.
WIDEST_SPREAD = 60.0
#: After a step that shrinks the squared gradient this much, the same Hessian serves again.
_FAST_PROGRESS = 1e-3


class Problem(NamedTuple):
    """All but `free` have a number for each constrained entry."""

    #: M, with zeros at the constrained entries.
    free: Matrix
    entries: Entries
    lower: Vector
    #: u - l, which is zero for a fixed entry.
    widths: Vector
    x: Vector


@inlined
def is_free(lower: float, upper: float) -> bool:
    return lower == -1.0 and upper == 1.0


@inlined
def logistic(t: float) -> float:
    return 1.0 / (1.0 + math.exp(-t))


@inlined
def softplus(t: float) -> float:
    return max(t, 0.0) + math.log1p(math.exp(-abs(t)))


@routine
def problem_of(x: Vector, lower: Matrix, upper: Matrix) -> Problem:
    """`x` has a number for each pair that is not fixed, row by row below the diagonal."""
    p, count, used = len(lower), 0, 0
    free, table = zeros(p), empty(5, p * (p + 1) // 2)
    rows, columns, lows, widths, own = table[0], table[1], table[2], table[3], table[4]
    for i in range(p):
        for j in range(i + 1):
            low, width = (lower[i, j], upper[i, j] - lower[i, j]) if j < i else (1.0, 0.0)
            coordinate = x[used] if width > 0.0 and used < len(x) else np.nan
            used += width > 0.0
            if j < i and is_free(lower[i, j], upper[i, j]):
                free[i, j] = free[j, i] = coordinate
            else:
                rows[count], columns[count], lows[count], widths[count] = i, j, low, width
                own[count], count = coordinate if width > 0.0 else 0.0, count + 1
    entries = Entries(rows[:count], columns[:count])
    return Problem(
        free=free, entries=entries, lower=lows[:count], widths=widths[:count], x=own[:count]
    )


class Trial(NamedTuple):
    m: Vector
    value: float
    gradient: Vector
    #: The curvature of the last sum.
    barrier: Vector
    logarithm: Eigen
    matrix: Matrix


@routine
def _trial(problem: Problem, m: Vector) -> Trial:
    (rows, columns), log_matrix = problem.entries, scaled(1.0, problem.free)
    for a in range(len(m)):
        log_matrix[int(rows[a]), int(columns[a])] = log_matrix[int(columns[a]), int(rows[a])] = m[a]
    logarithm = eigen(log_matrix)
    matrix, value = exp_of(logarithm), 0.0
    gradient, barrier = new_vector(len(m), 0.0), new_vector(len(m), 0.0)
    for a in range(len(m)):
        i, j, width = int(rows[a]), int(columns[a]), problem.widths[a]
        if i == j:
            value, gradient[a] = value + 0.5 * (matrix[i, i] - m[a]), 0.5 * (matrix[i, i] - 1.0)
            continue
        value, gradient[a] = value - problem.lower[a] * m[a], matrix[i, j] - problem.lower[a]
        if width > 0.0:
            t = (problem.x[a] - m[a]) / SOFTNESS
            share = logistic(t)
            value, gradient[a] = value + SOFTNESS * width * softplus(t), gradient[a] - width * share
            barrier[a] = width * share * (1.0 - share) / SOFTNESS
    return Trial(
        m=m, value=value, gradient=gradient, barrier=barrier, logarithm=logarithm, matrix=matrix
    )


@routine
def hessian_factor(problem: Problem, trial: Trial, is_exact: bool) -> Matrix:
    hessian = exp_hessian(tables_of(trial.logarithm, is_exact), problem.entries)
    for a in range(len(hessian)):
        hessian[a, a] += trial.barrier[a]
    return cholesky(hessian)


@routine
def _start(problem: Problem) -> Trial:
    """Guess C, and take it for M, less what the other entries of its row would add to it.

    Then shift the diagonal of M by the logs of what that of exp(M) has become.
    """
    (rows, columns), m = problem.entries, new_vector(len(problem.x), 0.0)
    sums = new_vector(len(problem.free), 1e-9)
    for a in range(len(m)):
        if rows[a] != columns[a]:
            middle = problem.lower[a] + 0.5 * problem.widths[a]
            m[a] = problem.lower[a] + problem.widths[a] * logistic(2.0 * (problem.x[a] - middle))
            sums[int(rows[a])] += abs(m[a])
            sums[int(columns[a])] += abs(m[a])
    for a in range(len(m)):
        shared = 0.25 * (sums[int(rows[a])] + sums[int(columns[a])])
        m[a] *= math.log1p(shared) / shared
    matrix = _trial(problem, m).matrix
    for a in range(len(m)):
        if rows[a] == columns[a]:
            m[a] = -math.log(matrix[int(rows[a]), int(rows[a])])
    return _trial(problem, m)


@routine
def _descended(problem: Problem, best: Trial, step: Vector) -> Trial:
    """A shorter step until F falls. `best` itself if none does."""
    decrease, length = dot(best.gradient, step), 1.0
    for move in step:
        length = min(length, LONGEST_MOVE / abs(move))
    is_hidden = decrease < HIDDEN_DECREASE * (1.0 + abs(best.value))
    while length > SHORTEST_STEP:
        trial = _trial(problem, mixed(1.0, best.m, -length, step))
        if is_hidden or trial.value <= best.value - SUFFICIENT_SHARE * length * decrease:
            return trial
        length *= SHRINKAGE
    return best


class Solved(NamedTuple):
    trial: Trial
    is_solved: bool


@routine
def solved(problem: Problem) -> Solved:
    best, previous, factor = _start(problem), 0.0, zeros(0)
    for _ in range(MOST_ITERATIONS):
        size = dot(best.gradient, best.gradient)
        if size < len(best.m) * TOLERANCE**2:
            return Solved(best, True)
        if size == previous or not (
            size < np.inf and spread(best.logarithm.values) < WIDEST_SPREAD
        ):
            break
        if not size < _FAST_PROGRESS * previous:
            factor = hessian_factor(problem, best, False)
        if not is_factor(factor):
            break
        best, previous = _descended(problem, best, solve(factor, best.gradient)), size
    return Solved(best, False)
