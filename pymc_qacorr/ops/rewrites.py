"""Graph rewrites: skip work that is not needed, and load JAX only on demand."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_qacorr.compat.graph_types import Node, Tensor
from pymc_qacorr.compat.inlining import inline_early
from pymc_qacorr.compat.lazy_jax import import_for_jax
from pymc_qacorr.compat.linalg import Cholesky
from pymc_qacorr.compat.second_import import register_in
from pymc_qacorr.ops.base import KernelOp, Pullback, core_op
from pymc_qacorr.ops.geometry import (
    ChartFactor,
    Coordinates,
    Correlation,
    CorrelationFactor,
    Entries,
    NormalPoint,
    PackedTriangle,
    UnpackedTriangle,
)


def _is_own_square(left: Tensor, right: Tensor) -> bool:
    """Whether this is L L' for a sampled factor, which MvNormal makes of its `chol`."""
    is_factor = isinstance(core_op(left), ChartFactor | NormalPoint) and left.index == 0
    return is_factor and equal_computations([left.mT], [right])


def _known_factor(matrix: Tensor) -> Tensor | None:
    op = core_op(matrix)
    if isinstance(op, Correlation) or (
        isinstance(op, Dot) and _is_own_square(*matrix.owner.inputs)
    ):
        return matrix.owner.inputs[0]
    if isinstance(op, DimShuffle) and op.new_order[-2:] == (op.input_ndim - 2, op.input_ndim - 1):
        factor = _known_factor(matrix.owner.inputs[0])
        return None if factor is None else op(factor)
    return None


@register_in("canonicalize")
@node_rewriter([Blockwise, Cholesky, CorrelationFactor])
def reuse_correlation_factor(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """cholesky(L L') → L. Besides the time, this keeps the digits that L L' would lose."""
    output = node.outputs[0]
    op = core_op(output)
    if not isinstance(op, Cholesky | CorrelationFactor):
        return None
    factor = _known_factor(node.inputs[0])
    if factor is None:
        return None
    factor = factor if getattr(op, "lower", True) else factor.mT
    return [pt.specify_shape(factor, output.type.shape)]


@register_in("canonicalize")
@node_rewriter([Blockwise, Coordinates])
def reuse_coordinates(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """Coordinates to entries and back at one center, as in ``exp_map(c, tangent(c, z))``."""
    [output, *_] = node.outputs
    if not isinstance(core_op(output), Coordinates) or not isinstance(
        core_op(node.inputs[1]), Entries
    ):
        return None
    center, z = node.inputs[1].owner.inputs
    if (
        not equal_computations([center], [node.inputs[0]])
        or z.type.broadcastable != output.type.broadcastable
    ):
        return None
    return [pt.specify_shape(z, output.type.shape)]


@register_in("canonicalize")
@node_rewriter([Blockwise, UnpackedTriangle])
def reuse_triangle(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """Every triangle that the package packs has zeros above its diagonal."""
    [output, *_], packed = node.outputs, node.inputs[0]
    if isinstance(core_op(output), UnpackedTriangle) and isinstance(
        core_op(packed), PackedTriangle
    ):
        return [pt.specify_shape(packed.owner.inputs[0], output.type.shape)]
    return None


@register_in("canonicalize")
@node_rewriter([Join])
def reuse_whole_gradient(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """A sampler joins the pieces into which a kernel's gradient was split."""
    last = node.inputs[-1].owner
    if last is None or not isinstance(last.op, Split) or node.outputs[0].ndim != 1:
        return None
    is_whole = [x for x in node.inputs if x.ndim] == list(last.outputs)
    return [last.inputs[0]] if is_whole and any(map(_is_ours, ancestors(last.inputs))) else None


@register_in("specialize")
@node_rewriter([Blockwise, Pullback])
def skip_unused_gradient(fgraph: FunctionGraph, node: Node) -> dict[Tensor, Tensor] | None:
    op = core_op(node.outputs[0])
    if not isinstance(op, Pullback) or (skipped := op.forward.optional_gradient) is None:
        return None
    *inputs, is_needed = node.inputs
    flags = getattr(is_needed, "data", np.zeros(()))
    if fgraph.clients[node.outputs[skipped]] or not np.any(flags):
        return None
    outputs = node.op(*inputs, pt.constant(0.0 * flags, dtype="float64"))
    return {old: new for old, new in zip(node.outputs, outputs, strict=True) if fgraph.clients[old]}


def _is_ours(variable: Tensor) -> bool:
    return isinstance(core_op(variable), KernelOp)


inline_early(_is_ours)
import_for_jax("pymc_qacorr.ops.jax_bridge", "kernel_op", _is_ours)
