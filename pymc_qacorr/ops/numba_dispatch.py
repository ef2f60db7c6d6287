"""numba versions of the Ops: each is a call into the kernel that `perform` uses."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from pymc_qacorr.gaussian.kernels import CHOOSE, draw_factor, draw_lkj_factor
from pymc_qacorr.gaussian.sampling import NO_DRAW
from pymc_qacorr.geometry.kernels.chart import correlation, correlation_factor
from pymc_qacorr.geometry.kernels.compilation import contiguous
from pymc_qacorr.geometry.kernels.runtime import Kernel
from pymc_qacorr.ops.base import KernelOp
from pymc_qacorr.ops.random import BAD_ETA, QARV, LKJMatrixRV


def _linked(*kernels: Kernel) -> str:
    """Link the kernels, and return a cache key that changes with their source and this file's."""
    for kernel in kernels:
        kernel.load()
    symbols = "".join(kernel.symbol for kernel in kernels)
    return hashlib.sha256(symbols.encode() + Path(__file__).read_bytes()).hexdigest()


@register_funcify_and_cache_key(KernelOp)
def _kernel_op(op: KernelOp, **_options: Any) -> tuple[Any, str]:
    return numba_njit(op.kernel.native), _linked(op.kernel)


@numba_core_rv_funcify.register(QARV)
def _qa_draw(op: QARV, _node: Any) -> tuple[Any, int]:
    factor_of, draw, matrix_of = correlation_factor.native, draw_factor.native, correlation.native
    is_factor, dtype = op.is_factor, np.dtype(op.dtype).type

    @numba_njit
    def one_draw(rng: Any, center: Any, sigma: Any) -> Any:
        factor = draw(
            factor_of(contiguous(center).astype(np.float64)), sigma, CHOOSE, rng.integers(0, 2**53)
        )
        if np.isnan(factor[0, 0]):
            raise ValueError(NO_DRAW)
        return (factor if is_factor else matrix_of(factor)).astype(dtype)

    return one_draw, int(_linked(correlation_factor, draw_factor, correlation), 16)


@numba_core_rv_funcify.register(LKJMatrixRV)
def _lkj_draw(op: LKJMatrixRV, _node: Any) -> tuple[Any, int]:
    draw, matrix_of, dtype = draw_lkj_factor.native, correlation.native, np.dtype(op.dtype).type

    @numba_njit
    def one_draw(rng: Any, n: Any, eta: Any) -> Any:
        factor = draw(np.empty(n.item()), eta, rng.integers(0, 2**53))
        if np.isnan(factor[0, 0]):
            raise ValueError(BAD_ETA)
        return matrix_of(factor).astype(dtype)

    return one_draw, int(_linked(draw_lkj_factor, correlation), 16)
