"""Type names and float64 limits shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Always float64. NumPy's own annotations lose that through linear algebra.
Array: TypeAlias = NDArray[Any]
#: One matrix or a stack: arrays, nested lists, DataFrames, lists of them, or DataArrays.
MatrixLike: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

#: Asymmetry, or a diagonal's distance from one, that still counts as rounding. Covers float32.
ROUNDING_TOLERANCE = 1e-6
#: A correlation matrix whose inverse has a larger diagonal entry is singular for float64.
LARGEST_PRECISION = 1e15


def n_pairs(p: int) -> int:
    """The number of free correlations, d, among p variables."""
    return p * (p - 1) // 2
