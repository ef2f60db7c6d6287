"""The quadratic form of ``pm.MvNormal`` and ``pm.MvStudentT``, where the matrix comes from here.

With a small matrix, PyTensor's solves and their gradient take longer than the prior itself.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Pow, Sqr
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_qacorr.compat import SolveTriangular
from pymc_qacorr.linalg import mahalanobis
from pymc_qacorr.ops.base import KernelOp, Pullback, Tensor, core_op, filled, placed

#: For more variables LAPACK is as fast.
_MOST_VARIABLES = 64


class SquaredLengths(KernelOp):
    kernel, pullback_kernel = mahalanobis.squared_lengths, mahalanobis.squared_lengths_pullback
    differentiable = (0, 1)

    def gradients(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        return _ExactPullback(self)(*inputs, *outputs, *cotangents)


class _ExactPullback(Pullback):
    """No step suits central differences in users' own units, so PyTensor differentiates."""

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        places = (0, 1, len(inputs) - 1)
        lower, rows, bar = (inputs[i].copy() for i in places)  # Each apart from the others.
        squares = pt.square(pt.linalg.solve_triangular(lower, rows.T, lower=True)).sum(axis=0)
        first = pt.grad(None, [lower, rows], known_grads={squares: bar})
        known = dict(zip(first, filled(cotangents, outputs), strict=True))
        second = pt.grad(None, [lower, rows, bar], known_grads=known)
        return placed(dict(zip(places, second, strict=True)), len(inputs))

    L_op = pullback


def _root_of(square: Tensor) -> Tensor | None:
    op = square.owner and getattr(square.owner.op, "scalar_op", None)
    exponent = isinstance(op, Pow) and getattr(square.owner.inputs[1], "data", None)
    is_two = getattr(exponent, "size", 0) == 1 and exponent.item() == 2  # type: ignore[union-attr]
    return square.owner.inputs[0] if is_two or isinstance(op, Sqr) else None


@register_canonicalize
@node_rewriter([Sum])
def qacorr_squared_lengths(_fgraph: Any, node: Any) -> list[Tensor] | None:
    """The sum of the squares of L⁻¹ x for each row x of a matrix → `SquaredLengths`."""
    solved, [output] = _root_of(node.inputs[0]), node.outputs
    if solved is None or solved.ndim != 2 or node.op.axis != (1,):
        return None
    op: Any = core_op(solved)
    if not isinstance(op, SolveTriangular) or not op.lower or op.unit_diagonal or op.b_ndim != 1:
        return None
    lower, rows = solved.owner.inputs
    p = solved.type.shape[-1] or lower.type.shape[-1]
    if (
        lower.type.shape[0] != 1
        or {lower.dtype, rows.dtype, output.dtype} != {"float64"}
        or not (p and p <= _MOST_VARIABLES)
        or not any(isinstance(core_op(source), KernelOp) for source in ancestors([lower]))
    ):
        return None
    return [SquaredLengths()(lower.squeeze(0), rows)[0]]
