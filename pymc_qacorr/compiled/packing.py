"""A NamedTuple of arrays and floats as one vector, so that one argument carries them all.

A *layout* says where each field lies in a vector: its offset, and then its shape.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numba import types

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.compiler_types import Builder, Context, NumbaType, Value
from pymc_qacorr.compiled.linking import hints_of, lowers, numba_type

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


def packed(record: tuple) -> Array:
    """A vector that is its own layout. Further leading axes of the fields give a stack of them."""
    fields = [(np.asarray(x, float), ndim) for x, ndim in fields_of(record, type(record))]
    shapes = [x.shape[x.ndim - ndim :] for x, ndim in fields]
    flat = [x.reshape(*x.shape[: x.ndim - ndim], -1 if x.size else 0) for x, ndim in fields]
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in flat))
    parts = [np.broadcast_to(x, (*batch, x.shape[-1])) for x in (own_layout(shapes), *flat)]
    return np.concatenate(parts, axis=-1)


def _field(hint: Any, layout: Iterator[float], numbers: Array) -> Any:
    if hasattr(hint, "_fields"):
        return hint(*(_field(own, layout, numbers) for own in hints_of(hint).values()))
    start, *shape = (int(next(layout)) for _ in range(1 + getattr(numba_type(hint), "ndim", 0)))
    return numbers[start : start + math.prod(shape)].reshape(shape) if shape else numbers[start]


def _emit_view(
    context: Context, builder: Builder, kind: NumbaType, layout: Value, numbers: Value
) -> Value:
    """The compiled form of `_field`."""
    vector, word = types.float64[::1], context.get_value_type(types.int64)
    layout, numbers = (context.make_array(vector)(context, builder, x) for x in (layout, numbers))
    places = iter(range(2**31))

    def next_integer() -> Value:
        return builder.fptosi(builder.load(builder.gep(layout.data, [word(next(places))])), word)

    def field(own: NumbaType) -> Value:
        if isinstance(own, types.BaseTuple):
            return context.make_tuple(builder, own, list(map(field, own)))
        start = builder.gep(numbers.data, [next_integer()])
        if not isinstance(own, types.Array):
            return builder.load(start)
        shape, strides = [next_integer() for _ in range(own.ndim)], [word(8)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(own)(context, builder)
        fields = {"shape": shape, "strides": strides, "itemsize": word(8), "meminfo": None}
        return context.populate_array(array, data=start, **fields)._getvalue()

    return field(kind)


def viewer(kind: type[Record]) -> Callable[[Array, Array], Record]:
    """``view(layout, numbers)`` for routines. The record's arrays share the memory of `numbers`."""

    def view(layout: Array, numbers: Array) -> Record:
        return _field(kind, iter(layout), numbers)

    view.viewed, result = kind, numba_type(kind)  # type: ignore[attr-defined]
    register = lowers(view, result(types.float64[::1], types.float64[::1]))
    register(lambda context, builder, *vectors: _emit_view(context, builder, result, *vectors))
    return view
