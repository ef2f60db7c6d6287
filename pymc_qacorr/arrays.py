"""Type names, float64 limits and small array functions shared by every layer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse


class Table(Protocol):
    """A data frame of any library, eager or lazy."""

    @property
    def columns(self) -> object: ...


#: Always float64. NumPy's own annotations lose that through linear algebra.
Array: TypeAlias = NDArray[Any]
#: Numbers, or one for each key.
NumbersLike: TypeAlias = ArrayLike | Mapping[Any, float]
#: One matrix or a stack: arrays, nested lists, DataFrames, lists or dicts of them, or DataArrays.
MatrixLike: TypeAlias = ArrayLike | Table | Sequence[object] | Mapping[Any, object]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

#: Asymmetry, or a diagonal's distance from one, that still counts as rounding. Covers float32.
ROUNDING_TOLERANCE = 1e-6
#: A correlation matrix whose inverse has a larger diagonal entry is singular for float64.
LARGEST_PRECISION = 1e15


class FrozenArray(NamedTuple):
    """An array that can be hashed and compared."""

    content: bytes
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Array) -> "FrozenArray":
        return cls(np.asarray(array, float).tobytes(), np.shape(array))

    @property
    def array(self) -> Array:
        return np.frombuffer(self.content).reshape(self.shape).copy()


def n_pairs(p: int) -> int:
    """The number of free correlations, d, among p variables."""
    return p * (p - 1) // 2


def pairs_of(matrices: Array) -> Array:
    """The entries above the diagonal, in the order of `pair_names`."""
    return matrices[(..., *np.triu_indices(matrices.shape[-1], 1))]


def in_order(matrices: Array, positions: list[int]) -> Array:
    return matrices.take(positions, axis=-1).take(positions, axis=-2)


def unit_diagonal(matrices: Array) -> Array:
    roots = np.sqrt(np.diagonal(matrices, axis1=-1, axis2=-2))
    return matrices / roots[..., None] / roots[..., None, :]


def symmetric_root(matrices: Array) -> Array:
    squares, axes = np.linalg.eigh(matrices)
    return axes * np.sqrt(np.maximum(squares, 0))[..., None, :] @ axes.mT


def sums_by(values: Array, numbers: Array, count: int | None = None) -> Array:
    """The sums of rows, by their `numbers`."""
    shape = (numbers.max() + 1 if count is None else count, len(numbers))
    return (
        sparse.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))), shape)
        @ values
    )
