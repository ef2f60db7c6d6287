"""New arrays for routines. Their entries are not set."""

import numpy as np
from numba import types

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.compiler_types import Function
from pymc_qacorr.compiled.convention import can_link
from pymc_qacorr.compiled.linking import from_arena, lowers
from pymc_qacorr.compiled.routines import fall_back_on


def empty_vector(n: int) -> Array:
    return np.empty(n)


def empty(n: int, m: int) -> Array:
    return np.empty((n, m))


def empty_stack(count: int, n: int, m: int) -> Array:
    return np.empty((count, n, m))


MAKERS: list[Function] = [empty_vector, empty, empty_stack]
for _ndim, _function in enumerate(MAKERS, 1):
    _signature = types.Array(types.float64, _ndim, "C")(*[types.int64] * _ndim)
    lowers(_function, _signature, when=can_link)(from_arena(types.float64))
    fall_back_on(_function, _function)
