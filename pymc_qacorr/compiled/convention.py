"""A test with known answers: does numba call functions in the way that the arena relies on?"""

from functools import cache

import numba
import numpy as np
from numba import types

from pymc_qacorr.compiled import arena, internals
from pymc_qacorr.compiled.caching import compile_cached
from pymc_qacorr.compiled.compiler_types import Dispatcher
from pymc_qacorr.compiled.linking import (
    Routine,
    Vector,
    call_by_symbol,
    from_arena,
    lowers,
    specialized,
)

#: The first needs no memory, so it is safe however numba has changed. The last needs a block.
_LENGTHS = (0, 3, arena.BUFFER_BYTES // 8 + 1)
_REFUSAL = "A length cannot be negative."


def _empty(n: int) -> Vector:
    return np.empty(n)


def _with_ends(n: int, end: float) -> Vector:
    if n < 0:
        raise ValueError(_REFUSAL)
    vector = _empty(n)
    vector[0] = vector[n - 1] = end
    return vector


def _half_more(n: int) -> float:
    """n + ½, from two arrays that must not overlap."""
    if n == 0:
        return 0.5
    first, second = _with_ends(n, 0.25), _with_ends(n, float(n))
    return first[0] + first[n - 1] + second[n - 1]


def _from_outside(n: int) -> float:
    return _half_more(n)


lowers(_empty, types.float64[::1](types.int64))(from_arena(types.float64))
_OUTER = Routine(_half_more)
call_by_symbol(_with_ends, Routine(_with_ends))
call_by_symbol(_half_more, _OUTER)


def _raises_refusal(ask: Dispatcher) -> bool:
    try:
        ask(-1)
    except ValueError as error:
        return str(error) == _REFUSAL
    return False


def _fault() -> str:
    """What went wrong, or nothing."""
    try:
        _OUTER.link()
        entry = specialized(_from_outside, f"ask_{_OUTER.symbol}")
        ask = compile_cached(entry, (types.int64,), no_cfunc_wrapper=True)
        is_right = all(ask(n) == n + 0.5 for n in _LENGTHS) and _raises_refusal(ask)
    except Exception as error:
        return f"a test of its calling convention raised {type(error).__name__}"
    return "" if is_right else "a test of its calling convention gave a wrong answer"


@cache
def can_link() -> bool:
    """Whether routines are reached by symbol and use the arena. If not, they are plain numba."""
    if numba.config.DISABLE_JIT:
        return False
    if fault := internals.MISSING or _fault():
        internals.warn_of_change(fault)
    return not fault
