"""The Ops of the laws in normal coordinates, and of the sampler's coordinates."""

from collections.abc import Sequence

import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.laws import pairwise_law, student
from pymc_qacorr.laws.coordinates import aligned_sds, step_kernels
from pymc_qacorr.laws.studies import pair_scales
from pymc_qacorr.ops.base import KernelOp


class LogTConstant(KernelOp):
    kernel = student.log_t_constant


class LogT(KernelOp):
    kernel = student.log_t
    differentiable = (0, 1, 2, 3, 4)

    def in_units(self, inputs: Sequence[Tensor], directions: Sequence[Tensor]) -> Sequence[Tensor]:
        return [x / pt.minimum(inputs[1], 1.0) for x in directions]


class FactorMean(KernelOp):
    kernel, pullback_kernel = pairwise_law.factor_mean, pairwise_law.factor_mean_pullback


class PairwiseCenter(KernelOp):
    kernel, pullback_kernel = pairwise_law.pairwise_center, pairwise_law.pairwise_center_pullback


class LogPairwise(KernelOp):
    kernel = pairwise_law.log_pairwise
    differentiable = (0, 1, 2, 3)


class Stepped(KernelOp):
    kernel, pullback_kernel = step_kernels.stepped, step_kernels.stepped_pullback
    n_values = 2
    differentiable = (0, 1, 2, 3, 4, 5, 6)


class Unstepped(KernelOp):
    kernel = step_kernels.unstepped
    differentiable = ()


class Alignment(KernelOp):
    kernel, pullback_kernel = aligned_sds.alignment, aligned_sds.alignment_pullback


class PairScales(KernelOp):
    kernel, pullback_kernel = pair_scales.pair_scales, pair_scales.pair_scales_pullback
