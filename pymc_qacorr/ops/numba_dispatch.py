"""numba versions of the Ops: each is a call into the kernel that `perform` uses."""

import hashlib
from collections.abc import Callable
from importlib.resources import files

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Kernel, contiguous, remembering
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.laws.constrained.constrained_draws import one_constrained_draw
from pymc_qacorr.laws.sampling.independent import CHOOSE, NO_DRAW, draw_factor, draw_lkj_factor
from pymc_qacorr.laws.sampling.pairwise_draws import NO_PAIRWISE_DRAW, draw_pairwise
from pymc_qacorr.laws.sampling.student_draws import (
    MOST_REDRAWN,
    draw_student,
    draw_study,
    report_redraws,
)
from pymc_qacorr.ops.base import KernelOp
from pymc_qacorr.ops.constrained_ops import ConstrainedRV
from pymc_qacorr.ops.normalizer import FixedRows
from pymc_qacorr.ops.random import BAD_ETA, QARV, LKJMatrixRV, PairwiseRV, StudentRV, StudiesRV
from pymc_qacorr.ops.row_ops import RowsRV


def _key(*names: str) -> str:
    """A cache key that changes with these names and with this file."""
    source = files("pymc_qacorr.ops").joinpath("numba_dispatch.py").read_bytes()
    return hashlib.sha256("".join(names).encode() + source).hexdigest()


def _linked(*kernels: Kernel) -> str:
    return _key(*(kernel.linked() for kernel in kernels))


@register_funcify_and_cache_key(KernelOp)
def _kernel_op(op: KernelOp, **_options: object) -> tuple[Callable[..., object], str]:
    return numba_njit(op.kernel.native), _linked(op.kernel)


