"""The whole density of each ready model as an Op, and the Op that gives its variables."""

from pymc_qacorr.laws.posteriors import pool_posterior, row_posterior
from pymc_qacorr.ops.base import KernelOp


class RowPosterior(KernelOp):
    kernel = row_posterior.row_posterior


class RowVariables(KernelOp):
    kernel = row_posterior.row_draw
    differentiable = ()


class PoolPosterior(KernelOp):
    kernel = pool_posterior.pool_posterior


class PoolVariables(KernelOp):
    kernel = pool_posterior.pool_draw
    differentiable = ()
