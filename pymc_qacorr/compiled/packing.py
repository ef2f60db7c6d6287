"""A NamedTuple of arrays and floats as one vector, so that one argument carries them all.

A *layout* says where each field lies in a vector: its offset, and then its shape.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import lower_builtin, type_callable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.compiler_types import (
    Builder,
    Context,
    NumbaType,
    Signature,
    TypingContext,
    Value,
)
from pymc_qacorr.compiled.convention import can_link
from pymc_qacorr.compiled.linking import hints_of, numba_type
from pymc_qacorr.compiled.vectors import in_lanes

Record = TypeVar("Record", bound=tuple)


def fields_of(record: Any, kind: Any) -> Iterator[tuple[Any, int]]:
    """Each field, also of nested records, with the number of axes that its annotation gives."""
    for field, hint in zip(record, hints_of(kind).values(), strict=True):
        if hasattr(hint, "_fields"):
            yield from fields_of(field, hint)
        else:
            yield field, getattr(numba_type(hint), "ndim", 0)


def layout_of(shapes: list[tuple[int, ...]], start: int = 0) -> Array:
    """The layout of fields that lie end to end."""
    offsets = start + np.cumsum([0, *map(math.prod, shapes[:-1])])
    return np.array([n for pair in zip(offsets, shapes, strict=True) for n in np.r_[pair]], float)


def own_layout(shapes: list[tuple[int, ...]]) -> Array:
    """The layout of fields that follow it in the same vector."""
    return layout_of(shapes, start=sum(1 + len(shape) for shape in shapes))


def flattened(record: tuple) -> tuple[list[tuple[int, ...]], Array]:
    """The fields' shapes, and their numbers end to end. Further leading axes give a stack."""
    fields = [(np.asarray(x, float), ndim) for x, ndim in fields_of(record, type(record))]
    flat = [x.reshape(*x.shape[: x.ndim - ndim], -1 if x.size else 0) for x, ndim in fields]
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in flat))
    parts = [np.broadcast_to(x, (*batch, x.shape[-1])) for x in flat]
    return [x.shape[x.ndim - ndim :] for x, ndim in fields], np.concatenate(parts, axis=-1)


def packed(record: tuple) -> Array:
    """A vector that is its own layout, or a stack of them."""
    shapes, numbers = flattened(record)
    return np.concatenate([np.tile(own_layout(shapes), (*numbers.shape[:-1], 1)), numbers], axis=-1)


def _field(hint: Any, layout: Iterator[float], numbers: Array) -> Any:
    if hasattr(hint, "_fields"):
        return hint(*(_field(own, layout, numbers) for own in hints_of(hint).values()))
    start, *shape = (int(next(layout)) for _ in range(1 + getattr(numba_type(hint), "ndim", 0)))
    return numbers[start : start + math.prod(shape)].reshape(shape) if shape else numbers[start]


def _emit_view(
    context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
) -> Value:
    """The compiled form of `_field`."""
    pairs, word = zip(signature.args, arguments, strict=True), context.get_value_type(types.int64)
    layout, numbers = (context.make_array(kind)(context, builder, x) for kind, x in pairs)
    itemsize = word(context.get_abi_sizeof(context.get_data_type(signature.args[1].dtype)))
    # The arena's arrays have no owner. Plain ones must outlive their views.
    places, owner = iter(range(2**31)), None if can_link() else numbers.meminfo

    def next_integer() -> Value:
        return builder.fptosi(builder.load(builder.gep(layout.data, [word(next(places))])), word)

    def field(own: NumbaType) -> Value:
        if isinstance(own, types.BaseTuple):
            return context.make_tuple(builder, own, list(map(field, own)))
        start = builder.gep(numbers.data, [next_integer()])
        if not isinstance(own, types.Array):
            return builder.load(start)
        shape, strides = [next_integer() for _ in range(own.ndim)], [itemsize]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(own)(context, builder)
        fields = {"shape": shape, "strides": strides, "itemsize": itemsize, "meminfo": owner}
        return context.populate_array(array, data=start, **fields)._getvalue()

    return impl_ret_borrowed(context, builder, signature.return_type, field(signature.return_type))


def viewer(kind: type[Record]) -> Callable[[Array, Array], Record]:
    """``view(layout, numbers)`` for routines. The record's arrays share the memory of `numbers`.

    Those may have lanes.
    """

    def view(layout: Array, numbers: Array) -> Record:
        return _field(kind, iter(layout), numbers)

    @type_callable(view)
    def infer(_context: TypingContext) -> Callable[..., NumbaType]:
        plain = numba_type(kind)
        return lambda layout, numbers: plain if numbers.dtype == types.float64 else in_lanes(plain)

    view.viewed = kind  # type: ignore[attr-defined]
    lower_builtin(view, types.Array, types.Array)(_emit_view)
    return view
