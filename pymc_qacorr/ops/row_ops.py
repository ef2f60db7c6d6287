"""Normal rows in a graph: their random variable, and a density whose sum does not visit them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Node, Storage, Tensor
from pymc_qacorr.compat.private import PrintedByName
from pymc_qacorr.compat.second_import import register_in
from pymc_qacorr.laws.rows import row_density
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.ops.base import KernelOp, widened


class RowsRV(PrintedByName, RandomVariable):
    """A row is ``means[which] + covariates @ slopes``, plus noise with ``covariances[group]``.

    `slopes` is 0×p if there are no covariates.
    """

    name = "MvNormalRows"
    signature = "(k,p),(),(q),(q,p),(g,p,p),()->(p)"
    dtype = "floatX"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        means, which, covariates, slopes, covariances, group, size = arguments
        means, slopes = (x.reshape(x.shape[-2:]) for x in (means, slopes))
        factors = np.linalg.cholesky(covariances.reshape(covariances.shape[-3:]))
        batch = np.broadcast_shapes(which.shape, covariates.shape[:-1], group.shape)
        batch = batch if size is None else tuple(size)
        rows, group = rng.standard_normal((*batch, means.shape[1])), np.broadcast_to(group, batch)
        for i in reversed(range(means.shape[1])):  # In place: an entry needs only earlier ones.
            rows[..., i] = np.sum(factors[group, i] * rows, axis=-1)
        return means[which] + covariates @ slopes + rows


class TotalDensity(KernelOp):
    kernel = row_density.total_density
    differentiable = (0, 1)

    def in_units(self, inputs: Sequence[Tensor], directions: Sequence[Tensor]) -> Sequence[Tensor]:
        sds, groups = pt.sqrt(pt.diagonal(inputs[0], axis1=1, axis2=2)), inputs[3].astype("int64")
        return [directions[0] / sds[:, :, None] / sds[:, None], directions[1] / sds[groups]]


class RowDensities(KernelOp):
    kernel = row_density.row_densities
    differentiable = (0, 1)

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        return TotalDensity()(*inputs, *cotangents)[1:]


class WithTotal(Op):
    """Its first input. The second is that one's sum, by a cheaper way."""

    __props__ = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, terms: Tensor, total: Tensor) -> Apply:
        return Apply(self, [terms, total], [terms.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], output_storage: Storage) -> None:
        output_storage[0][0] = inputs[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [cotangents[0], DisconnectedType()()]

    L_op = pullback


@register_in("canonicalize", "fast_compile")
@node_rewriter([Sum])
def use_total(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """PyMC sums a logp, and rewrites it, before it takes the gradient."""
    terms, [output] = node.inputs[0].owner, node.outputs
    if terms is None or not isinstance(terms.op, WithTotal) or output.ndim:
        return None
    return [terms.inputs[1].astype(output.dtype)]


@register_in("specialize")
@node_rewriter([WithTotal])
def use_terms(_fgraph: FunctionGraph, node: Node) -> list[Tensor]:
    return [node.inputs[0]]


def kernel_inputs(
    rows: Rows, means: Tensor, slopes: Tensor | None, covariances: Tensor, matrix_of: Tensor | Array
) -> list[Tensor | Array]:
    """`matrix_of` gives the covariance of each row. The fields of `rows` are arrays or tensors."""
    rows = Rows(*map(pt.as_tensor, rows))
    residuals = rows.residuals(widened(means), None if slopes is None else widened(slopes))
    return [covariances, residuals, rows.is_seen, matrix_of, rows.counts]


def log_total(
    rows: Rows, means: Tensor, slopes: Tensor | None, covariances: Tensor, matrix_of: Array
) -> Tensor:
    inputs = kernel_inputs(rows, means, slopes, covariances, matrix_of)
    return TotalDensity()(*inputs, np.ones(len(matrix_of)))[0]
