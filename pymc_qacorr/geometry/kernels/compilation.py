"""How helpers are compiled, cached on disk and linked.

numba optimizes a callee again inside each of its callers, up to and including a user's model.
A `Unit` is instead compiled once and reached through a linker symbol, which roughly halves the
first compilation and takes it out of every later model.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, TypeAlias, TypeVar, get_type_hints

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, lower_builtin, overload, register_jitable, type_callable

from pymc_qacorr.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

Vector: TypeAlias = Annotated[Array, types.float64[::1]]
Matrix: TypeAlias = Annotated[Array, types.float64[:, ::1]]
Block: TypeAlias = Annotated[Array, types.float64[:, :, ::1]]
_SCALAR_TYPES = {
    float: types.float64,
    bool: types.boolean,
    int: types.int64,
    type(None): types.none,
}

# Reassociation lets sums vectorize; the flags that would drop NaN and infinity checks stay off.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

# For routines, which have no arrays of their own.
malloc = types.ExternalFunction("malloc", types.int64(types.int64))
free = types.ExternalFunction("free", types.void(types.int64))


def jit(function: F) -> F:
    """Mark a small helper, to be inlined. It may create no array: it counts no references."""
    return register_jitable(_nrt=False, **OPTIONS)(function)


def jit_allocating(function: F) -> F:
    """Mark a small helper that creates arrays."""
    return register_jitable(_nrt=True, **OPTIONS)(function)


def _callees(function: FunctionType, seen: set[Any]) -> Iterator[Any]:
    """The helpers that `function` reaches, without looking inside other units."""
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        callee = getattr(callee, "_defn", callee)  # An intrinsic's source counts too.
        if isinstance(callee, FunctionType) and callee not in seen:
            seen.add(callee)
            yield callee
            if not hasattr(callee, "unit"):
                yield from _callees(callee, seen)


def _constants(function: FunctionType) -> bytes:
    """The numbers that compilation freezes into `function`, whichever file they come from."""
    values = map(function.__globals__.get, function.__code__.co_names)
    return repr([value for value in values if isinstance(value, int | float)]).encode()


class Unit:
    """A separately compiled function. Subclasses say how to compile it."""

    def __init__(self, body: Any) -> None:
        self.body = body
        self.name: str = body.__name__
        self._address = 0

    def compile(self, cache: bool) -> tuple[Any, int]:
        """Return the compiled object, which must stay alive, and its address."""
        raise NotImplementedError

    @cached_property
    def symbol(self) -> str:
        """A name that changes with the source of the unit and of everything it calls."""
        digest = hashlib.sha256(_constants(self.body))
        files = {__file__, self.compile.__code__.co_filename, self.body.__code__.co_filename}
        for callee in _callees(self.body, set()):
            if hasattr(callee, "unit"):
                digest.update(callee.unit.symbol.encode())
            else:
                files.add(callee.__code__.co_filename)
                digest.update(_constants(callee))
        for file in sorted(files):
            digest.update(Path(file).read_bytes())
        return f"qacorr_{self.name}_{digest.hexdigest()[:12]}"

    def load(self) -> int:
        """Compile or load the unit and those it calls, link them, and return its address."""
        with global_compiler_lock:
            if not self._address:
                for callee in _callees(self.body, set()):
                    if hasattr(callee, "unit"):
                        callee.unit.load()
                try:
                    self._compiled, address = self.compile(cache=True)
                except (RuntimeError, OSError):  # No folder is writable: compile in every process.
                    self._compiled, address = self.compile(cache=False)
                binding.add_symbol(self.symbol, address)
                self._address = address
            return self._address


class _Routine(Unit):
    @cached_property
    def signature(self) -> Any:
        hints = {
            name: _SCALAR_TYPES.get(hint) or hint.__metadata__[0]
            for name, hint in get_type_hints(self.body, include_extras=True).items()
        }
        return hints.pop("return")(*hints.values())

    def compile(self, cache: bool) -> tuple[Any, int]:
        # numba names cache files after the function, and misses edits to its callees.
        renamed = FunctionType(self.body.__code__, self.body.__globals__, self.symbol)
        renamed.__qualname__ = self.symbol
        dispatcher = numba.njit(
            self.signature, cache=cache, _nrt=False, no_cfunc_wrapper=True, **OPTIONS
        )(renamed)
        [result] = dispatcher.overloads.values()
        return dispatcher, result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def routine(function: F) -> F:
    """Mark a large helper as a `Unit`, typed by its annotations. It may not create arrays."""
    unit = function.unit = _Routine(function)  # type: ignore[attr-defined]

    @type_callable(function)
    def infer(_context: Any) -> Callable[..., Any]:
        def typer(*_arguments: Any) -> Any:
            return unit.signature

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        return typer

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        result, given = unit.signature.return_type, unit.signature.args
        function_type = context.call_conv.get_function_type(result, given)
        callee = cgutils.get_or_insert_function(builder.module, function_type, unit.symbol)
        return context.call_conv.call_function(builder, callee, result, given, arguments)[1]

    return function


def contiguous(array: Array) -> Array:
    """In C order. PyTensor 2 calls a slice of a Fortran-ordered stack contiguous, and it is not."""
    return np.ascontiguousarray(array)


@overload(contiguous)
def _contiguous(array):  # type: ignore[no-untyped-def]
    if array.layout == "C":
        return lambda array: array
    return lambda array: np.lib.stride_tricks.as_strided(array, array.shape, array.strides).copy()


def link(symbol: str, address: int, n_arguments: int) -> Any:
    """Make a C function of pointer-sized arguments callable from cacheable compiled code."""
    binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.int64] * n_arguments))


@intrinsic
def pointer_to(_context: Any, _address: Any) -> Any:
    """View an integer address as a pointer to float64."""
    result = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64), generate


@intrinsic
def by_reference(_context: Any, value: Any) -> Any:
    """Address of a stack copy of `value`, as Fortran routines take their scalars."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, arguments[0])
        return builder.ptrtoint(slot, context.get_value_type(types.int64))

    return types.int64(value), generate


@intrinsic
def keep_alive(_context: Any, value: Any) -> Any:
    """Count as a use of `value`: numba frees an array after its last use, addresses or not."""

    def generate(context: Any, _builder: Any, _signature: Any, _arguments: Any) -> Any:
        return context.get_dummy_value()

    return types.void(value), generate


def shared_address(symbol: str, address: int) -> Any:
    """A function that gives cacheable compiled code this process's `address`."""
    binding.add_symbol(symbol, address)

    @intrinsic
    def get(_context: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
            integer = context.get_value_type(types.int64)
            return builder.ptrtoint(context.get_c_value(builder, integer, symbol), integer)

        return types.int64(), generate

    return get
