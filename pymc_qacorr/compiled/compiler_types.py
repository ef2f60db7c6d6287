"""Names for the objects of numba and LLVM that a code generator handles."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from llvmlite import ir
from numba import types

if TYPE_CHECKING:  # These are private, and a numba without them must still run the plain way.
    from numba.core import base, dispatcher, typing

Builder: TypeAlias = ir.IRBuilder
Value: TypeAlias = ir.Value
NumbaType: TypeAlias = types.Type
Context: TypeAlias = "base.BaseContext"
TypingContext: TypeAlias = "typing.Context"
Signature: TypeAlias = "typing.Signature"
Dispatcher: TypeAlias = "dispatcher.Dispatcher"

#: A function that is compiled, or otherwise only passed on.
Function: TypeAlias = Callable[..., object]
#: It takes a context and a builder first, and emits the code for a value.
Emitter: TypeAlias = Callable[..., Value]
#: What the definition of an `intrinsic` returns.
Intrinsic: TypeAlias = tuple[Signature, Emitter]
