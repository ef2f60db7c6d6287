"""A vector of lanes as a number, so that code for one float can compute several side by side.

A float stands for itself in every lane. A comparison is true if it holds in any lane, so such code
may only branch where either way is right for the other lanes.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, type_callable

from pymc_qacorr.compiled.compiler_types import (
    Builder,
    Context,
    Emitter,
    Function,
    NumbaType,
    Signature,
    TypingContext,
    Value,
)
from pymc_qacorr.compiled.vectors import DOUBLES, LANES, LANES_TYPE, repeated

_FLOAT = types.float64


@lower_cast(types.Number, LANES_TYPE)
def _in_every_lane(
    context: Context, builder: Builder, given: NumbaType, _wanted: NumbaType, number: Value
) -> Value:
    return repeated(context, builder, context.cast(builder, number, given, _FLOAT))


def _define(function: Function, count: int, result: NumbaType, emit: Emitter) -> None:
    """For `count` operands, of which at least one has lanes."""
    signature = result(*[LANES_TYPE] * count)

    @type_callable(function)
    def infer(context: TypingContext) -> Callable[..., "Signature | None"]:
        def typer(*given: NumbaType) -> "Signature | None":
            fits = len(given) == count and all(map(context.can_convert, given, signature.args))
            return signature if LANES_TYPE in given and fits else None

        return (lambda a: typer(a)) if count == 1 else (lambda a, b: typer(a, b))

    @lower_builtin(function, *signature.args)
    def lower(
        context: Context, builder: Builder, _signature: Signature, operands: Sequence[Value]
    ) -> Value:
        return emit(context, builder, *operands)


def _instruction(name: str, _context: Context, builder: Builder, *operands: Value) -> Value:
    return getattr(builder, name)(*operands, flags=("contract",))


def _intrinsic(name: str, _context: Context, builder: Builder, *operands: Value) -> Value:
    kind = ir.FunctionType(DOUBLES, [DOUBLES] * len(operands))
    function = builder.module.declare_intrinsic(f"llvm.{name}.v{LANES}f64", fnty=kind)
    return builder.call(function, operands)


def _in_any_lane(sign: str, _context: Context, builder: Builder, *operands: Value) -> Value:
    flags = builder.fcmp_ordered(sign, *operands)
    each = (builder.extract_element(flags, ir.IntType(32)(lane)) for lane in range(LANES))
    return reduce(builder.or_, each)


def _log1p(context: Context, builder: Builder, values: Value) -> Value:
    """LLVM has no vector form of it."""
    function = context.get_function(math.log1p, _FLOAT(_FLOAT))
    for lane in map(ir.IntType(32), range(LANES)):
        result = function(builder, [builder.extract_element(values, lane)])
        values = builder.insert_element(values, result, lane)
    return values


for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, 2, LANES_TYPE, partial(_instruction, _opcode))
_define(operator.neg, 1, LANES_TYPE, partial(_instruction, "fneg"))
for _operator, _sign in ((operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")):
    _define(_operator, 2, types.boolean, partial(_in_any_lane, _sign))
for _function in (math.sqrt, math.exp, math.log):
    _define(_function, 1, LANES_TYPE, partial(_intrinsic, _function.__name__))
for _binary, _name in ((operator.pow, "pow"), (min, "minnum"), (max, "maxnum")):
    _define(_binary, 2, LANES_TYPE, partial(_intrinsic, _name))
_define(math.log1p, 1, LANES_TYPE, _log1p)
