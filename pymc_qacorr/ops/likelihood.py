"""The linear algebra of ``pm.MvNormal`` and ``pm.MvStudentT``, where the matrix comes from here.

With a small matrix, PyTensor's LAPACK calls and their gradients take longer than the prior itself.
"""

import math
import os
from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Pow, Sqr
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Sum

from pymc_qacorr.compat.graph_types import Node, Tensor
from pymc_qacorr.compat.linalg import Cholesky, SolveTriangular
from pymc_qacorr.compat.second_import import register_in
from pymc_qacorr.linalg import normal
from pymc_qacorr.ops.base import KernelOp, Pullback, core_op, filled, placed

#: Beyond this, LAPACK may gain from its threads.
MOST_VARIABLES = 64
#: The kernel pads each row to a multiple of 8 and copies all of them several times. From about
#: twice this many entries, the copies no longer reuse their memory, and PyTensor is faster.
MOST_ENTRIES = 400_000
#: Set to 0, this environment variable turns both rewrites off. PyTensor's own
#: `optimizer_excluding` cannot, since PyMC rewrites a logp before its gradient without reading it.
SWITCH = "PYMC_QACORR_FAST_SOLVES"


class _StandIn(KernelOp):
    """An Op in place of PyTensor's `formula`, which still gives the second derivatives.

    No step for central differences would suit every user's units.
    """

    def formula(self, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        return _StandInPullback(self)(*inputs, *outputs, *cotangents, return_list=True)


class _StandInPullback(Pullback):
    forward: _StandIn

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        places = (*self.forward.differentiable, len(inputs) - 1)
        *own, bar = (inputs[i].copy() for i in places)  # Copies do not depend on each other.
        first = pt.grad(None, own, known_grads={self.forward.formula(*own): bar})
        known = dict(zip(first, filled(cotangents, outputs), strict=True))
        second = pt.grad(None, [*own, bar], known_grads=known)
        return placed(dict(zip(places, second, strict=True)), len(inputs))

    L_op = pullback


class CovarianceFactor(_StandIn):
    kernel, pullback_kernel = normal.covariance_factor, normal.covariance_factor_pullback

    def formula(self, *inputs: Tensor) -> Tensor:
        return pt.linalg.cholesky(inputs[0], lower=True)


class SquaredLengths(_StandIn):
    kernel, pullback_kernel = normal.squared_lengths, normal.squared_lengths_pullback
    differentiable = (0, 1)

    def formula(self, *inputs: Tensor) -> Tensor:
        lower, rows = inputs
        return pt.square(pt.linalg.solve_triangular(lower, rows.T, lower=True)).sum(axis=0)


def _is_small_and_ours(matrix: Tensor) -> bool:
    p = matrix.type.shape[-1]
    return (
        os.environ.get(SWITCH) != "0"
        and matrix.dtype == "float64"
        and p is not None
        and p <= MOST_VARIABLES
        and any(isinstance(core_op(source), KernelOp) for source in ancestors([matrix]))
    )


def _count_rows(rows: Tensor) -> int:
    """If the graph does not say, the length of the longest data behind them, as it now stands."""
    if rows.type.shape[0] is not None:
        return rows.type.shape[0]
    roots = [x for x in ancestors([rows]) if getattr(x, "ndim", 0)]
    arrays = [x.data for x in roots if isinstance(x, Constant)]
    arrays += [x.get_value(borrow=True) for x in roots if isinstance(x, SharedVariable)]
    return max(map(len, arrays), default=0)


def _root_of(square: Tensor) -> Tensor | None:
    op = square.owner and getattr(square.owner.op, "scalar_op", None)
    exponent = getattr(square.owner.inputs[1], "data", None) if isinstance(op, Pow) else None
    is_two = exponent is not None and exponent.size == 1 and exponent.item() == 2
    return square.owner.inputs[0] if is_two or isinstance(op, Sqr) else None


# Both come after the rewrites that find a factor without any work, and before the gradient.
@register_in("stabilize", "qacorr_likelihood")
@node_rewriter([Blockwise, Cholesky])
def use_covariance_factor(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    op = core_op(node.outputs[0])
    if not (isinstance(op, Cholesky) and op.lower):
        return None
    return [CovarianceFactor.batched(*node.inputs)] if _is_small_and_ours(*node.inputs) else None


@register_in("stabilize", "qacorr_likelihood")
@node_rewriter([Sum])
def use_squared_lengths(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """The sum of the squares of L⁻¹ x, for one L and each row x of a matrix."""
    solved = _root_of(node.inputs[0])
    if solved is None or solved.ndim != 2 or node.op.axis != (1,):
        return None
    op = core_op(solved)
    if not (isinstance(op, SolveTriangular) and op.lower and op.b_ndim == 1) or op.unit_diagonal:
        return None
    lower, rows = solved.owner.inputs
    if lower.type.shape[0] != 1 or node.outputs[0].dtype != "float64":
        return None
    if not _is_small_and_ours(lower):
        return None
    n_entries = _count_rows(rows) * 8 * math.ceil(lower.type.shape[-1] / 8)
    return [SquaredLengths()(lower.squeeze(0), rows)[0]] if n_entries <= MOST_ENTRIES else None
