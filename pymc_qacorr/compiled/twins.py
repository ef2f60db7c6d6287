"""A routine's *twin* runs the same source on several items at once, one in each vector lane.

A small matrix leaves a processor waiting for its loops and calls. In a twin each float is a vector
of lanes, and a row has the width of one such number, so that time is shared among the items. Where
routines cannot be linked, there is one lane and each routine is its own twin.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from types import FunctionType
from typing import Any, TypeVar

from numba import types
from numba.extending import lower_builtin, overload, type_callable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import array_types, lane_arithmetic, vectors  # noqa: F401
from pymc_qacorr.compiled.compiler_types import (
    Builder,
    Context,
    Function,
    NumbaType,
    Signature,
    TypingContext,
    Value,
)
from pymc_qacorr.compiled.convention import can_link
from pymc_qacorr.compiled.linking import (
    Routine,
    call_by_symbol,
    from_arena,
    is_ours,
    lowers,
    specialized,
)
from pymc_qacorr.compiled.routines import fall_back_on, inlined
from pymc_qacorr.compiled.vectors import LANES, LANES_TYPE, in_lanes

F = TypeVar("F", bound=Callable[..., Any])


@inlined
def _entry(matrix: Array, i: int, k: int) -> float:
    return matrix[i, k]


@inlined
def _set_entry(matrix: Array, i: int, k: int, value: float) -> None:
    matrix[i, k] = value


@inlined
def _itself(number: float) -> float:
    return number


_ROW_ACCESS: dict[Function, Function] = {
    vectors.load: _entry,
    vectors.store: _set_entry,
    vectors.lanes: _itself,
    vectors.total: _itself,
}


class _Twin(Routine):
    def __init__(self, original: Routine) -> None:
        super().__init__(_for_lanes(original.body))
        self.original = original

    @cached_property
    def signature(self) -> Signature:
        given = self.original.signature
        return in_lanes(given.return_type)(*map(in_lanes, given.args))


def _for_lanes(function: Any) -> FunctionType:
    """A copy that calls the twins of its callees."""
    names, scope = {"LANES": 1}, function.__globals__
    for name in function.__code__.co_names:
        value = scope.get(name)
        if hasattr(value, "routine") or (isinstance(value, FunctionType) and is_ours(value)):
            names[name] = twin(value)
    return specialized(function, f"{function.__name__}_twin", **names)


@cache
def twin(function: F) -> F:
    """Of a routine, a kernel, an inlined function or a maker of arrays. Only routines call it."""
    if function in _ROW_ACCESS:
        return _ROW_ACCESS[function]  # type: ignore[return-value]
    if function not in array_types.MAKERS and not hasattr(function, "routine"):
        return inlined(_for_lanes(function))  # type: ignore[return-value]
    plain: Any = getattr(function, "body", function)
    handle: Any = specialized(plain, f"{plain.__name__}_twin")
    if function in array_types.MAKERS:
        ndim = array_types.MAKERS.index(function) + 1
        signature = types.Array(LANES_TYPE, ndim, "C")(*[types.int64] * ndim)
        lowers(handle, signature, when=can_link)(from_arena(LANES_TYPE))
    else:
        call_by_symbol(handle, _Twin(plain.routine), when=can_link)
    fall_back_on(handle, plain)
    return handle


def numbers_of(array: Array) -> Array:
    """A view of a twin's array as floats, with a row for each entry and a column for each lane."""
    return array.reshape(-1, 1)


@overload(numbers_of, strict=False)
def _with_one_lane(array: NumbaType) -> Function | None:
    return numbers_of if array.dtype == types.float64 else None


@type_callable(numbers_of)
def _infer(_context: TypingContext) -> Callable[..., NumbaType | None]:
    return lambda array: types.float64[:, ::1] if array.dtype == LANES_TYPE else None


@lower_builtin(numbers_of, types.Array)
def _numbers_of(
    context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
) -> Value:
    given = context.make_array(signature.args[0])(context, builder, arguments[0])
    view, word = context.make_array(signature.return_type)(context, builder), given.nitems.type
    fields = {"shape": [given.nitems, word(LANES)], "strides": [word(8 * LANES), word(8)]}
    data = builder.bitcast(given.data, view.data.type)
    return context.populate_array(view, data=data, itemsize=8, meminfo=None, **fields)._getvalue()


def flat_view(matrix: Array) -> Array:
    """A view of a matrix as a vector. numba's own needs counted references."""
    return matrix.ravel()


fall_back_on(flat_view, flat_view)


@lowers(flat_view, types.float64[::1](types.float64[:, ::1]), when=can_link)
def _flat_view(context: Context, builder: Builder, matrix: Value) -> Value:
    given = context.make_array(types.float64[:, ::1])(context, builder, matrix)
    view = context.make_array(types.float64[::1])(context, builder)
    fields = {"shape": [given.nitems], "strides": [given.itemsize], "itemsize": 8, "meminfo": None}
    return context.populate_array(view, data=given.data, **fields)._getvalue()
