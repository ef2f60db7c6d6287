"""The two ways into a kernel's body: a loop over a batch, and one call from compiled code.

The upper-case names are filled in for each kernel.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from pymc_qacorr.arrays import Array

BODY: Any = None
#: For each input, which of the kernel's `N_SIZES` dimensions lies on each of its axes.
AXES: Any = None
N_SIZES = P = D = 0
WRONG_SHAPES = ""
_UNKNOWN = -1


def loop(inputs: Any, outputs: Any, start: int, stop: int) -> None:
    """Inputs and outputs are stacks. An input of length one serves all items."""
    for item in range(start, stop):
        each(put, BODY(*each(take, inputs, inputs, item)), outputs, item)


def call(*arrays: Any) -> Any:
    """Arrays of any layout in, and new arrays out. A scalar is a 0-d array."""
    sizes = np.full(N_SIZES + 1, _UNKNOWN)
    arguments = each(measured, arrays, AXES, sizes)
    # The body checks no bounds, so a wrong length would read past an array's end.
    if sizes[-1] != _UNKNOWN or (P != D and sizes[D] != sizes[P] * (sizes[P] - 1) // 2):
        raise ValueError(WRONG_SHAPES)
    results = BODY(*arguments)
    return each(as_array, results, results, 0)


def each(function: Any, values: Any, others: Any, shared: Any) -> Any:
    """``function(value, other, shared)`` along two tuples, or for one value."""
    if not isinstance(values, tuple):
        return function(values, others, shared)
    return tuple(function(*pair, shared) for pair in zip(values, others, strict=True))


@intrinsic
def _along(typing: Any, function: Any, values: Any, others: Any, shared: Any) -> Any:
    pairs = zip(values, others, strict=True)
    calls = [typing.resolve_function_type(function, (*pair, shared), {}) for pair in pairs]
    result = types.Tuple([one.return_type for one in calls])

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        results = [
            context.get_function(function, one)(
                builder, [*(builder.extract_value(x, i) for x in arguments[1:3]), arguments[3]]
            )
            for i, one in enumerate(calls)
        ]
        return context.make_tuple(builder, result, results)

    return result(function, values, others, shared), generate


@overload(each, strict=False)
def _each(function: Any, values: Any, others: Any, shared: Any) -> Any:
    if not isinstance(values, types.BaseTuple):
        return lambda function, values, others, shared: function(values, others, shared)
    return lambda function, values, others, shared: _along(function, values, others, shared)


def take(stack: Array, _same: Array, item: int) -> Any:
    return stack[item % len(stack)]


@overload(take, strict=False)
def _take(stack: Any, _same: Any, item: Any) -> Any:
    if stack.ndim == 1:
        return lambda stack, _same, item: stack[item % len(stack)]
    # A view that counts no references, which threads would contend for.
    return lambda stack, _same, item: _borrowed(stack[item % len(stack)])


@intrinsic
def _borrowed(_typing: Any, array: Any) -> Any:
    result = array.copy(readonly=False)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        view = context.make_array(result)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return result(array), generate


def put(value: Any, stack: Array, item: int) -> None:
    stack[item] = value


@overload(put, strict=False)
def _put(value: Any, stack: Any, item: Any) -> Any:
    def entry_by_entry(value: Any, stack: Any, item: Any) -> None:
        """Assigning the array would compile all of NumPy's broadcasting."""
        source, target = value.flat, stack[item].flat
        for i in range(min(len(source), len(target))):
            target[i] = source[i]

    return entry_by_entry if isinstance(value, types.Array) else put


def measured(array: Any, axes: Any, sizes: Any) -> Any:
    """A number, or an array in C order whose lengths are noted in `sizes`."""
    raise NotImplementedError("Only compiled code calls this.")


def contiguous(array: Array) -> Array:
    """In C order and writable, as routines take them."""
    return np.array(array, order="C")


@overload(contiguous, strict=False)
def _contiguous(array: Any) -> Any:
    if array.layout == "C":
        return (lambda array: array) if array.mutable else (lambda array: array.copy())
    # PyTensor 2 calls a slice of a Fortran-ordered stack contiguous, and it is not.
    return lambda array: np.lib.stride_tricks.as_strided(array, array.shape, array.strides).copy()


def writable(array: Array) -> Array:
    """The array's own memory, also if it is marked read-only. It must be no compiled constant."""
    return array


@overload(writable, strict=False)
def _writable(array: Any) -> Any:
    return (lambda array: _borrowed(array)) if array.layout == "C" else _contiguous(array)


@overload(measured, strict=False)
def _measured(array: Any, axes: Any, sizes: Any) -> Any:
    def noted(array: Any, axes: Any, sizes: Any) -> Any:
        for axis in range(array.ndim):
            if sizes[axes[axis]] != _UNKNOWN and sizes[axes[axis]] != array.shape[axis]:
                sizes[-1] = axis
            sizes[axes[axis]] = array.shape[axis]
        return contiguous(array)

    return noted if len(axes) else lambda array, axes, sizes: np.float64(array.item())


def as_array(value: Any, _same: Any, _unused: int) -> Array:
    return np.asarray(value)


@overload(as_array, strict=False)
def _as_array(value: Any, _same: Any, _unused: Any) -> Any:
    return (lambda value, _same, _unused: value) if isinstance(value, types.Array) else as_array
