"""Kernels: compiled functions that NumPy code and other compiled code both call.

A kernel is a C function ``void(count, table)``. The table holds the core dimensions, then one
address and one stride per argument.
"""

from __future__ import annotations

import ctypes
import importlib
import math
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from pymc_qacorr.geometry.kernels.compilation import (
    OPTIONS,
    Unit,
    by_reference,
    contiguous,
    jit_allocating,
    keep_alive,
    pointer_to,
)

# A long batch returns to Python about this often, so that Ctrl-C is heard.
_SECONDS_PER_CHUNK = 0.1
_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)  # Releases the GIL.


@cache
def _blas_threads() -> ThreadpoolController:
    return ThreadpoolController()


def _imported(module: str, name: str) -> Kernel:
    return getattr(importlib.import_module(module), name)


class Kernel(Unit):
    """A compiled function with a generalized-ufunc signature over float64 arrays.

    The body takes its inputs and then its outputs, and fills the outputs. A scalar input arrives
    as a float and a scalar output as an array of length one. An output may use the dimension
    ``d`` for p(p-1)/2.
    """

    def __init__(self, signature: str, body: Any) -> None:
        super().__init__(jit_allocating(body))
        self.signature = signature
        self._function: Any = None
        self.__doc__ = body.__doc__
        self.inputs, self.outputs = (
            [tuple(re.findall(r"\w+", core)) for core in re.findall(r"\(.*?\)", side)]
            for side in signature.split("->")
        )
        dims = {dim for core in self.inputs + self.outputs for dim in core}
        self._dims = sorted(dim for dim in dims if not dim.isdigit())
        self._wrong_shapes = f"{self.name}{signature}, with d = p(p-1)/2, cannot take these shapes"
        self._fixed_sizes = {dim: int(dim) for dim in dims if dim.isdigit()}

    def __reduce__(self) -> tuple[Any, ...]:
        return _imported, (self.body.__module__, self.name)

    def __repr__(self) -> str:
        return self.name

    def _define(self, name: str, lines: list[str], **names: Any) -> Any:
        # numba finds its cache folder through the file name, and the entry through the name.
        scope = {"__name__": self.body.__module__, "np": np, **names}
        exec(compile("\n    ".join(lines), self.body.__code__.co_filename, "exec"), scope)
        return scope[name]

    def compile(self, cache: bool) -> tuple[Any, int]:
        arguments = []
        for position, core in enumerate(self.inputs + self.outputs):
            slot = len(self._dims) + 2 * position
            start = f"pointer_to(table[{slot}] + item * table[{slot + 1}])"
            is_scalar_input = not core and position < len(self.inputs)
            shape = ", ".join(core) or "1"
            arguments.append(f"{start}[0]" if is_scalar_input else f"carray({start}, ({shape},))")
        entry = self._define(
            self.symbol,
            [
                f"def {self.symbol}(count, table):",
                *(f"{dim} = table[{slot}]" for slot, dim in enumerate(self._dims)),
                f"for item in range(count): body({', '.join(arguments)})",
            ],
            body=self.body,
            carray=numba.carray,
            pointer_to=pointer_to,
        )
        c_signature = types.void(types.int64, types.CPointer(types.int64))
        compiled = numba.cfunc(c_signature, cache=cache, **OPTIONS)(entry)
        return compiled, compiled.address

    @cached_property
    def native(self) -> Any:
        """The kernel for compiled callers: unbatched arrays in, new arrays out.

        Scalar outputs are 0-d arrays. Call `load` to link it.
        """
        inputs = [f"in{i}" for i in range(len(self.inputs))]
        outputs = [f"out{i}" for i in range(len(self.outputs))]
        lengths = [
            (dim, f"{name}.shape[{axis}]")
            for name, core in zip(inputs, self.inputs, strict=True)
            for axis, dim in enumerate(core)
        ]
        if {"p", "d"} <= set(self._dims):
            lengths.append(("d", "p * (p - 1) // 2"))
        sizes = dict(lengths)
        n_slots = len(self._dims) + 2 * len(inputs + outputs)
        lines = [f"def {self.name}({', '.join(inputs)}):"]
        lines += [f"{dim} = {sizes[dim]}" for dim in sorted(self._dims, key="d".__eq__)]
        # The kernel sees only addresses, so a wrong length would read past an array's end.
        wrong = " or ".join(f"{length} != {dim}" for dim, length in lengths)
        lines.append(f"if {wrong}: raise ValueError({self._wrong_shapes!r})")
        lines.append(f"table = np.empty({n_slots}, np.int64)")
        lines += [f"table[{slot}] = {dim}" for slot, dim in enumerate(self._dims)]
        for name, core in zip(outputs, self.outputs, strict=True):
            lines.append(f"{name} = np.empty(({''.join(dim + ',' for dim in core)}))")
        held = ["table"]
        for position, name in enumerate(inputs + outputs):
            slot = len(self._dims) + 2 * position
            if name in inputs and not self.inputs[position]:
                lines.append(f"table[{slot}] = by_reference(np.float64({name}.item()))")
            elif name in inputs:
                lines.append(f"{name}_ = contiguous({name})")
                lines.append(f"table[{slot}] = {name}_.ctypes.data")
                held.append(f"{name}_")
            else:
                lines.append(f"table[{slot}] = {name}.ctypes.data")
        lines.append("call(1, table.ctypes.data)")
        lines.append(f"keep_alive(({', '.join(held)},))")
        lines.append(f"return {', '.join(outputs)}")
        call = types.ExternalFunction(self.symbol, types.void(types.int64, types.int64))
        function = self._define(
            self.name,
            lines,
            call=call,
            by_reference=by_reference,
            keep_alive=keep_alive,
            contiguous=contiguous,
        )
        function.unit = self
        return jit_allocating(function)

    def __call__(self, *inputs: ArrayLike) -> Any:
        """Run on arrays whose leading dimensions broadcast. Several outputs come as a tuple."""
        arrays = [np.asarray(value, dtype=np.float64, order="C") for value in inputs]
        sizes = self._fixed_sizes.copy()
        batches, fits = [], True
        for array, core in zip(arrays, self.inputs, strict=True):
            split = array.ndim - len(core)
            batches.append(array.shape[:split])
            for dim, size in zip(core, array.shape[split:], strict=True):
                fits &= sizes.setdefault(dim, size) == size
        if "p" in sizes:
            d = sizes["p"] * (sizes["p"] - 1) // 2
            fits &= sizes.setdefault("d", d) == d
        if not fits:
            raise ValueError(f"{self._wrong_shapes}: {[array.shape for array in arrays]}.")
        batch = np.broadcast_shapes(*batches) if any(batches) else ()
        count = math.prod(batch)
        table = [sizes[dim] for dim in self._dims]
        for position, own in enumerate(batches):
            array = arrays[position]
            if math.prod(own) not in (1, count):
                array = np.broadcast_to(array, batch + array.shape[len(own) :])
                array = arrays[position] = np.ascontiguousarray(array)
            repeated = math.prod(own) <= 1
            table += (array.ctypes.data, 0 if repeated else array.nbytes // max(count, 1))
        results = [np.empty(batch + tuple([sizes[dim] for dim in core])) for core in self.outputs]
        for result in results:
            table += (result.ctypes.data, result.nbytes // max(count, 1))
        self._run(np.array(table, dtype=np.int64), count)
        return results[0] if len(results) == 1 else tuple(results)

    def _run(self, table: Any, count: int) -> None:
        if self._function is None:
            self._function = _C_FUNCTION(self.load())
        function, first_slot = self._function, len(self._dims)
        if count <= 1:
            function(count, table.ctypes.data)
            return

        def run_range(start: int, stop: int) -> None:
            shifted = table.copy()
            shifted[first_slot::2] += start * table[first_slot + 1 :: 2]
            function(min(stop, count) - start, shifted.ctypes.data)

        def timed_chunk(start: int, size: int) -> int:
            began = time.perf_counter()
            run_range(start, start + size)
            affordable = size * _SECONDS_PER_CHUNK / (time.perf_counter() - began + 1e-9)
            return max(1, min(32 * size, int(affordable)))

        # Items differ in cost, so chunks grow step by step until they fill their time.
        done, size = 0, 1
        while done < count:
            next_size = timed_chunk(done, size)
            done, grew = done + size, next_size == 32 * size
            size = next_size
            if not grew and count - done > size and numba.config.NUMBA_NUM_THREADS > 1:
                _in_threads(run_range, range(done, count, size))
                return


def _in_threads(run_range: Callable[[int, int], None], starts: range) -> None:
    # The pool lives for one call, so a later fork never inherits it.
    pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
    with _blas_threads().limit(limits=1, user_api="blas"):
        try:
            for _ in pool.map(lambda start: run_range(start, start + starts.step), starts):
                pass
        finally:
            pool.shutdown(cancel_futures=True)


def kernel(signature: str) -> Callable[[Callable[..., None]], Kernel]:
    """Turn a function that fills its outputs into a `Kernel`."""
    return lambda body: Kernel(signature, body)
