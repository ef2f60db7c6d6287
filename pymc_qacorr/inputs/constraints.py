"""Bounds and fixed entries, from numbers, matrices or dicts by pair to two matrices."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.alignment import VARIABLES
from pymc_qacorr.inputs.labels import Labels, as_text, listing
from pymc_qacorr.inputs.numbers import finite, refuse_tensor
from pymc_qacorr.inputs.reading import Matrices, read_matrices

#: All pairs of 45 variables. A gradient's cost grows like the cube of their number.
MOST_CONSTRAINTS = 1000


def name_pairs(pairs: Iterable[Sequence[int] | Array], labels: Labels) -> list[str]:
    return [f"({labels[min(pair)]}, {labels[max(pair)]})" for pair in pairs]


def position_of(key: Hashable, labels: Labels, name: str) -> int:
    """By label, or else by position."""
    texts = list(map(as_text, labels))
    if as_text(key) in texts:
        return texts.index(as_text(key))
    has_numbers = any(text.isdigit() for text in texts)
    if isinstance(key, int | np.integer) and 0 <= key < len(labels) and not has_numbers:
        return int(key)
    raise ValueError(
        f"{name} names the unknown variable {key!r}. The variables are {list(labels)}; labels "
        "come from the center of dist, or from the coords of dims."
    )


def _from_pairs(given: Mapping[Any, Any], labels: Labels, name: str) -> Array:
    matrix = np.full((len(labels),) * 2, np.nan)
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(f"{name} must have pairs for keys, such as (0, 1), not {pair!r}.")
        i, j = (position_of(key, labels, name) for key in pair)
        if i == j:
            raise ValueError(f"{name} has the diagonal entry {pair}, which is always 1. Remove it.")
        number = finite(value, f"{name}[{pair}]")
        if number.ndim or abs(matrix[i, j] - number) > 0:
            raise ValueError(f"{name} gives the pair {pair} two values. Keep one.")
        matrix[i, j] = matrix[j, i] = number
    return matrix


def constraint_matrix(given: MatrixLike | None, name: str) -> Matrices | None:
    """The argument that has to be aligned, if it is a matrix. It may lack some variables."""
    refuse_tensor(given, name)
    if given is None or _is_number(given) or isinstance(given, Mapping):
        return None
    return replace(read_matrices(given, name), may_lack=(VARIABLES,))


def _from_matrix(read: Matrices, labels: Labels, name: str) -> Array:
    if read.values.shape != (len(labels),) * 2:
        raise ValueError(
            f"{name} must be one {len(labels)}×{len(labels)} matrix, with NaN for no constraint, "
            f"but has shape {read.values.shape}."
        )
    values, diagonal = read.values, np.diagonal(read.values)
    # A diagonal that says what always holds, as in np.zeros((p, p)) for lower, constrains nothing.
    is_idle = {"lower": diagonal <= 0, "upper": False, "fixed": False}[name] | (diagonal == 1)
    if (faulty := np.flatnonzero(~np.isnan(diagonal) & ~is_idle)).size:
        raise ValueError(
            f"{name} has {diagonal[faulty[0]]:g} on the diagonal, for {labels[faulty[0]]}, which "
            "is always 1. Put NaN there."
        )
    if (clashes := np.argwhere(np.abs(np.tril(values - values.T, -1)) > 0)).size:
        raise ValueError(
            f"{name} gives {listing(name_pairs(clashes, labels))} two values, one in each "
            "triangle. Make it symmetric, or fill one triangle with NaN."
        )
    return np.where(np.eye(len(labels)), np.nan, np.fmax(values, values.T))


def _is_number(given: object) -> bool:
    return np.isscalar(given) or getattr(given, "ndim", None) == 0


def _read(given: Any, labels: Labels, name: str) -> Array:
    """NaN where there is no constraint."""
    if given is None or _is_number(given):
        if name == "fixed" and given is not None:
            raise ValueError("fixed must be a matrix or a dict by pair, such as {(0, 1): 0}.")
        matrix = np.where(
            np.eye(len(labels)), np.nan, np.nan if given is None else finite(given, name)
        )
    else:
        matrix = (_from_pairs if isinstance(given, Mapping) else _from_matrix)(given, labels, name)
    outside = (np.abs(matrix) >= 1) if name == "fixed" else (np.abs(matrix) > 1)
    if (faulty := np.argwhere(np.tril(outside))).size:
        raise ValueError(
            f"{name} is {matrix[tuple(faulty[0])]:g} for {listing(name_pairs(faulty, labels))}, "
            "but a correlation lies strictly between -1 and 1."
        )
    return matrix


def read_constraints(
    lower: MatrixLike | None, upper: MatrixLike | None, fixed: MatrixLike | None, labels: Labels
) -> tuple[Array, Array]:
    """The lower and upper bound of every pair: ±1 if it has none, and both its value if fixed.

    One that is a matrix comes as the aligned result of `constraint_matrix`.
    """
    given = {"lower": lower, "upper": upper, "fixed": fixed}
    low, high, values = (_read(x, labels, name) for name, x in given.items())
    is_fixed = ~np.isnan(values)
    for bound, argument in ((low, lower), (high, upper)):
        bound[is_fixed & _is_number(argument)] = np.nan
    low, high = np.nan_to_num(low, nan=-1.0), np.nan_to_num(high, nan=1.0)
    faults = {
        "lower must be below upper, but is not for {}. To pin a pair, use fixed.": low >= high,
        "fixed lies outside the bounds that are given for {}. Remove the bound or the value.": (
            (values < low) | (values > high)
        ),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            raise ValueError(
                fault.format(listing(name_pairs(np.argwhere(np.tril(faulty)), labels)))
            )
    low, high = np.where(is_fixed, values, low), np.where(is_fixed, values, high)
    if (count := np.tril((low > -1) | (high < 1)).sum()) > MOST_CONSTRAINTS:
        raise ValueError(
            f"lower, upper and fixed constrain {count:,} pairs, above the limit of "
            f"{MOST_CONSTRAINTS:,}. Constrain only the pairs in doubt, or use a factor model."
        )
    if is_fixed.sum() == is_fixed.size - len(labels):
        raise ValueError("fixed leaves no pair to vary. Use that matrix as a constant.")
    return low, high
