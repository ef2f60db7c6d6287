"""How functions are compiled, cached on disk and linked.

numba optimizes a callee again inside each of its callers, up to and including a user's model.
A routine is instead compiled once, for the types in its annotations, and reached by a symbol.
"""

import dis
import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from importlib.resources import files
from types import CodeType, FunctionType
from typing import Annotated, Any, TypeAlias, TypeVar, get_type_hints

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import lower_builtin, overload, register_jitable, type_callable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import arena, internals

F = TypeVar("F", bound=Callable[..., Any])

Vector: TypeAlias = Annotated[Array, types.float64[::1]]
Matrix: TypeAlias = Annotated[Array, types.float64[:, ::1]]
Stack: TypeAlias = Annotated[Array, types.float64[:, :, ::1]]
#: A matrix or its transpose.
Strided: TypeAlias = Annotated[Array, types.float64[:, :]]
_SCALARS = {float: types.float64, bool: types.boolean, int: types.int64, type(None): types.none}

# Reassociation lets sums vectorize; the flags that would drop NaN and infinity checks stay off.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_OWN_FILES = sorted(files("pymc_qacorr.compiled").iterdir(), key=str)
_OWN_SOURCE = b"".join(file.read_bytes() for file in _OWN_FILES if file.name.endswith(".py"))


def hints_of(annotated: Any) -> dict[str, Any]:
    return get_type_hints(annotated, include_extras=True)


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types(list(map(_numba_type, hints_of(hint).values())), hint)
    return _SCALARS.get(hint) or hint.__metadata__[0]


def inlined(function: F) -> F:
    """Mark a function of a few lines, to be compiled into its callers. It calls no routine."""
    return register_jitable(**OPTIONS)(function)


def lowers(function: Any, signature: Any) -> Callable[[Any], Any]:
    """Register ``generate(context, builder, *arguments)`` as the compiled form of `function`."""

    def register(generate: Any) -> Any:
        @type_callable(function)
        def infer(context: Any) -> Callable[..., Any]:
            def typer(*given: Any) -> Any:
                return signature if all(map(context.can_convert, given, signature.args)) else None

            typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
            return typer

        @lower_builtin(function, *signature.args)
        def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            arena.keep_loops_plain(builder)
            return generate(context, builder, *arguments)

        return generate

    return register


def _described(value: Any, scope: dict[str, Any]) -> Iterator[Any]:
    """Everything that compiling `value` depends on; routines that it calls come as themselves."""
    if hasattr(value, "routine"):
        yield value.routine
    elif isinstance(value, FunctionType) and value.__module__.startswith(("pymc_qacorr", "tests")):
        yield from _described(value.__code__, value.__globals__)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        names = [
            step.argval for step in dis.get_instructions(value) if step.opname == "LOAD_GLOBAL"
        ]
        for part in (*value.co_consts, *map(scope.get, names)):
            yield from _described(part, scope)
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield value.__module__, value._fields, str(_numba_type(value))
    elif isinstance(value, int | float | tuple):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.tobytes()


def specialized(function: Any, name: str, **names: Any) -> Any:
    """A copy with other globals. numba finds a function's cache files by its name."""
    copy = FunctionType(function.__code__, function.__globals__ | names, name)
    copy.__qualname__ = name
    return copy


def compile_cached(function: Any, signature: Any, **options: Any) -> Any:
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS, **options)(function)
        try:
            dispatcher.compile(signature)
        except Exception:  # A damaged cache file fails in many ways; a real error comes again.
            dispatcher.recompile()  # This empties the function's cache.
            dispatcher.compile(signature)
    except (RuntimeError, OSError):  # No folder is writable: compile in every process.
        return numba.njit(signature, **OPTIONS, **options)(function)
    dispatcher.disable_compile()
    return dispatcher


class Routine:
    def __init__(self, body: Any) -> None:
        self.body = body
        self._dispatcher = None

    def __repr__(self) -> str:
        return self.symbol

    @cached_property
    def signature(self) -> Any:
        hints = {name: _numba_type(hint) for name, hint in hints_of(self.body).items()}
        return hints.pop("return")(*hints.values())

    @cached_property
    def _parts(self) -> list[Any]:
        return list(_described(self.body.__code__, self.body.__globals__))

    @cached_property
    def symbol(self) -> str:
        """A name that changes with the routine's types and code, and with all that it calls."""
        digest = hashlib.sha256(_OWN_SOURCE + repr((self.signature, self._parts)).encode())
        return f"{arena.MARK}_{self.body.__name__}_{digest.hexdigest()[:12]}"

    def link(self) -> None:
        """Compile or load the routine and those that it calls."""
        with internals.compiler_lock:
            if self._dispatcher is None and internals.CAN_LINK:
                for part in self._parts:
                    if isinstance(part, Routine):
                        part.link()
                if self not in (ALLOCATOR, _SWEEPER):
                    ALLOCATOR.link()
                    _SWEEPER.link()
                function = specialized(self.body, self.symbol)
                result, given = self.signature.return_type, self.signature.args
                result = arena.Returned(result) if isinstance(result, types.Array) else result
                dispatcher = compile_cached(function, result(*given), **internals.ROUTINE_OPTIONS)
                binding.add_symbol(self.symbol, internals.address_of(dispatcher))
                self._dispatcher = dispatcher


ALLOCATOR, _SWEEPER = Routine(arena.allocate), Routine(arena.sweep)


def stand_for(handle: Any, own: Routine) -> None:
    """Let compiled code call `handle`, and so run the routine."""
    handle.routine = own
    if not internals.CAN_LINK:
        overload(handle, jit_options=OPTIONS, strict=False)(lambda *_types: own.body)
        return

    @type_callable(handle)
    def infer(context: Any) -> Callable[..., Any]:
        def typer(*given: Any) -> Any:
            own.link()
            fits = all(map(context.can_convert, given, own.signature.args))
            return own.signature if fits and len(given) == len(own.signature.args) else None

        typer.pysig = inspect.signature(own.body)  # type: ignore[attr-defined]
        return typer

    @lower_builtin(handle, types.VarArg(types.Any))
    def call(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if context.enable_nrt:
            return arena.call_from_outside(context, builder, own, arguments, _SWEEPER)
        arena.keep_loops_plain(builder)
        return arena.call_within(context, builder, own, arguments, _SWEEPER)


def routine(function: F) -> F:
    """Mark a function as compiled. Called from Python, it runs as plain Python."""
    stand_for(function, Routine(function))
    return function
