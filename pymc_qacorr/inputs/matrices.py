"""Decide whether matrices are correlation matrices, and say what they are if they are not."""

import math
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array, MatrixLike
from pymc_qacorr.inputs.alignment import Argument, aligned
from pymc_qacorr.inputs.numbers import whole_number
from pymc_qacorr.inputs.reading import READ_IT, Matrices, other_faults, read_matrices

LARGEST_GEOMETRY = 1000
LARGEST_DISTRIBUTION = 200


def check_dimension(p: int, name: str, largest: int) -> None:
    if p < 2:
        raise ValueError(f"{name} is {p}×{p}, but a correlation needs at least 2 variables.")
    if p > largest:
        raise ValueError(
            f"{name} is {p}×{p}, above the limit of {largest} variables. "
            "Split the variables into blocks, or use a factor model."
        )


def variable_count(n: Any, name: str, largest: int = LARGEST_DISTRIBUTION) -> int:
    check_dimension(whole_number(n, name), f"The matrix for {name}={n}", largest)
    return int(n)


def singular_below(matrices: Matrices) -> float:
    """The eigenvalue that rounding alone can give a singular matrix of this size and type."""
    return max(8 * matrices.p * np.finfo(np.float64).eps, 0.5 * matrices.p**0.5 * matrices.epsilon)


def empty_triangle(matrix: Array) -> str | None:
    """Which triangle, "upper" or "lower", is all blank or zero beside a filled one."""
    rows, columns = np.triu_indices(len(matrix), 1)
    upper, lower = matrix[rows, columns], matrix[columns, rows]
    for side, empty, filled in (("upper", upper, lower), ("lower", lower, upper)):
        is_blank = np.isnan(empty).all() or (not np.nan_to_num(empty).any() and filled.any())
        if is_blank and np.isfinite(filled).all():
            return side
    return None


def looks_like_factor(matrix: Array) -> bool:
    """Whether a triangular matrix is a correlation matrix's Cholesky factor, or its transpose."""
    squares = np.square(matrix)
    unit_length = np.allclose(squares.sum(0), 1, atol=1e-3) or np.allclose(
        squares.sum(1), 1, atol=1e-3
    )
    return unit_length and not np.allclose(np.diagonal(matrix), 1, rtol=0, atol=1e-9)


def _form_fault(matrices: Matrices, matrix: Array) -> str:
    """Why a matrix is not finite, symmetric and unit-diagonal with entries inside ±1."""
    if empty_triangle(matrix) and looks_like_factor(matrix):
        return "is not symmetric: it looks like a Cholesky factor L. Pass L @ L.T."
    if side := empty_triangle(matrix):
        blank = "NaN" if np.isnan(matrix).any() else "zero"
        return (
            f"is not symmetric: its {side} triangle is {blank}. qa.as_correlation(matrix) fills in "
            'a triangle; pass diagonal="ignore" for reliabilities on its diagonal, "variances" for '
            f'a covariance, or "absent" if it was printed without one. {READ_IT}'
        )
    if not np.isfinite(matrix).all():
        pair = matrices.describe_pair(*np.argwhere(~np.isfinite(matrix))[0])
        return (
            f"must be finite, but has a missing (NaN) or infinite entry at {pair}. Missing entries "
            "cannot be imputed. Drop that variable or that matrix, or model studies with gaps by "
            "qa.SampleCorrelations; a constant column, or a rolling window that is not yet full "
            "(use .dropna()), gives NaN. " + READ_IT
        )
    diagonal, asymmetry = np.diagonal(matrix), np.abs(matrix - matrix.T)
    off_diagonal = np.abs(matrix - np.diag(diagonal))
    if np.allclose(diagonal, 100) or (np.allclose(diagonal, 1) and 2 < off_diagonal.max() <= 100):
        return (
            "looks like percentages: a correlation matrix has a diagonal of 1 and entries between "
            "-1 and 1. Divide the percentages by 100. " + READ_IT
        )
    if asymmetry.max() > ROUNDING_TOLERANCE * max(1.0, np.abs(diagonal).max()):
        i, j = np.argwhere(asymmetry == asymmetry.max())[0]
        return (
            f"is not symmetric: entry {matrices.describe_pair(i, j)} is {matrix[i, j]:.6g}, but "
            f"its mirror image is {matrix[j, i]:.6g}. Correct it, or keep one triangle and use "
            'qa.as_correlation, or qa.read_correlations(table, triangle="lower").'
        )
    if (error := np.abs(diagonal - 1)).max() > ROUNDING_TOLERANCE:
        i = int(error.argmax())
        return (
            f"must have a unit diagonal, but entry {matrices.describe_pair(i, i)} is "
            f"{diagonal[i]:.7g}. For a covariance matrix, use "
            'qa.as_correlation(matrix, diagonal="variances"); for reliabilities on the diagonal, '
            'diagonal="ignore"; for a triangle printed without it, diagonal="absent".'
        )
    i, j = np.argwhere(off_diagonal == off_diagonal.max())[0]
    return (
        f"is not positive definite: entry {matrices.describe_pair(i, j)} is {matrix[i, j]:.6g}, "
        "outside -1 to 1. Correct that entry."
    )


