"""The two ways into a kernel's body: a loop over a batch, and one call from compiled code.

The upper-case names are filled in for each kernel.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.compiler_types import (
    Builder,
    Context,
    Function,
    Intrinsic,
    NumbaType,
    Signature,
    TypingContext,
    Value,
)

BODY: Any = None
#: For each of the inputs' `lengths`, the place of the first that it must equal.
SAME_AS: tuple[int, ...] = ()
#: The places of the lengths p and d, or equal if the kernel lacks one.
P = D = 0
WRONG_SHAPES = ""


def loop(
    inputs: tuple[Array, ...], outputs: Array | tuple[Array, ...], start: int, stop: int
) -> None:
    """Inputs and outputs are stacks. An input of length one serves all items."""
    for item in range(start, stop):
        each(put, BODY(*each(take, inputs, inputs, item)), outputs, item)


def call(*arrays: Array) -> Array | tuple[Array, ...]:
    """Arrays of any layout in, and new arrays out. A scalar is a 0-d array."""
    sizes = lengths(arrays)
    # The body checks no bounds, so a wrong length would read past an array's end.
    fits = P == D or sizes[D] == sizes[P] * (sizes[P] - 1) // 2
    for place, first in enumerate(SAME_AS):
        fits &= sizes[place] == sizes[first]
    if not fits:
        raise ValueError(WRONG_SHAPES)
    results = BODY(*each(as_argument, arrays, arrays, 0))
    return each(as_array, results, results, 0)


def _either(plain: Function) -> Any:
    """An intrinsic, which compiles faster than an overload, or without a compiler `plain`."""
    return lambda typed: plain if numba.config.DISABLE_JIT else intrinsic(typed)


@_either(lambda arrays: sum(map(np.shape, arrays), (0,)))
def lengths(_typing: TypingContext, arrays: NumbaType) -> Intrinsic:
    """A zero, so that there is one, and then the length of every axis of every array."""
    result = types.UniTuple(types.int64, 1 + sum(getattr(kind, "ndim", 0) for kind in arrays))

    def generate(
        context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        found = [context.get_constant(types.int64, 0)]
        for i, kind in enumerate(arrays):
            for axis in range(getattr(kind, "ndim", 0)):
                array = builder.extract_value(arguments[0], i)
                shape = context.make_array(kind)(context, builder, array).shape
                found.append(builder.extract_value(shape, axis))
        return context.make_tuple(builder, result, found)

    return result(arrays), generate


def _each(function: Function, values: object, others: Any, shared: int) -> object:
    if not isinstance(values, tuple):
        return function(values, others, shared)
    return tuple(function(*pair, shared) for pair in zip(values, others, strict=True))


@_either(_each)
def each(
    typing: TypingContext,
    function: NumbaType,
    values: NumbaType,
    others: NumbaType,
    shared: NumbaType,
) -> Intrinsic:
    """``function(value, other, shared)`` along two tuples, or for one value."""
    is_tuple = isinstance(values, types.BaseTuple)
    pairs = zip(values, others, strict=True) if is_tuple else [(values, others)]
    calls = [typing.resolve_function_type(function, (*pair, shared), {}) for pair in pairs]
    result = types.Tuple([one.return_type for one in calls]) if is_tuple else calls[0].return_type

    def generate(
        context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        results = []
        for i, one in enumerate(calls):
            pair = [builder.extract_value(x, i) if is_tuple else x for x in arguments[1:3]]
            results.append(context.get_function(function, one)(builder, [*pair, arguments[3]]))
        return context.make_tuple(builder, result, results) if is_tuple else results[0]

    return result(function, values, others, shared), generate


def take(stack: Array, _same: Array, item: int) -> Array:
    return stack[item % len(stack)]


@overload(take, strict=False)
def _take(stack: NumbaType, _same: NumbaType, item: NumbaType) -> Function:
    if stack.ndim == 1:
        return lambda stack, _same, item: stack[item % len(stack)]
    # A view that counts no references, which threads would contend for.
    return lambda stack, _same, item: _borrowed(stack[item % len(stack)])


@intrinsic
def _borrowed(_typing: TypingContext, array: NumbaType) -> Intrinsic:
    result = array.copy(readonly=False)

    def generate(
        context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        view = context.make_array(result)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return result(array), generate


def put(value: Array | float, stack: Array, item: int) -> None:
    stack[item] = value


@overload(put, strict=False)
def _put(value: NumbaType, stack: NumbaType, item: NumbaType) -> Function:
    def entry_by_entry(value: Array, stack: Array, item: int) -> None:
        """Assigning the array would compile all of NumPy's broadcasting."""
        source, target = value.flat, stack[item].flat
        for i in range(min(len(source), len(target))):
            target[i] = source[i]

    return entry_by_entry if isinstance(value, types.Array) else put


def contiguous(array: Array) -> Array:
    """In C order and writable, as routines take them."""
    return np.array(array, order="C")


@overload(contiguous, strict=False)
def _contiguous(array: NumbaType) -> Function:
    if array.layout == "C":
        return (lambda array: array) if array.mutable else (lambda array: array.copy())
    # PyTensor 2 calls a slice of a Fortran-ordered stack contiguous, and it is not.
    return lambda array: np.lib.stride_tricks.as_strided(array, array.shape, array.strides).copy()


def writable(array: Array) -> Array:
    """The array's own memory, also if it is marked read-only. It must be no compiled constant."""
    return array


@overload(writable, strict=False)
def _writable(array: NumbaType) -> Function:
    return (lambda array: _borrowed(array)) if array.layout == "C" else _contiguous(array)


def as_argument(value: Array, _same: object, _unused: int) -> Array | float:
    """A number, or an array in C order. A body never writes to it, so it need not be a copy."""
    return np.ascontiguousarray(value) if np.ndim(value) else np.float64(value)


@overload(as_argument, strict=False)
def _as_argument(value: NumbaType, _same: NumbaType, _unused: NumbaType) -> Function:
    if not getattr(value, "ndim", 0):
        return lambda value, _same, _unused: np.float64(value.item())
    if value.layout == "C":
        return lambda value, _same, _unused: _borrowed(value)
    return lambda value, _same, _unused: contiguous(value)


def as_array(value: Array | float, _same: object, _unused: int) -> Array:
    return np.asarray(value)


@overload(as_array, strict=False)
def _as_array(value: NumbaType, _same: NumbaType, _unused: NumbaType) -> Function:
    return (lambda value, _same, _unused: value) if isinstance(value, types.Array) else as_array
