"""A log density as the two C functions that nutpie calls, from any thread and without the GIL."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.caching import compile_c_function
from pymc_qacorr.compiled.kernels import Kernel
from pymc_qacorr.compiled.linking import specialized
from pymc_qacorr.compiled.routines import linked

#: Filled in for each kernel.
BODY: Any = None
#: With this code, nutpie counts a point as a divergence and goes on.
_NOT_FINITE = 3
_NUMBERS = types.CPointer(types.float64)


class CDensity(NamedTuple):
    logp: Any
    copy: Any


def _logp(n: int, point: Array, gradient: Array, value: Array, data: Array) -> int:
    """`data` opens with the number of entries that follow."""
    value[0] = np.nan  # If memory runs out, numba returns 0 from here.
    plan = numba.carray(data, int(data[0]) + 1)[1:]
    value[0], found = BODY(numba.carray(point, n), plan)
    is_finite = math.isfinite(value[0])
    for i in range(len(found)):
        gradient[i] = found[i]
        is_finite &= math.isfinite(found[i])
    return 0 if is_finite else _NOT_FINITE


def _copy(n: int, _n_stored: int, point: Array, stored: Array, _data: Array) -> int:
    for i in range(n):
        stored[i] = point[i]
    return 0


def c_density(kernel: Kernel) -> CDensity:
    """From a kernel ``(point, data) -> (value, gradient)``. A draw is stored as it is."""
    name, size = linked(kernel.routine), types.int64
    logp = specialized(_logp, f"logp_{name}", BODY=kernel.body)
    return CDensity(
        compile_c_function(logp, size(size, *[_NUMBERS] * 4)),
        compile_c_function(specialized(_copy, f"copy_{name}"), size(size, size, *[_NUMBERS] * 3)),
    )
