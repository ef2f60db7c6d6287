"""Where the arrays of routines live, and how routines are called.

Counting references takes longer than the arithmetic of a small matrix. A routine's arrays instead
last until it returns, and those that it returns pass to its caller. They come from a buffer while
that has room, and then each from a block on a list. The outermost call makes the arena, and copies
its results out of it. The buffer is then kept for the next call, since an allocator may hand a
freed megabyte back to the system every time.

numba hands every function a slot for an exception. Between routines, that slot is the arena's
first word, which is how they find the arena without an argument for it.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, lower_cast, register_model

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled.compiler_types import (
    Builder,
    Context,
    Intrinsic,
    NumbaType,
    Signature,
    TypingContext,
    Value,
)

if TYPE_CHECKING:
    from numba.core.callconv import Status
    from numba.core.typeconv import Conversion

#: A part of every routine's symbol.
MARK = "qacorr_routine"
#: The arena's words: the exception, the buffer's free part and its end, and the newest block.
_EXCEPTION, _TOP, _END, _NEWEST = range(4)
#: A block's first words.
_OLDER, _SIZE = range(2)
#: Enough for p = 30, and little enough to stay in the processor's cache.
BUFFER_BYTES, _ALIGNMENT = 1_000_000, 64
#: Places for spare buffers, a cache line apart. A thread's stack chooses its place.
_N_PLACES, _WORDS_PER_PLACE, _LEAST_STACK_BYTES = 61, 16, 2**19
_WORD = ir.IntType(64)

# Python's own allocator has one address on every system, where Windows can hold several mallocs.
for _name in ("Malloc", "Free"):
    _address = ctypes.cast(ctypes.pythonapi[f"PyMem_Raw{_name}"], ctypes.c_void_p).value
    binding.add_symbol(f"qacorr_{_name.lower()}", _address)
_malloc = types.ExternalFunction("qacorr_malloc", types.int64(types.int64))
_free = types.ExternalFunction("qacorr_free", types.void(types.int64))


class Callee(Protocol):
    """What a call needs of a routine."""

    @property
    def symbol(self) -> str: ...

    @property
    def signature(self) -> Signature: ...

    def link(self) -> None: ...


class Keepers(NamedTuple):
    """The routines below that keep the arena, once compiled."""

    allocate: Callee
    sweep: Callee
    swap: Callee


class Returned(types.Type):
    """An array as a routine's result, which numba refuses where it counts no references."""

    def __init__(self, array: NumbaType) -> None:
        self.array = array
        super().__init__(f"returned {array}")

    def can_convert_from(self, typing: TypingContext, other: NumbaType) -> "Conversion | None":
        return typing.can_convert(other, self.array)


register_model(Returned)(lambda manager, kind: manager[kind.array])
lower_cast(types.Array, Returned)(lambda _context, _builder, _from, _to, value: value)


