"""The valid matrix that replaces one which is not positive definite."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import RepairWarning
from pymc_qacorr.inputs.matrices import singular_below
from pymc_qacorr.inputs.reading import Matrices

#: A prior lets each eigenvalue vary by a factor, so a floor near zero would assert a dependence.
DEFAULT_FLOOR = 0.02
_MOST_PROJECTIONS = 500
#: One decimal is a guess rather than a rounding, and past six no table is printed.
_DECIMALS = range(2, 7)


def unit_diagonal(matrix: Array) -> Array:
    scales = np.sqrt(np.diagonal(matrix))
    return matrix / np.outer(scales, scales)


def rounding_of(printed: Array, epsilon: float) -> float:
    """Half a unit in the last decimal of these numbers; zero if they were not rounded."""
    numbers = printed[np.isfinite(printed)]
    for decimals in _DECIMALS:
        if np.allclose(numbers, numbers.round(decimals), rtol=max(2 * epsilon, 1e-12), atol=1e-15):
            return 0.5 * 10.0**-decimals
    return 0.0


def _nearest(matrix: Array, floor: float) -> Array:
    """Higham's (2002) alternating projections, onto eigenvalues of at least `floor`."""
    current, correction = matrix, np.zeros_like(matrix)
    for _ in range(_MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(current - correction)
        definite = (vectors * np.maximum(values, floor)) @ vectors.T
        correction = definite - (current - correction)
        current = definite.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(current - definite).max() < 1e-10:
            break
    return unit_diagonal(definite)


def _rounding_explains(matrix: Array, rounding: float) -> bool:
    """Whether uniform errors of this size would plausibly give the smallest eigenvalue.

    Among k eigenvalues near zero, errors of sd s lower the smallest by about 2√k s, give or take s.
    """
    values, sd = np.linalg.eigvalsh(matrix), rounding / np.sqrt(3)
    n_near_zero = np.sum(values < 2 * np.sqrt(len(matrix)) * sd)
    return bool(values[0] > -(2 * np.sqrt(n_near_zero) + 2.2) * sd)


def _within(matrix: Array, leeway: Array, floor: float) -> Array:
    """Move each entry by at most its leeway, to raise the eigenvalues toward `floor`."""
    below = np.tril_indices(len(matrix), -1)

    def moved(shares: Array) -> Array:
        change = np.zeros_like(matrix)
        change[below] = shares * leeway[below]
        return matrix + change + change.T

    def shortfall(shares: Array) -> tuple[float, Array]:
        values, vectors = np.linalg.eigh(moved(shares))
        gaps = np.maximum(1 - values / floor, 0)
        return gaps @ gaps, -4 / floor * (leeway * ((vectors * gaps) @ vectors.T))[below]

    start, options = np.zeros(len(below[0])), {"maxiter": 200}
    bounds = [(-1, 1)] * len(start)
    return moved(minimize(shortfall, start, jac=True, bounds=bounds, options=options).x)


def _by_default(matrix: Array, leeway: Array) -> tuple[Array, bool]:
    """The repaired matrix, and whether it still rounds to the given one."""
    usual, rounding = _nearest(matrix, DEFAULT_FLOOR), float(np.median(leeway))
    if (np.abs(usual - matrix) <= leeway).all():
        return usual, True
    if rounding and _rounding_explains(matrix, rounding):
        for floor in min(rounding, DEFAULT_FLOOR) / 4.0 ** np.arange(4):
            candidate = _within(matrix, 0.999 * leeway, floor)
            if np.linalg.eigvalsh(candidate)[0] > floor / 4:
                return candidate, True
    return usual, False


def repaired(matrices: Matrices, floor: float | None, leeway: Array) -> Matrices:
    """`leeway` is how far rounding can have moved each entry. It counts only without a `floor`."""
    values = matrices.values.copy()
    smallest = np.linalg.eigvalsh(values)[..., 0]
    for index in map(tuple, np.argwhere(smallest <= 2 * singular_below(matrices))):
        if floor is None:
            values[index], is_rounding = _by_default(values[index], leeway[index])
        else:
            values[index], is_rounding = _nearest(values[index], floor), False
        change = np.abs(values[index] - matrices.values[index])
        i, j = np.argwhere(change == change.max())[0]
        warnings.warn(
            f"Repaired {matrices.describe(index)}: its smallest eigenvalue went from "
            f"{smallest[index]:.3g} to {np.linalg.eigvalsh(values[index])[0]:.3g}. The largest "
            f"change is {change.max():.3g}, at {matrices.describe_pair(i, j)}"
            + (", which is within the rounding of its entries." if is_rounding else "."),
            RepairWarning,
            stacklevel=3,
        )
    return replace(matrices, values=values)
