"""Vector loops over raw rows that are padded to whole vectors.

The rows that Jacobi rotates are too short for the compiler's own vector loops, which would spend
their time on overlap checks and remainders.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


def _vector_at(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _VECTOR.as_pointer()), [index])


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(vector, vector, mask)


def _repeated(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return _shuffled(builder, vector, [0] * LANES)


@intrinsic
def padded_dot(_context: Any, _first: Any, _second: Any, _n_vectors: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            a, b = (
                builder.load(_vector_at(builder, row, loop.index), align=8) for row in arguments[:2]
            )
            product = builder.fmul(a, b, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        sums = builder.load(total)
        for stride in (4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [i ^ stride for i in range(LANES)]))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(types.int64, types.int64, types.int64), generate


@intrinsic
def padded_rotate(
    _context: Any, _first: Any, _second: Any, _n_vectors: Any, _cosine: Any, _sine: Any
) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        cosine, sine = (_repeated(builder, scalar) for scalar in arguments[3:])
        with cgutils.for_range(builder, arguments[2]) as loop:
            first, second = (_vector_at(builder, row, loop.index) for row in arguments[:2])
            a, b = builder.load(first, align=8), builder.load(second, align=8)
            ca, sb, sa, cb = (
                builder.fmul(*pair, flags=_FUSED)
                for pair in ((cosine, a), (sine, b), (sine, a), (cosine, b))
            )
            builder.store(builder.fsub(ca, sb, flags=_FUSED), first, align=8)
            builder.store(builder.fadd(sa, cb, flags=_FUSED), second, align=8)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 3, types.float64, types.float64), generate