@intrinsic
def _words_at(_typing: TypingContext, _address: NumbaType) -> Intrinsic:
    def generate(
        _context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return builder.inttoptr(arguments[0], _WORD.as_pointer())

    return types.CPointer(types.int64)(types.int64), generate


def _own_arena(builder: Builder) -> Value:
    if MARK not in builder.function.name:
        raise TypeError(f"{builder.function.name} needs the arena, so it must be a routine.")
    return builder.bitcast(builder.function.args[1], _WORD.as_pointer())


@intrinsic
def _arena(_typing: TypingContext) -> Intrinsic:
    return types.CPointer(types.int64)(), lambda _context, builder, *_: _own_arena(builder)


def allocate(size: int) -> int:
    """A routine for the address of so many bytes in a new block."""
    arena = _arena()
    block = _malloc(size + 2 * _ALIGNMENT)
    if block == 0:
        raise MemoryError("pymc_qacorr has no memory left for a matrix.")
    _words_at(block)[_OLDER], _words_at(block)[_SIZE] = arena[_NEWEST], size + 2 * _ALIGNMENT
    arena[_NEWEST] = block
    return (block + 2 * _ALIGNMENT - 1) & -_ALIGNMENT


def sweep(oldest: int, kept: int, n_kept: int) -> None:
    """A routine that frees the blocks newer than `oldest`, but for those with a `kept` address."""
    arena = _arena()
    block, arena[_NEWEST] = arena[_NEWEST], oldest
    while block != oldest:
        header, is_kept = _words_at(block), False
        for i in range(n_kept):
            is_kept |= block < _words_at(kept)[i] < block + header[_SIZE]
        older = header[_OLDER]
        if is_kept:
            header[_OLDER], arena[_NEWEST] = arena[_NEWEST], block
        else:
            _free(block)
        block = older


@intrinsic
def _exchange(_typing: TypingContext, _place: NumbaType, _buffer: NumbaType) -> Intrinsic:
    def generate(
        _context: Context, builder: Builder, _signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        kind = ir.ArrayType(_WORD, _N_PLACES * _WORDS_PER_PLACE)
        spares = ir.GlobalVariable(builder.module, kind, "qacorr_spares")
        spares.linkage, spares.initializer = "internal", kind(None)
        word = builder.gep(spares, [_WORD(0), builder.mul(arguments[0], _WORD(_WORDS_PER_PLACE))])
        return builder.atomic_rmw("xchg", word, arguments[1], "acq_rel")

    return types.int64(types.int64, types.int64), generate


def swap_spare(stack_address: int, buffer: int) -> int:
    """A routine that leaves a buffer, or 0 for none, and returns what lay in its place.

    The swap is atomic, so two threads with one place never hold the same buffer.
    """
    return _exchange(stack_address // _LEAST_STACK_BYTES % _N_PLACES, buffer)


def _copied(array: Array) -> Array:
    copy = np.empty(array.shape)
    source, target = array.flat, copy.flat
    for i in range(array.size):
        target[i] = source[i]
    return copy


def _mapped(
    builder: Builder, kind: NumbaType, value: Value, function: Callable[[NumbaType, Value], Value]
) -> Value:
    """`value`, with ``function(type, array)`` in place of each array in it."""
    if isinstance(kind, types.Array):
        return function(kind, value)
    for i, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        changed = _mapped(builder, member, builder.extract_value(value, i), function)
        value = builder.insert_value(value, changed, i)
    return value


def _call(
    context: Context, builder: Builder, arena: Value, routine: Callee, arguments: Sequence[Value]
) -> tuple["Status", Value]:
    """numba's own call, with the arena for the slot that it made."""
    result, given = routine.signature.return_type, routine.signature.args
    callee = builder.module.globals.get(routine.symbol) or ir.Function(
        builder.module, context.call_conv.get_function_type(result, given), routine.symbol
    )
    slot = builder.bitcast(arena, callee.args[1].type)
    status, value = context.call_conv.call_function(builder, callee, result, given, arguments)
    status.code.replace_usage(status.code.args[1], slot)
    return status._replace(excinfoptr=builder.load(slot)), value


def _stack_words(builder: Builder, count: int) -> Value:
    with builder.goto_entry_block():
        builder.position_at_start(builder.block)
        return builder.alloca(_WORD, count)


def _word(builder: Builder, words: Value, index: int) -> Value:
    return builder.gep(words, [_WORD(index)])


def _aligned(builder: Builder, number: Value) -> Value:
    return builder.and_(builder.add(number, _WORD(_ALIGNMENT - 1)), _WORD(-_ALIGNMENT))


def _pass_on_error(context: Context, builder: Builder, status: "Status") -> None:
    with builder.if_then(status.is_error, likely=False):
        context.call_conv.return_status_propagate(builder, status)


def keep_loops_plain(builder: Builder) -> None:
    """An unrolled loop takes longer to compile, and on a short row longer to run."""
    builder.function.attributes.add("optsize")


def new_array(
    context: Context, builder: Builder, dtype: NumbaType, shape: Sequence[Value], keepers: Keepers
) -> Value:
    array = context.make_array(types.Array(dtype, len(shape), "C"))(context, builder)
    itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(dtype)))
    arena, count, lengths, strides = _own_arena(builder), _WORD(1), array.shape, array.strides
    for axis in reversed(range(len(shape))):
        lengths = builder.insert_value(lengths, shape[axis], axis)
        strides = builder.insert_value(strides, builder.mul(count, itemsize), axis)
        count = builder.mul(count, shape[axis])
    array.shape, array.strides, array.nitems, array.itemsize = lengths, strides, count, itemsize
    size = _aligned(builder, builder.mul(count, itemsize))
    top, end = (builder.load(_word(builder, arena, i)) for i in (_TOP, _END))
    fits = builder.icmp_signed("<=", size, builder.sub(end, top))
    with builder.if_else(fits, likely=True) as (in_buffer, in_block):
        with in_buffer:
            builder.store(builder.add(top, size), _word(builder, arena, _TOP))
            array.data = builder.inttoptr(top, array.data.type)
        with in_block:
            status, address = _call(context, builder, arena, keepers.allocate, [size])
            _pass_on_error(context, builder, status)
            array.data = builder.inttoptr(address, array.data.type)
    return array._getvalue()


def call_within(
    context: Context,
    builder: Builder,
    routine: Callee,
    arguments: Sequence[Value],
    keepers: Keepers,
) -> Value:
    """One routine calls another, and then frees what the result does not hold."""
    arena, addresses = _own_arena(builder), []
    top, oldest = (builder.load(_word(builder, arena, i)) for i in (_TOP, _NEWEST))
    status, value = _call(context, builder, arena, routine, arguments)
    _pass_on_error(context, builder, status)

    def note(kind: NumbaType, array: Value) -> Value:
        data = context.make_array(kind)(context, builder, array).data
        addresses.append(builder.ptrtoint(data, _WORD))
        return array

    _mapped(builder, routine.signature.return_type, value, note)
    if not addresses:
        builder.store(top, _word(builder, arena, _TOP))
    has_blocks = builder.icmp_signed("!=", builder.load(_word(builder, arena, _NEWEST)), oldest)
    with builder.if_then(has_blocks, likely=False):
        kept = _stack_words(builder, len(addresses) + 1)
        for i, address in enumerate(addresses):
            builder.store(address, _word(builder, kept, i))
        where = builder.ptrtoint(kept, _WORD)
        _call(context, builder, arena, keepers.sweep, [oldest, where, _WORD(len(addresses))])
    return value


def call_from_outside(
    context: Context,
    builder: Builder,
    routine: Callee,
    arguments: Sequence[Value],
    keepers: Keepers,
) -> Value:
    """Ordinary numba code calls a routine, and gets ordinary arrays."""
    arena, zero = _stack_words(builder, 4), _WORD(0)
    malloc, free = (
        builder.module.declare_intrinsic(name, fnty=ir.FunctionType(result, [_WORD]))
        for name, result in ((_malloc.symbol, _WORD), (_free.symbol, ir.VoidType()))
    )

    def swap(buffer: Value) -> Value:
        here = builder.ptrtoint(arena, _WORD)
        return _call(context, builder, arena, keepers.swap, [here, buffer])[1]

    held = _stack_words(builder, 1)
    builder.store(swap(zero), held)
    with builder.if_then(builder.icmp_signed("==", builder.load(held), zero), likely=False):
        builder.store(builder.call(malloc, [_WORD(BUFFER_BYTES + _ALIGNMENT)]), held)
    buffer = builder.load(held)
    top = _aligned(builder, buffer)
    room = builder.select(builder.icmp_signed("==", buffer, zero), zero, _WORD(BUFFER_BYTES))
    for index, word in enumerate([zero, top, builder.add(top, room), zero]):
        builder.store(word, _word(builder, arena, index))
    status, value = _call(context, builder, arena, routine, arguments)

    def close() -> None:
        _call(context, builder, arena, keepers.sweep, [zero, zero, zero])
        builder.call(free, [swap(buffer)])

    def copied(kind: NumbaType, array: Value) -> Value:
        return context.compile_internal(builder, _copied, kind(kind), [array])

    with builder.if_then(status.is_error, likely=False):
        close()
        context.call_conv.return_status_propagate(builder, status)
    value = _mapped(builder, routine.signature.return_type, value, copied)
    close()
    return value
