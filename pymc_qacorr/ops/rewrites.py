"""Graph rewrites: skip work that is not needed, and load JAX only on demand."""

import importlib
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from pymc_qacorr.compat import Cholesky
from pymc_qacorr.ops.base import KernelOp, Tensor, core_op
from pymc_qacorr.ops.geometry import Correlation, CorrelationFactor, NormalPointPullback


def _known_factor(matrix: Tensor) -> Tensor | None:
    op = core_op(matrix)
    if isinstance(op, Correlation):
        return matrix.owner.inputs[0]
    if isinstance(op, DimShuffle) and op.new_order[-2:] == (op.input_ndim - 2, op.input_ndim - 1):
        factor = _known_factor(matrix.owner.inputs[0])
        return None if factor is None else op(factor)
    return None


@register_canonicalize
@node_rewriter([Blockwise, Cholesky, CorrelationFactor])
def reuse_correlation_factor(_fgraph: Any, node: Any) -> list[Tensor] | None:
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


@register_specialize
@node_rewriter([Blockwise, NormalPointPullback])
def skip_unused_center_gradient(fgraph: Any, node: Any) -> dict[Tensor, Tensor] | None:
    center_bar, coordinates_bar = node.outputs[0], node.outputs[-1]
    if not isinstance(core_op(center_bar), NormalPointPullback) or fgraph.clients[center_bar]:
        return None
    *inputs, needs_center = node.inputs
    if not np.any(getattr(needs_center, "data", 0)):
        return None
    return {
        coordinates_bar: node.op(*inputs, pt.constant(0.0 * needs_center.data, dtype="float64"))[1]
    }


class ImportJaxDispatch(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        # Inner graphs hide their Ops, so this does not ask whether any of ours are present.
        dispatch = importlib.import_module("pymc_qacorr.ops.jax_dispatch")
        for node in fgraph.apply_nodes:
            if isinstance(core_op(node.outputs[0]), KernelOp):
                # An unpickled function skips rewrites; unpickling this reference imports instead.
                node.tag.jax_dispatch = dispatch.kernel_op


optdb.register("qacorr_import_jax_dispatch", ImportJaxDispatch(), "jax", position=100)
