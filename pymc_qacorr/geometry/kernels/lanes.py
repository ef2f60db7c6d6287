"""Vector loops over raw rows that are padded with zeros to whole vectors.

Matrix rows are too short for the compiler's own vector loops, which would spend their time on
overlap checks and remainders. A row is given by its address.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import jit, malloc

LANES = 8
VECTOR_BYTES = 8 * LANES
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


@jit
def vectors_for(length: int) -> int:
    return (length + LANES - 1) // LANES


@jit
def reserve(n_rows: int, length: int) -> int:
    """Memory for `padded_rows`, which the caller frees; zero if there is none."""
    return malloc(VECTOR_BYTES * (n_rows * vectors_for(length) + 1))


@intrinsic
def padded_rows(_context: Any, _memory: Any, _n_rows: Any, _length: Any) -> Any:
    """View reserved memory as aligned rows of whole vectors. It is not cleared."""
    result = types.float64[:, ::1]

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        memory, n_rows, length = arguments
        start, width = (
            builder.and_(builder.add(number, number.type(unit - 1)), number.type(-unit))
            for number, unit in ((memory, VECTOR_BYTES), (length, LANES))
        )
        array, item = context.make_array(result)(context, builder), width.type(8)
        data = builder.inttoptr(start, array.data.type)
        populate_array(array, data, [n_rows, width], [builder.mul(width, item), item], item, None)
        return array._getvalue()

    return result(types.int64, types.int64, types.int64), generate


@jit
def row_at(matrix: Array, i: int) -> int:
    return np.int64(matrix.ctypes.data) + 8 * i * matrix.shape[1]


class _Lanes(NamedTuple):
    """A vector in generated code, with arithmetic."""

    builder: Any
    value: Any

    def __add__(self, other: Any) -> Any:
        return self._replace(value=self.builder.fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: Any) -> Any:
        return self._replace(value=self.builder.fsub(self.value, other.value, flags=_FUSED))

    def __mul__(self, other: Any) -> Any:
        return self._replace(value=self.builder.fmul(self.value, other.value, flags=_FUSED))

    def shuffled(self, order: list[int]) -> _Lanes:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
        return self._replace(value=self.builder.shuffle_vector(self.value, self.value, mask))


def _vector_at(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _VECTOR.as_pointer()), [index])


def _loaded(builder: Any, address: Any, index: Any) -> _Lanes:
    return _Lanes(builder, builder.load(_vector_at(builder, address, index), align=8))


def _repeated(builder: Any, scalar: Any) -> _Lanes:
    vector = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return _Lanes(builder, vector).shuffled([0] * LANES)


@intrinsic
def padded_dot(_context: Any, _first: Any, _second: Any, _n_vectors: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            a, b = (_loaded(builder, row, loop.index) for row in arguments[:2])
            builder.store((_Lanes(builder, builder.load(total)) + a * b).value, total)
        sums = _Lanes(builder, builder.load(total))
        for stride in (4, 2, 1):
            sums += sums.shuffled([i ^ stride for i in range(LANES)])
        return builder.extract_element(sums.value, ir.IntType(32)(0))

    return types.float64(types.int64, types.int64, types.int64), generate


def lanewise(formula: Callable[..., tuple[Any, ...]]) -> Any:
    """Make ``loop(rows, n_vectors, scalars)`` from a formula of the rows and then the scalars.

    Its results replace the first rows. All rows are read before any is written.
    """

    def loop(_context: Any, rows: Any, _n_vectors: Any, scalars: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            addresses, numbers = (cgutils.unpack_tuple(builder, x) for x in arguments[::2])
            repeated = [_repeated(builder, number) for number in numbers]
            with cgutils.for_range(builder, arguments[1]) as step:
                results = formula(*(_loaded(builder, x, step.index) for x in addresses), *repeated)
                for result, address in zip(results, addresses, strict=False):
                    builder.store(result.value, _vector_at(builder, address, step.index), align=8)
            return context.get_dummy_value()

        addresses, numbers = (
            types.UniTuple(types.int64, len(rows)),
            types.UniTuple(types.float64, len(scalars)),
        )
        return types.void(addresses, types.int64, numbers), generate

    return intrinsic(loop)


@lanewise
def rotate(first: Any, second: Any, cosine: Any, sine: Any) -> tuple[Any, ...]:
    return cosine * first - sine * second, sine * first + cosine * second


@lanewise
def subtract(row: Any, other: Any, weight: Any) -> tuple[Any, ...]:
    return (row - weight * other,)


@lanewise
def subtract_two(row: Any, first: Any, second: Any, a: Any, b: Any) -> tuple[Any, ...]:
    return (row - a * first - b * second,)


@lanewise
def pair_products(
    _sum: Any, _weighted: Any, q_i: Any, r_j: Any, q_j: Any, r_i: Any, a: Any, b: Any
) -> tuple[Any, ...]:
    direct, mirrored = q_i * r_j, q_j * r_i
    return direct + mirrored, a * direct + b * mirrored


@lanewise
def add_products(
    first: Any, second: Any, common: Any, x: Any, y: Any, weight: Any
) -> tuple[Any, ...]:
    weighted = weight * common
    return first + weighted * x, second + weighted * y


@jit
def pad(matrix: Array, out: Array) -> None:
    """Copy a matrix into the first rows of a wider one, and clear what is left of those rows."""
    for i in range(matrix.shape[0]):
        for k in range(out.shape[1]):
            out[i, k] = matrix[i, k] if k < matrix.shape[1] else 0.0


@jit
def unpad(padded: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[i, k] = padded[i, k]