def _definiteness_fault(matrices: Matrices, matrix: Array) -> str:
    fault = (
        f"is not positive definite: its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}."
    )
    strength = np.abs(np.triu(matrix, 1))
    if strength.max() > 1 - 1e-7:
        pair = matrices.describe_pair(*np.argwhere(strength == strength.max())[0])
        return (
            f"{fault} The variables {pair} are perfectly correlated. Drop the duplicated variable, "
            "or see qa.as_correlation(matrix, repair=True)."
        )
    return (
        f"{fault} Rounding, pairwise deletion or fewer rows than variables cause this. "
        "qa.as_correlation(matrix, repair=True) gives a nearby valid matrix."
    )


def indices_of(flags: ArrayLike) -> list[tuple[int, ...]]:
    return [tuple(index) for index in np.argwhere(flags).tolist()]


def _cleaned(matrices: Matrices) -> tuple[Matrices, Array]:
    """Without rounding noise in the symmetry and the diagonal, and which were further off."""
    values, identity = matrices.values, np.eye(matrices.p)
    with np.errstate(invalid="ignore", over="ignore"):
        clean = 0.5 * (values + values.swapaxes(-1, -2))
        clean[..., identity == 1] = 1.0
        good = np.abs(values - clean) <= ROUNDING_TOLERANCE * (0.5 + 0.5 * identity)
        good &= np.abs(clean) <= 1 + ROUNDING_TOLERANCE
    return replace(matrices, values=clean), ~good.all(axis=(-1, -2))


def _refuse(matrices: Matrices, malformed: Array, indefinite: Array | bool = False) -> NoReturn:
    """Explain the first faulty matrix of a stack, and name the others."""
    faulty = indices_of(malformed | indefinite)
    explain = _form_fault if malformed[faulty[0]] else _definiteness_fault
    names = [matrices.describe(index) for index in faulty]
    fault = explain(matrices, matrices.values[faulty[0]])
    raise ValueError(f"{names[0]} {fault}{other_faults(names)}")


def check_form(matrices: Matrices) -> Matrices:
    """Everything but definiteness."""
    clean, malformed = _cleaned(matrices)
    if malformed.any():
        _refuse(matrices, malformed)
    return clean


def _is_definite(matrices: Matrices, floor: float) -> bool:
    """Whether every eigenvalue is above `floor`."""
    try:
        # The other eigenvalues add up to less than p, so their product is less than e.
        determinants = np.einsum("...ii->...i", matrices.factor).prod(axis=-1) ** 2
        np.linalg.cholesky(
            matrices.values[determinants < math.e * floor] - floor * np.eye(matrices.p)
        )
    except np.linalg.LinAlgError:
        return False
    return True


