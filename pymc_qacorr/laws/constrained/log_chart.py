"""A chart without dead ends for the matrices that meet the constraints.

With M = log C, a free pair's coordinate is M_ij, as in Archakov and Hansen. A bounded pair's is
M_ij + a logit((C_ij - l) / (u - l)), and a fixed pair, for which l = u, has none.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from pymc_qacorr.arrays import LARGEST_PRECISION, Array
from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.hessian import SERIES_GAP, pair_weights
from pymc_qacorr.laws.constrained.powers import exp_hessian_pullback, exp_slopes
from pymc_qacorr.laws.constrained.solver import (
    SOFTNESS,
    Problem,
    hessian_factor,
    is_free,
    logistic,
    problem_of,
    softplus,
    solved,
)
from pymc_qacorr.linalg.basics import (
    combined,
    exponentials,
    hadamard,
    identity,
    log_diagonal,
    mirrored,
    new_vector,
    spread,
    symmetric_part,
    zeros,
)
from pymc_qacorr.linalg.eigen import Eigen
from pymc_qacorr.linalg.products import congruence, sandwich
from pymc_qacorr.linalg.triangular import invert_from_factor, is_factor, solve


class ConstrainedPoint(NamedTuple):
    #: The identity where the Jacobian is zero, so that a likelihood stays finite.
    matrix: Matrix
    #: To the entries that are not fixed; minus infinity beyond float64's range.
    log_jacobian: float
    # The rest saves the pullback its solve.
    m: Vector
    logs: Vector
    ut: Matrix
    hessian_factor: Matrix


@kernel("(n),(p,p),(p,p),(k)->(p,p),(),(k),(p),(p,p),(k,k)")
def constrained_point(x: Vector, lower: Matrix, upper: Matrix, slots: Vector) -> ConstrainedPoint:
    """`slots` gives only the number of constrained entries, the diagonal's among them."""
    p, problem = len(lower), problem_of(x, lower, upper)
    trial, is_solved = solved(problem)
    (logs, ut), factor = trial.logarithm, hessian_factor(problem, trial, True)
    is_solved &= is_factor(factor) and spread(logs) < math.log(LARGEST_PRECISION)
    if not is_solved or len(slots) != len(factor):
        unused = new_vector(len(slots), 0.0)
        return ConstrainedPoint(
            matrix=identity(p),
            log_jacobian=-np.inf,
            m=unused,
            logs=logs,
            ut=ut,
            hessian_factor=zeros(len(slots)),
        )
    matrix, slopes = mirrored(1.0, trial.matrix), exp_slopes(logs, 1.0)
    value = -2.0 * log_diagonal(factor) - p * math.log(2.0)
    for i in range(p):
        for j in range(i + 1):
            value += math.log(slopes[i, j])
    for a, width in enumerate(problem.widths):  # So that the constraints hold to the last bit.
        i, j, entry = (
            int(problem.entries.rows[a]),
            int(problem.entries.columns[a]),
            problem.lower[a],
        )
        if width > 0.0:
            t = (problem.x[a] - trial.m[a]) / SOFTNESS
            value += math.log(width / SOFTNESS) - softplus(t) - softplus(-t)
            entry = min(entry + width * logistic(t), upper[i, j])
        matrix[i, j] = matrix[j, i] = entry
    return ConstrainedPoint(
        matrix=matrix, log_jacobian=value, m=trial.m, logs=logs, ut=ut, hessian_factor=factor
    )


@routine
def _add_slope_gradient(total: Matrix, logs: Vector, scale: float) -> None:
    """Add in place `scale` times the gradient of Σ log of exp's divided differences, over j ≤ i."""
    weights = pair_weights(logs, exponentials(0.5, logs))
    for i in range(len(logs)):
        total[i, i] += scale * 0.5 * (len(logs) + 1)
        for j in range(len(logs)):
            t = logs[i] - logs[j]
            if abs(t) < SERIES_GAP:
                total[i, i] += scale * t * (1 / 12 - t * t * (1 / 720 - t * t * (1 / 30240)))
            else:
                total[i, i] += scale * (0.5 * (weights[i, j] + weights[j, i]) - 1.0) / t


