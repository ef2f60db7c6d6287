"""How routines are compiled and linked.

numba optimizes a callee again inside each of its callers, up to and including a user's model.
A routine is instead compiled once, for the types in its annotations, and reached by a symbol.
"""

import dis
import hashlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from importlib.resources import files
from types import CodeType, FunctionType, ModuleType
from typing import Annotated, Any, TypeAlias, get_type_hints

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import lower_builtin, type_callable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import arena, internals
from pymc_qacorr.compiled.caching import compile_cached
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

Vector: TypeAlias = Annotated[Array, types.float64[::1]]
Matrix: TypeAlias = Annotated[Array, types.float64[:, ::1]]
Stack: TypeAlias = Annotated[Array, types.float64[:, :, ::1]]
#: A matrix or its transpose.
Strided: TypeAlias = Annotated[Array, types.float64[:, :]]
_SCALARS = {float: types.float64, bool: types.boolean, int: types.int64, type(None): types.none}
_CONSTANTS = int | float | complex | str | bytes | slice | tuple | np.generic | None

_OWN_FILES = sorted(files("pymc_qacorr.compiled").iterdir(), key=str)
_OWN_SOURCE = b"".join(file.read_bytes() for file in _OWN_FILES if file.name.endswith(".py"))


def hints_of(annotated: object) -> dict[str, Any]:
    return get_type_hints(annotated, include_extras=True)


def numba_type(hint: Any) -> NumbaType:
    *inner, last = getattr(hint, "__metadata__", [None])
    if isinstance(last, FunctionType):  # It changes the type that is annotated.
        return last(inner[0] if inner else numba_type(hint.__origin__))
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types(list(map(numba_type, hints_of(hint).values())), hint)
    return _SCALARS.get(hint) or last


def _always() -> bool:
    return True


def lowers(
    function: Function, signature: Signature, when: Callable[[], bool] = _always
) -> Callable[[Emitter], Emitter]:
    """Register ``generate(context, builder, *arguments)`` as the compiled form of `function`."""

    def register(generate: Emitter) -> Emitter:
        @type_callable(function)
        def infer(context: TypingContext) -> Callable[..., "Signature | None"]:
            def typer(*given: NumbaType) -> "Signature | None":
                fits = all(map(context.can_convert, given, signature.args))
                return signature if fits and when() else None

            typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
            return typer

        @lower_builtin(function, *signature.args)
        def lower(
            context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
        ) -> Value:
            arena.keep_loops_plain(builder)
            return generate(context, builder, *arguments)

        return generate

    return register


def is_ours(value: FunctionType | ModuleType) -> bool:
    return getattr(value, "__module__", value.__name__).startswith(("pymc_qacorr", "tests"))


def _globals_of(code: CodeType, scope: dict[str, object]) -> Iterator[object]:
    """Those that the code loads. For one of our modules, the members that it may load."""
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            value = scope.get(step.argval)
            if isinstance(value, ModuleType) and is_ours(value):
                yield from (getattr(value, name, None) for name in code.co_names)
            else:
                yield value


def _described(value: object, scope: dict[str, object]) -> Iterator[object]:
    """Everything that compiling `value` depends on; routines that it calls come as themselves."""
    if hasattr(value, "routine"):
        yield value.routine
    elif hasattr(value, "viewed"):
        yield from _described(value.viewed, scope)
    elif isinstance(value, FunctionType) and is_ours(value):
        yield value.__defaults__
        yield from _described(value.__code__, value.__globals__)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        for part in (*value.co_consts, *_globals_of(value, scope)):
            yield from _described(part, scope)
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield value.__module__, value._fields, str(numba_type(value))
        for hint in hints_of(value).values():
            yield from _described(hint, scope)
    elif isinstance(value, _CONSTANTS):
        yield value
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.tobytes()


def specialized(function: Function, name: str, **names: object) -> FunctionType:
    """A copy with other globals. numba finds a function's cache files by its name."""
    copy = FunctionType(function.__code__, function.__globals__ | names, name)
    copy.__qualname__ = name
    return copy


class Routine:
    def __init__(self, body: Function) -> None:
        self.body = body
        self._dispatcher = None

    def __repr__(self) -> str:
        return self.symbol

    @cached_property
    def signature(self) -> Signature:
        hints = {name: numba_type(hint) for name, hint in hints_of(self.body).items()}
        return hints.pop("return")(*hints.values())

    @cached_property
    def _parts(self) -> list[object]:
        return list(_described(self.body.__code__, self.body.__globals__))

    @cached_property
    def symbol(self) -> str:
        """A name that changes with the routine's types and code, and with all that it calls."""
        digest = hashlib.sha256(_OWN_SOURCE + repr((self.signature, self._parts)).encode())
        return f"{arena.MARK}_{self.body.__name__}_{digest.hexdigest()[:12]}"

    @cached_property
    def reached(self) -> dict["Routine", None]:
        """The routine and all that it calls, each after its own callees."""
        callees = [part for part in self._parts if isinstance(part, Routine)]
        return {own: None for callee in callees for own in callee.reached} | {self: None}

    def link(self) -> None:
        """Compile or load the routine and those that it calls."""
        with internals.compiler_lock:
            if self._dispatcher is None:
                for part in self._parts:
                    if isinstance(part, Routine):
                        part.link()
                for keeper in () if self in _KEEPERS else _KEEPERS:
                    keeper.link()
                function = specialized(self.body, self.symbol)
                result, given = self.signature.return_type, self.signature.args
                result = arena.Returned(result) if isinstance(result, types.Array) else result
                dispatcher = compile_cached(function, result(*given), **internals.ROUTINE_OPTIONS)
                binding.add_symbol(self.symbol, internals.address_of(dispatcher))
                self._dispatcher = dispatcher


_KEEPERS = arena.Keepers(
    allocate=Routine(arena.allocate), sweep=Routine(arena.sweep), swap=Routine(arena.swap_spare)
)


def from_arena(dtype: NumbaType) -> Emitter:
    """The compiled form of a function that makes an empty array."""
    return lambda context, builder, *shape: arena.new_array(
        context, builder, dtype, shape, _KEEPERS
    )


def call_by_symbol(handle: Any, own: Routine, when: Callable[[], bool] = _always) -> None:
    """Let compiled code that calls `handle` jump to the routine's symbol."""
    handle.routine = own

    @type_callable(handle)
    def infer(context: TypingContext) -> Callable[..., "Signature | None"]:
        def typer(*given: NumbaType) -> "Signature | None":
            if not when():
                return None
            own.link()
            fits = all(map(context.can_convert, given, own.signature.args))
            return own.signature if fits and len(given) == len(own.signature.args) else None

        typer.pysig = inspect.signature(own.body)  # type: ignore[attr-defined]
        return typer

    @lower_builtin(handle, types.VarArg(types.Any))
    def call(
        context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        if context.enable_nrt:
            return arena.call_from_outside(context, builder, own, arguments, _KEEPERS)
        arena.keep_loops_plain(builder)
        return arena.call_within(context, builder, own, arguments, _KEEPERS)
