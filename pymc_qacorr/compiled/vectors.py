"""Several neighbours in a row as one value, for which `lane_arithmetic` has the operators.

Matrix rows are too short for the compiler's own vector loops, which would spend their time on
overlap checks and remainders. Each function here has its meaning in NumPy, then its LLVM form.
"""

from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import models, register_model

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.compiler_types import Builder, Context, NumbaType, TypingContext, Value
from pymc_qacorr.compiled.linking import lowers

if TYPE_CHECKING:
    from numba.core.datamodel import DataModelManager
    from numba.core.typeconv import Conversion

T = TypeVar("T")


def _features() -> str:
    """Those that numba compiles for, as far as they concern AVX."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    if not numba.config.ENABLE_AVX:  # By the user's choice, or numba's for some processors.
        return ""
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them for every processor.
        return ""


_FEATURES = _features()
_HAS_MASKED_LOADS, _HAS_MASK_REGISTERS = "+avx" in _FEATURES, "+avx512f" in _FEATURES
LANES = 8 if _HAS_MASK_REGISTERS else 4
DOUBLES, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.IntType(64)))
_MASK, _INT32 = ir.VectorType(ir.IntType(1), LANES), ir.IntType(32)


class _LanesType(types.Type):
    def can_convert_from(self, typing: TypingContext, other: NumbaType) -> "Conversion | None":
        """A number widens to all lanes as safely as a float32 to a float64."""
        is_number = isinstance(other, types.Integer | types.Float)
        return typing.can_convert(types.float32, types.float64) if is_number else None


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: "DataModelManager", numba_type: NumbaType) -> None:
        super().__init__(manager, numba_type, DOUBLES)


LANES_TYPE, _MATRIX = _LanesType("qacorr_lanes"), types.float64[:, ::1]


def lanes(number: float) -> Array:
    """The same number in every lane."""
    return np.full(LANES, number)


def load(matrix: Array, i: int, k: int) -> Array:
    """Row i from column k on, with zeros past its end."""
    return np.r_[matrix[i, k:], np.zeros(LANES)][:LANES]


def store(matrix: Array, i: int | np.uint64, k: int, values: Array) -> None:
    """Write row i from column k on, but not past its end."""
    matrix[i, k : k + LANES] = values[: matrix.shape[1] - k]


def total(values: Array) -> float:
    return values.sum()


def _shuffled(builder: Builder, vector: Value, order: list[int]) -> Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, LANES)(order))


@lowers(lanes, LANES_TYPE(types.float64))
def repeated(_context: Context, builder: Builder, scalar: Value) -> Value:
    first = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _INT32(0))
    return _shuffled(builder, first, [0] * LANES)


@lowers(total, types.float64(LANES_TYPE))
def _total(_context: Context, builder: Builder, values: Value) -> Value:
    for stride in (4, 2, 1)[LANES == 4 :]:
        values = builder.fadd(
            values, _shuffled(builder, values, [i ^ stride for i in range(LANES)])
        )
    return builder.extract_element(values, _INT32(0))


def _access(
    context: Context,
    builder: Builder,
    matrix: Value,
    i: Value,
    k: Value,
    values: Value | None = None,
) -> Value:
    """Load, or store `values`. Where masks are slow, a whole vector goes the unmasked way."""
    array = context.make_array(_MATRIX)(context, builder, matrix)
    width = builder.extract_value(array.shape, 1)
    entry = builder.gep(array.data, [builder.add(builder.mul(i, width), k)])
    pointer, left = builder.bitcast(entry, DOUBLES.as_pointer()), builder.sub(width, k)

    def masked(mask: Value) -> Value:
        operands = [pointer, _INT32(8), mask]
        operands = [*operands, DOUBLES(None)] if values is None else [values, *operands]
        name = f"llvm.masked.{'load' if values is None else 'store'}.v{LANES}f64.p0"
        kind = ir.FunctionType(
            DOUBLES if values is None else ir.VoidType(), [x.type for x in operands]
        )
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), operands)

    inside = builder.icmp_signed(
        "<", _INTEGERS(list(range(LANES))), repeated(context, builder, left)
    )
    if _HAS_MASKED_LOADS if values is None else _HAS_MASK_REGISTERS:
        return masked(inside)
    results = []
    with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES))) as branches:
        for branch, mask in zip(branches, (_MASK([1] * LANES), inside), strict=True):
            with branch:
                results.append((masked(mask), builder.block))
    if values is None:
        merged = builder.phi(DOUBLES)
        for result in results:
            merged.add_incoming(*result)
        return merged
    return None


lowers(load, LANES_TYPE(_MATRIX, types.int64, types.int64))(_access)


@lowers(store, types.none(_MATRIX, types.int64, types.int64, LANES_TYPE))
def _store(context: Context, builder: Builder, *arguments: Value) -> Value:
    _access(context, builder, *arguments)
    return context.get_dummy_value()


def in_lanes(kind: NumbaType) -> NumbaType:
    """The type with lanes in place of each float."""
    if isinstance(kind, types.BaseTuple):
        members = list(map(in_lanes, kind))
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    if isinstance(kind, types.Array):
        return kind.copy(dtype=LANES_TYPE)
    return LANES_TYPE if kind == types.float64 else kind


#: ``InLanes[Matrix]`` annotates what a twin takes or gives for a ``Matrix``.
InLanes: TypeAlias = Annotated[T, in_lanes]