@register_funcify_and_cache_key(FixedRows)
def _fixed_rows(op: FixedRows, **_options: object) -> tuple[Callable[..., object], str]:
    (remembered, name), p, width = remembering(type(op).function), op.p, op.width

    @numba_njit
    def rows(centers: Array, numbers: Array, memory: Array) -> Array:
        packed = np.empty((len(numbers), p * p + 1))
        for n in range(len(numbers)):
            packed[n, -1] = numbers[n]
            for k in range(p * p):
                packed[n, k] = centers[n, k // p, k % p]
        flat = remembered(memory, packed.ravel(), len(numbers) * width, p)
        return flat.reshape(len(numbers), width)

    return rows, _key(name, str(p))


@numba_core_rv_funcify.register(QARV)
def _qa_draw(op: QARV, _node: Apply) -> tuple[Callable[..., Array], int]:
    factor_of, draw, matrix_of = correlation_factor.body, draw_factor.body, correlation.body
    is_factor, dtype = op.is_factor, np.dtype(op.dtype).type

    @numba_njit
    def one_draw(rng: np.random.Generator, center: Array, sigma: Array) -> Array:
        center = factor_of(contiguous(center).astype(np.float64))
        factor = draw(center, sigma.item(), CHOOSE, np.float64(rng.integers(0, 2**53)))
        if np.isnan(factor[0, 0]):
            raise ValueError(NO_DRAW)
        return (factor if is_factor else matrix_of(factor)).astype(dtype)

    return one_draw, int(_linked(correlation_factor, draw_factor, correlation), 16)


@numba_core_rv_funcify.register(StudentRV)
def _student_draw(op: StudentRV, _node: Apply) -> tuple[Callable[..., Array], int]:
    factor_of, draw, matrix_of = correlation_factor.body, draw_student.body, correlation.body
    is_factor, dtype, (report, name) = (
        op.is_factor,
        np.dtype(op.dtype).type,
        remembering(report_redraws),
    )

    @numba_njit
    def one_draw(
        rng: np.random.Generator, nu: Array, center: Array, sigma: Array, strength: Array
    ) -> Array:
        center, seed = factor_of(contiguous(center).astype(np.float64)), rng.integers(0, 2**53)
        factor, share = draw(center, sigma.item(), strength.item(), nu.item(), np.float64(seed))
        if np.isnan(share) or share > MOST_REDRAWN:
            report(np.zeros(0), np.full(1, share), 1, 0)
        return (factor if is_factor else matrix_of(factor)).astype(dtype)

    return one_draw, int(_key(name, _linked(correlation_factor, draw_student, correlation)), 16)


@numba_core_rv_funcify.register(PairwiseRV)
def _pairwise_draw(op: PairwiseRV, _node: Apply) -> tuple[Callable[..., Array], int]:
    draw, matrix_of = draw_pairwise.body, correlation.body
    is_factor, dtype = op.is_factor, np.dtype(op.dtype).type

    @numba_njit
    def one_draw(rng: np.random.Generator, nu: Array, weights: Array, sigma: Array) -> Array:
        weights, seed = contiguous(weights).astype(np.float64), np.float64(rng.integers(0, 2**53))
        factor = draw(nu.item(), weights, sigma.item(), seed)
        if np.isnan(factor[0, 0]):
            raise ValueError(NO_PAIRWISE_DRAW)
        return (factor if is_factor else matrix_of(factor)).astype(dtype)

    return one_draw, int(_linked(draw_pairwise, correlation), 16)


@numba_core_rv_funcify.register(StudiesRV)
def _study_draw(op: StudiesRV, _node: Apply) -> tuple[Callable[..., Array], int]:
    draw, dtype, warns = draw_study.body, np.dtype(op.dtype).type, op.warns_of_redraws
    report, name = remembering(report_redraws)

    @numba_njit
    def one_draw(
        rng: np.random.Generator,
        center: Array,
        n: Array,
        sigma: Array,
        strength: Array,
        nu: Array,
        scales: Array,
        gaps: Array,
    ) -> Array:
        center, scales = (
            contiguous(center).astype(np.float64),
            contiguous(scales).astype(np.float64),
        )
        numbers, seed = (n.item(), sigma.item(), strength.item(), nu.item()), rng.integers(0, 2**53)
        matrix, share = draw(
            center, *numbers, scales, contiguous(gaps).astype(np.float64), np.float64(seed)
        )
        if np.isnan(share) or (warns and share > MOST_REDRAWN):
            report(np.zeros(0), np.full(1, share), 1, 0)
        return matrix.astype(dtype)

    return one_draw, int(_key(name, str(warns), _linked(draw_study)), 16)


@numba_core_rv_funcify.register(ConstrainedRV)
def _constrained_draw(op: ConstrainedRV, _node: Apply) -> tuple[Callable[..., Array], int]:
    (draw, name), bounds = remembering(one_constrained_draw), np.frombuffer(op.bounds).copy()
    dtype = np.dtype(op.dtype).type

    @numba_njit
    def one_draw(
        rng: np.random.Generator, center: Array, sigma: Array, nu: Array, strength: Array
    ) -> Array:
        p, seed = len(center), np.float64(rng.integers(0, 2**53))
        numbers = np.array([np.float64(sigma.item()), nu.item(), strength.item(), seed])
        seeded = np.concatenate((contiguous(center).astype(np.float64).ravel(), bounds, numbers))
        return draw(np.zeros(0), seeded, p * p, p).reshape(p, p).astype(dtype)

    return one_draw, int(_key(name, op.bounds.hex()), 16)


@numba_core_rv_funcify.register(RowsRV)
def _row_draw(op: RowsRV, _node: Apply) -> tuple[Callable[..., Array], int]:
    dtype = np.dtype(op.dtype).type

    @numba_njit
    def one_draw(
        rng: np.random.Generator,
        means: Array,
        which: Array,
        covariates: Array,
        slopes: Array,
        covariances: Array,
        group: Array,
    ) -> Array:
        row, factor = (
            means[which.item()].astype(dtype),
            np.linalg.cholesky(covariances[group.item()]),
        )
        for j in range(len(row)):
            row += rng.standard_normal() * factor[:, j]
        for k in range(len(covariates)):
            row += covariates[k] * slopes[k]
        return row

    return one_draw, int(_key(op.name, op.dtype), 16)


@numba_core_rv_funcify.register(LKJMatrixRV)
def _lkj_draw(op: LKJMatrixRV, _node: Apply) -> tuple[Callable[..., Array], int]:
    draw, matrix_of, dtype = draw_lkj_factor.body, correlation.body, np.dtype(op.dtype).type

    @numba_njit
    def one_draw(rng: np.random.Generator, n: Array, eta: Array) -> Array:
        factor = draw(np.empty(n.item()), eta.item(), np.float64(rng.integers(0, 2**53)))
        if np.isnan(factor[0, 0]):
            raise ValueError(BAD_ETA)
        return matrix_of(factor).astype(dtype)

    return one_draw, int(_linked(draw_lkj_factor, correlation), 16)