@routine
def _on_entries(problem: Problem, matrix: Matrix) -> Vector:
    """tr(E matrix) for each constrained entry."""
    (rows, columns), sums = problem.entries, new_vector(len(problem.x), 0.0)
    for a in range(len(sums)):
        sums[a] = matrix[int(rows[a]), int(columns[a])] * (1.0 if rows[a] == columns[a] else 2.0)
    return sums


@kernel("(n),(p,p),(p,p),(k),(p,p),(),(k),(p),(p,p),(k,k),(p,p),()->(n)")
def constrained_point_pullback(
    x: Vector,
    lower: Matrix,
    upper: Matrix,
    _slots: Vector,
    _matrix: Matrix,
    value: float,
    m: Vector,
    logs: Vector,
    ut: Matrix,
    factor: Matrix,
    matrix_bar: Matrix,
    value_bar: float,
) -> Vector:
    p, x_bar = len(lower), new_vector(len(x), 0.0)
    if value == -np.inf:
        return x_bar
    problem, logarithm, slopes = problem_of(x, lower, upper), Eigen(logs, ut), exp_slopes(logs, 1.0)
    (rows, columns), inverse = problem.entries, invert_from_factor(factor)
    of_hessian = exp_hessian_pullback(logarithm, problem.entries, inverse)
    of_matrix = hadamard(slopes, sandwich(ut, symmetric_part(matrix_bar)))
    in_basis = combined(1.0, of_matrix, -value_bar, of_hessian)
    _add_slope_gradient(in_basis, logs, value_bar)
    log_bar = congruence(in_basis, ut)
    m_bar, own_bar, barrier = _on_entries(problem, log_bar), zeros(p), new_vector(len(m), 0.0)
    for a, width in enumerate(problem.widths):
        share = logistic((problem.x[a] - m[a]) / SOFTNESS)
        barrier[a] = width * share * (1.0 - share) / SOFTNESS
        if width > 0.0:
            slope = value_bar * (1.0 - 2.0 * share) * (1.0 - inverse[a, a] * barrier[a]) / SOFTNESS
            own_bar[int(rows[a]), int(columns[a])], m_bar[a] = slope, m_bar[a] - slope
    # The best m keeps F's gradient at zero, and so moves by H⁻¹ times what would change that.
    multipliers, moved = solve(factor, m_bar), zeros(p)
    for a, multiplier in enumerate(multipliers):
        i, j = int(rows[a]), int(columns[a])
        moved[i, j] = moved[j, i] = multiplier
        own_bar[i, j] += multiplier * barrier[a]
    free_bar = combined(2.0, log_bar, -1.0, congruence(hadamard(slopes, sandwich(ut, moved)), ut))
    used = 0
    for i in range(p):
        for j in range(i):
            if upper[i, j] > lower[i, j]:
                x_bar[used] = (free_bar if is_free(lower[i, j], upper[i, j]) else own_bar)[i, j]
                used += 1
    return x_bar


class Constraints(NamedTuple):
    """Symmetric matrices of bounds, which are equal at a fixed pair and ±1 at a free one."""

    lower: Array
    upper: Array

    @property
    def open_pairs(self) -> tuple[Array, ...]:
        """The rows and columns of the pairs that have a coordinate."""
        return np.nonzero(np.tril(self.upper > self.lower, -1))

    @property
    def is_constrained(self) -> Array:
        return np.tril((self.lower > -1) | (self.upper < 1), -1)

    @property
    def arguments(self) -> tuple[Array, ...]:
        """What `constrained_point` takes after x."""
        return self.lower, self.upper, np.zeros(len(self.lower) + self.is_constrained.sum())

    def admits(self, matrices: Array, tolerance: float = 0.0) -> Array:
        inside = (matrices >= self.lower - tolerance) & (matrices <= self.upper + tolerance)
        return np.asarray(inside[..., self.is_constrained].all(axis=-1))

    def coordinates(self, matrices: Array, margin: float = 0.0) -> Array:
        """An entry nearer to a bound than `margin` of its range counts as that near."""
        pairs: Any = (..., *self.open_pairs)
        values, axes = np.linalg.eigh(matrices)
        logarithm = (axes * np.log(values)[..., None, :]) @ axes.swapaxes(-1, -2)
        shares = (matrices[pairs] - self.lower[pairs]) / (self.upper - self.lower)[pairs]
        shares = np.clip(shares, margin, 1 - margin) if margin else shares
        return logarithm[pairs] + np.where(self.is_constrained[pairs], SOFTNESS * logit(shares), 0)
