"""New arrays for routines. Their entries are not set."""

from typing import Any

import numpy as np
from numba import types

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import arena, internals
from pymc_qacorr.compiled.routines import ALLOCATOR, inlined, lowers


def empty_vector(n: int) -> Array:
    return np.empty(n)


def empty(n: int, m: int) -> Array:
    return np.empty((n, m))


def empty_stack(count: int, n: int, m: int) -> Array:
    return np.empty((count, n, m))


def _from_arena(context: Any, builder: Any, *shape: Any) -> Any:
    return arena.new_array(context, builder, shape, ALLOCATOR)


_MAKERS: list[Any] = [empty_vector, empty, empty_stack]
for _ndim, _function in enumerate(_MAKERS, 1):
    if internals.CAN_LINK:
        lowers(_function, types.Array(types.float64, _ndim, "C")(*[types.int64] * _ndim))(
            _from_arena
        )
    else:
        inlined(_function)
