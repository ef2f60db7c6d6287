"""A slow Python function, called from compiled code only when its argument has changed.

The last argument and result lie in an array that threads may share without a lock. A reader works
on its own copy, in which a checksum exposes a write that was under way.
"""

import zlib
from collections.abc import Callable

import numba
import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.array_types import empty_vector
from pymc_qacorr.compiled.entries import writable
from pymc_qacorr.compiled.linking import Vector, specialized
from pymc_qacorr.compiled.routines import inlined, linked, routine

#: Filled in for each function, which compiled code knows only by this number.
NUMBER = 0
_FUNCTIONS: dict[int, Callable[[Array, int], Array]] = {}
_GOLDEN, _HALF_WORD = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def new_memory(n_numbers: int) -> Array:
    """Room for an argument and its result of this many numbers together."""
    return np.zeros(1 + n_numbers)


@routine
def _sealed(argument: Vector, result: Vector) -> Vector:
    """A checksum, the argument and the result."""
    record = empty_vector(1 + len(argument) + len(result))
    for i in range(1, len(record)):
        record[i] = argument[i - 1] if i <= len(argument) else result[i - 1 - len(argument)]
    bits, checksum = record.view(np.uint64), np.uint64(len(record))
    for i in range(1, len(record)):
        checksum = (checksum ^ bits[i]) * _GOLDEN
        checksum ^= checksum >> _HALF_WORD
    bits[0] = checksum
    return record


@routine
def _recalled(memory: Vector, argument: Vector, n_results: int) -> Vector:
    """The result in memory for this argument; empty if there is none."""
    result, start = empty_vector(n_results), 1 + len(argument)
    if start + n_results > len(memory):
        return result[:0]
    for i in range(n_results):
        result[i] = memory[start + i]
    expected, found = _sealed(argument, result).view(np.uint64), memory.view(np.uint64)
    for i in range(start):
        if expected[i] != found[i]:
            return result[:0]
    return result


def _call(number: int, argument: Array, option: int) -> Array:
    return _FUNCTIONS[number](argument, option)


def _remembered(memory: Array, argument: Array, n_results: int, option: int) -> Array:
    memory = writable(memory)  # nutpie marks its copy of every shared variable read-only.
    known = _recalled(memory, argument, n_results)
    if len(known) == n_results:
        return known
    number = NUMBER
    with numba.objmode(result="float64[::1]"):
        result = _call(number, argument, option)
    record = _sealed(argument, result)
    for i in range(len(record) if len(record) <= len(memory) else 0):
        memory[i] = record[i]
    return result


def remembering(
    function: Callable[[Array, int], Array],
) -> tuple[Callable[[Array, Array, int, int], Array], str]:
    """``f(memory, argument, n_results, option)`` for compiled code, and a key for its cache.

    A memory serves one function and one option.
    """
    name = f"{function.__name__}_{linked(_recalled.routine)}"  # type: ignore[attr-defined]
    _FUNCTIONS[number := zlib.crc32(name.encode())] = function
    return inlined(specialized(_remembered, name, NUMBER=number)), name
