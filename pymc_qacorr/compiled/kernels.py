"""Kernels: routines that NumPy code calls on whole batches, and PyTensor's Ops on single items."""

import importlib
import math
import re
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike

from pymc_qacorr.compiled import entries
from pymc_qacorr.compiled.caching import compile_cached
from pymc_qacorr.compiled.compiler_types import Function
from pymc_qacorr.compiled.linking import hints_of, specialized
from pymc_qacorr.compiled.routines import inlined, linked, routine, stand_for
from pymc_qacorr.compiled.threads import run_in_chunks


def _imported(module: str, name: str) -> "Kernel":
    return getattr(importlib.import_module(module), name)


class _Plan(NamedTuple):
    """The shapes of one call, which are worked out once: a sampler makes it again and again."""

    n_items: int
    #: By position, for the inputs that have only a part of the batch.
    broadcasts: dict[int, tuple[int, ...]]
    #: As stacks, and then the outputs as the caller gets them.
    inputs: list[tuple[int, ...]]
    outputs: list[tuple[int, ...]]
    results: list[tuple[int, ...]]


class Kernel:
    """A routine over floats and float64 arrays, with a generalized-ufunc signature.

    The body returns new arrays, several as a NamedTuple. An output may use the dimension ``d``
    for p(p-1)/2, and ``t`` for d + p. Other routines call it like any routine.
    """

    def __init__(self, signature: str, body: Any) -> None:
        self.body, self.routine = routine(body), body.routine
        self.signature, self.name, self.__doc__ = signature, body.__name__, body.__doc__
        self.__name__ = self.name
        stand_for(self, self.routine)
        self.inputs, self.outputs = (
            [tuple(re.findall(r"\w+", core)) for core in re.findall(r"\(.*?\)", side)]
            for side in signature.split("->")
        )
        self._result = hints_of(body)["return"]
        self._wrong_shapes = f"{self.name}{signature}, with d = p(p-1)/2, cannot take these shapes"

    def __reduce__(self) -> tuple[Function, tuple[str, str]]:
        return _imported, (self.body.__module__, self.name)

    def __repr__(self) -> str:
        return self.name

    def link_in_steps(self, advance: Callable[[], None]) -> None:
        """Compile or load the kernel's routines, with a call of `advance` after each."""
        for own in self.routine.reached:
            linked(own)
            advance()

    def linked(self) -> str:
        """Make the kernel callable, and return a name that changes with its code and shapes."""
        return linked(self.routine) + self.signature

    @cached_property
    def native(self) -> Function:
        """The kernel for PyTensor's compiled code, which must have it `linked`."""
        dims = ["", *(dim for core in self.inputs for dim in core)]
        p, d = (dims.index("p"), dims.index("d")) if {"p", "d"} <= set(dims) else (0, 0)
        names = {"SAME_AS": tuple(map(dims.index, dims)), "P": p, "D": d, "BODY": self.body}
        names["WRONG_SHAPES"] = self._wrong_shapes
        name = f"call_{self.routine.symbol}_{zlib.crc32(self.signature.encode())}"
        return inlined(specialized(entries.call, name, **names))

    @cached_property
    def _loop(self) -> Callable[..., None]:
        function = specialized(entries.loop, f"loop_{linked(self.routine)}", BODY=self.body)
        if numba.config.DISABLE_JIT:
            return function
        inputs, outputs = (
            [types.Array(types.float64, len(core) + 1, "C", readonly=is_input) for core in cores]
            for cores, is_input in ((self.inputs, True), (self.outputs, False))
        )
        stacks = types.Tuple(inputs), types.Tuple(outputs) if outputs[1:] else outputs[0]
        signature = (*stacks, types.int64, types.int64)
        compiled = compile_cached(function, signature, nogil=True, no_cfunc_wrapper=True)
        return compiled.get_overload(signature)

    def output_shapes(self, input_shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        """From the inputs' core shapes, whose lengths may be symbolic, or None if unknown."""
        pairs = zip(self.inputs, input_shapes, strict=True)
        sizes = {dim: n for pair in pairs for dim, n in zip(*pair, strict=True) if n is not None}
        if "p" in sizes:
            sizes["d"] = sizes["p"] * (sizes["p"] - 1) // 2
            sizes["t"] = sizes["d"] + sizes["p"]
        return [tuple(map(sizes.get, core)) for core in self.outputs]

    def _plan(self, shapes: tuple[tuple[int, ...], ...]) -> _Plan:
        splits = [len(shape) - len(core) for shape, core in zip(shapes, self.inputs, strict=True)]
        cores = [shape[split:] for shape, split in zip(shapes, splits, strict=True)]
        sizes = {
            x for pair in zip(self.inputs, cores, strict=True) for x in zip(*pair, strict=True)
        }
        sizes |= {("d", n * (n - 1) // 2) for dim, n in sizes if dim == "p"}
        if len(dict(sizes)) < len(sizes):
            raise ValueError(f"{self._wrong_shapes}: {list(shapes)}.")
        batches = [shape[:split] for shape, split in zip(shapes, splits, strict=True)]
        batch, results = np.broadcast_shapes(*batches), self.output_shapes(cores)
        count, counts = math.prod(batch), list(map(math.prod, batches))
        return _Plan(
            n_items=count,
            broadcasts={i: batch + cores[i] for i, n in enumerate(counts) if n not in (1, count)},
            inputs=[(1 if n == 1 else count, *x) for n, x in zip(counts, cores, strict=True)],
            outputs=[(count, *shape) for shape in results],
            results=[batch + shape for shape in results],
        )

    @cached_property
    def _remembered_plan(self) -> Callable[..., _Plan]:
        return lru_cache(maxsize=64)(self._plan)

    def __call__(self, *inputs: ArrayLike) -> Any:
        """Run on arrays whose leading dimensions broadcast."""
        arrays = [np.asarray(value, np.float64, "C") for value in inputs]
        plan = self._remembered_plan(tuple([array.shape for array in arrays]))
        for i, shape in plan.broadcasts.items():
            arrays[i] = np.ascontiguousarray(np.broadcast_to(arrays[i], shape))
        stacks = tuple(map(np.ndarray.reshape, arrays, plan.inputs))
        outputs = tuple(map(np.empty, plan.outputs))
        run_in_chunks(
            partial(self._loop, stacks, outputs if outputs[1:] else outputs[0]), plan.n_items
        )
        results = list(map(np.ndarray.reshape, outputs, plan.results))
        return self._result(*results) if results[1:] else results[0]


def kernel(signature: str) -> Callable[[Function], Kernel]:
    """Turn a function into a `Kernel`."""
    return lambda body: Kernel(signature, body)
