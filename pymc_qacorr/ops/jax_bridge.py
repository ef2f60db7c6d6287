"""JAX calls back to the kernels, and takes their gradients from each Op's own `pullback`.

Importing this module imports jax, so a rewrite does that on demand.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import ArrayLike
from pytensor.compile.mode import JAX
from pytensor.gradient import DisconnectedType
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from pymc_qacorr.arrays import Array
from pymc_qacorr.ops.base import KernelOp, is_connected
from pymc_qacorr.ops.normalizer import FixedRows
from pymc_qacorr.ops.ordinal_ops import NeedsTheSweep
from pymc_qacorr.ops.random import MatrixRV
from pymc_qacorr.ops.row_ops import RowsRV

Bridged = KernelOp | FixedRows
Shapes = tuple[tuple[int, ...], ...]
Arrays = Sequence[jax.Array]


def _shapes(arrays: Arrays) -> Shapes:
    return tuple(array.shape for array in arrays)


def _results(op: Bridged, *inputs: ArrayLike) -> Sequence[Array]:
    """The Op's outputs, in float64 whatever JAX's precision."""
    arrays = [np.asarray(value).astype(np.float64, copy=False) for value in inputs]
    results = op.kernel(*arrays) if isinstance(op, KernelOp) else op.rows(*arrays[:2])
    return results if isinstance(results, tuple) else [results]


def _write_results(
    op: Bridged, _context: object, buffers: Sequence[ArrayLike], *inputs: ArrayLike
) -> None:
    for buffer, result in zip(buffers, _results(op, *inputs), strict=True):
        np.asarray(buffer)[...] = result


def _rounded_results(op: Bridged, *inputs: jax.Array) -> list[Array]:
    return [result.astype(inputs[0].dtype) for result in _results(op, *inputs)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)  # Or each call outside a trace would compile a new callback.
def _call_back(op: Bridged, *inputs: jax.Array) -> Arrays:
    if isinstance(op, KernelOp):
        # An empty batch checks the shapes and compiles the kernel, outside XLA's threads.
        op.kernel(*(np.empty((0, *shape)) for shape in _shapes(inputs)))
        shapes, method = op.kernel.output_shapes(_shapes(inputs)), "expand_dims"
    else:
        shapes, method = [(len(inputs[1]), op.width)], "sequential"
    outputs = [jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes]
    if jax.default_backend() != "cpu":  # NumPy cannot write into another device's buffers.
        return jax.pure_callback(
            partial(_rounded_results, op), outputs, *inputs, vmap_method=method
        )
    # On a CPU, pure_callback is ten times as slow, can deadlock as it copies a large input, and
    # leaves the draws of parallel chains in a sharding that JAX cannot then work with.
    return buffer_callback(partial(_write_results, op), outputs, vmap_method=method)(*inputs)


@_call_back.defjvp
def _refuse_second_derivatives(*_arguments: object) -> NoReturn:
    raise NotImplementedError(
        "JAX itself has no second derivatives of pymc_qacorr. Let PyTensor differentiate, in any "
        "mode: pm.find_hessian does, and fit_laplace does with gradient_backend='pytensor'."
    )


@lru_cache(maxsize=256)
def _translated_pullback(
    op: Bridged, shapes: tuple[Shapes, Shapes], varied: tuple[int, ...], used: tuple[int, ...]
) -> Callable[..., dict[int, jax.Array]]:
    """From the inputs, the outputs and the `used` outputs' cotangents to gradients by position.

    The graph holds only those of the `varied` inputs, so that rewrites can skip the others.
    """
    inputs, outputs = ([pt.tensor(dtype="float64", shape=x) for x in side] for side in shapes)
    cotangents = [x.type() if i in used else DisconnectedType()() for i, x in enumerate(outputs)]
    found = op.pullback(inputs, outputs, cotangents)
    gradients = {i: found[i] for i in varied if is_connected(found[i])}
    arguments = [*inputs, *outputs, *filter(is_connected, cotangents)]
    graph = FunctionGraph(arguments, list(gradients.values()))
    JAX.optimizer.rewrite(graph)
    return jax.jit(lambda *arrays: dict(zip(gradients, jax_funcify(graph)(*arrays), strict=True)))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _apply(op: Bridged, *inputs: jax.Array) -> Arrays:
    return _call_back(op, *inputs)


class _Saved(NamedTuple):
    inputs: Arrays
    outputs: Arrays
    #: The inputs being differentiated, as a dict's keys, since those stay concrete under tracing.
    varied: dict[int, None]


def _forward(op: Bridged, *primals: CustomVJPPrimal) -> tuple[Arrays, _Saved]:
    inputs = [primal.value for primal in primals]
    outputs = _call_back(op, *inputs)
    varied = dict.fromkeys(i for i, primal in enumerate(primals) if primal.perturbed)
    return outputs, _Saved(inputs, outputs, varied)


def _backward(op: Bridged, saved: _Saved, cotangents: Arrays) -> tuple[jax.Array | None, ...]:
    used = {i: bar for i, bar in enumerate(cotangents) if not isinstance(bar, SymbolicZero)}
    shapes = _shapes(saved.inputs), _shapes(saved.outputs)
    pullback = _translated_pullback(op, shapes, tuple(saved.varied), tuple(used))
    gradients = pullback(*saved.inputs, *saved.outputs, *used.values())
    return tuple(map(gradients.get, range(len(saved.inputs))))


_apply.defvjp(_forward, _backward, symbolic_zeros=True)


@jax_funcify.register(KernelOp)
@jax_funcify.register(FixedRows)
def kernel_op(op: Bridged, **_options: object) -> Callable[..., jax.Array | Arrays]:
    def function(*inputs: jax.Array) -> jax.Array | Arrays:
        # `float` is float64, or float32 where PyTensor runs JAX in single precision.
        outputs = _apply(op, *(jnp.asarray(value, float) for value in inputs))
        return tuple(outputs) if outputs[1:] else outputs[0]

    return function


@jax_funcify.register(NeedsTheSweep)
def _refuse_samplers(op: NeedsTheSweep, **_options: object) -> NoReturn:
    raise NotImplementedError(op.msg)  # JAX would drop the check.


@jax_funcify.register(MatrixRV)
@jax_funcify.register(RowsRV)
def _refuse_draws(op: MatrixRV, **_options: object) -> NoReturn:
    raise NotImplementedError(
        f"{op.name} cannot be drawn in JAX mode. Draw with mode='NUMBA' or the default mode: pass "
        "it to pm.draw, or as compile_kwargs={'mode': 'NUMBA'} to predictive sampling."
    )
