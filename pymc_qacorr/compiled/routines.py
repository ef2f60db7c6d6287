"""The decorators that mark a function as compiled: linked if numba allows it, and else plain."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import overload, register_jitable

from pymc_qacorr.compiled.caching import OPTIONS
from pymc_qacorr.compiled.compiler_types import Function
from pymc_qacorr.compiled.convention import can_link
from pymc_qacorr.compiled.linking import Routine, call_by_symbol

F = TypeVar("F", bound=Callable[..., Any])


def inlined(function: F) -> F:
    """Mark a function of a few lines, to be compiled into its callers. It calls no routine."""
    return register_jitable(**OPTIONS)(function)


def fall_back_on(handle: Function, body: Function) -> None:
    """Where nothing can be linked, compiled code that calls `handle` runs `body` the usual way."""
    register = overload(handle, jit_options=OPTIONS, strict=False)
    register(lambda *_types: None if can_link() else body)


def stand_for(handle: Function, own: Routine) -> None:
    """Let compiled code call `handle`, and so run the routine."""
    call_by_symbol(handle, own, when=can_link)
    fall_back_on(handle, own.body)


def routine(function: F) -> F:
    """Mark a function as compiled. Called from Python, it runs as plain Python."""
    stand_for(function, Routine(function))
    return function


def linked(own: Routine) -> str:
    """Make a routine callable, and return a name for the caches of its callers."""
    if not can_link():
        return f"plain_{own.symbol}"
    own.link()
    return own.symbol