def check_correlations(matrices: Matrices, largest: int = LARGEST_GEOMETRY) -> Matrices:
    check_dimension(matrices.p, matrices.name, largest)
    (clean, malformed), floor = _cleaned(matrices), singular_below(matrices)
    if malformed.any() or not _is_definite(clean, floor):
        sound = np.where(malformed[..., None, None], np.eye(matrices.p), clean.values)
        smallest = np.linalg.eigvalsh(sound)[..., 0]
        # Where the two tests disagree by a rounding error, the worst matrix is the faulty one.
        limit = floor if malformed.any() else max(floor, float(smallest.min()))
        _refuse(matrices, malformed, smallest <= limit)
    return clean


def correlations(
    matrix: MatrixLike | Matrices, name: str, largest: int = LARGEST_GEOMETRY
) -> Matrices:
    """Read and check correlation matrices. Those that have been checked pass through."""
    if isinstance(matrix, Matrices):
        return matrix
    return check_correlations(read_matrices(matrix, name), largest)


def one_correlation(matrix: MatrixLike | Matrices, name: str) -> Matrices:
    """Read and check a single center for the distribution."""
    checked = correlations(matrix, name, LARGEST_DISTRIBUTION)
    if checked.batch_shape:
        raise ValueError(
            f"{name} must be one matrix here, but has shape {checked.values.shape}. "
            "Call once per matrix."
        )
    return checked


def check_factors(factors: Matrices) -> Matrices:
    """Check Cholesky factors of correlation matrices, and return those matrices."""
    values = factors.values
    if np.isfinite(values).all():
        bad = np.triu(values, 1).any(axis=(-1, -2))
        bad |= (np.diagonal(values, axis1=-1, axis2=-2) <= 0).any(axis=-1)
        if bad.any():
            raise ValueError(
                f"{factors.describe_all(indices_of(bad))} must be a lower-triangular Cholesky "
                "factor with a positive diagonal. Pass np.linalg.cholesky(corr)."
            )
    return check_correlations(replace(factors, values=values @ values.swapaxes(-1, -2)))


def paired(first: Matrices, second: Matrices, *numbers: Argument) -> tuple[Any, ...]:
    """Two stacks, and numbers for each of their matrices, in one order. Both get the labels."""
    lenient = replace(second, may_differ=True) if first.batch_keys and second.batch_keys else second
    lined_up = aligned(first, lenient, *numbers)
    first, second, *ordered = lined_up.arguments
    if first.p != second.p:
        raise ValueError(
            f"{first.name} is {first.p}×{first.p} but {second.name} is {second.p}×{second.p}. "
            "Pass matrices of the same variables."
        )
    broadcast_batches({first.name: first.batch_shape, second.name: second.batch_shape})
    keys = first.batch_keys if first.keys else second.batch_keys
    if lined_up.labels is None and not any(keys):
        return first, second, *ordered  # Copies would factor their matrices again.
    is_plain = all(one.is_plain or one.labels is None for one in (first, second))
    first = replace(first, labels=lined_up.labels, batch_keys=keys, is_plain=is_plain)
    return first, replace(second, labels=lined_up.labels, is_plain=is_plain), *ordered


def broadcast_batches(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {listing}. Give one value, or one per matrix."
        ) from None


def tangents(matrix: MatrixLike, name: str) -> Matrices:
    """Read and check tangent vectors: symmetric matrices with a zero diagonal."""
    read = read_matrices(matrix, name)
    values = read.values
    if np.isfinite(values).all():
        allowed = ROUNDING_TOLERANCE * max(1.0, np.abs(values).max())
        clean = 0.5 * (values + values.swapaxes(-1, -2)) * (1 - np.eye(read.p))
        if np.abs(values - clean).max() <= allowed:
            return replace(read, values=clean)
    raise ValueError(
        f"{name} must be finite and symmetric with a zero diagonal, as qa.log_map returns it."
    )
