"""The density of reported matrices in a graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import ROUNDING_TOLERANCE
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.studies import stack_density
from pymc_qacorr.ops.base import KernelOp, widened


class StudyDensities(KernelOp):
    kernel = stack_density.study_densities
    differentiable = (1, 2, 3, 4, 5)


def mirrored(studies: Tensor) -> Tensor:
    """Each triangle with its gaps filled from the other."""
    return pt.switch(pt.isnan(studies), studies.mT, studies)


def log_study_density(value: Tensor, law: Law, n: Tensor, scales: Tensor) -> Tensor:
    """One value for each matrix. The whole batch is one node, so that studies can share work."""
    value = mirrored(value)
    arguments = [value, law.center, law.sigma, law.strength_sd, law.nu, scales, n]
    cores = [core[1:] for core in StudyDensities.kernel.inputs]
    pairs = list(zip(map(widened, arguments), cores, strict=True))
    batch: Any = sum(pt.zeros_like(x.sum(axis=(-2, -1)) if core else x) for x, core in pairs)
    stacks = []
    for x, core in pairs:
        own = tuple(x.shape)[x.ndim - len(core) :]
        stack = pt.broadcast_to(x, (*batch.shape, *own))
        stacks.append(stack if batch.ndim == 1 else stack.reshape((batch.size, *own)))
    values = StudyDensities.batched(*stacks)[0]
    values = pt.specify_shape(values.reshape(batch.shape, ndim=batch.ndim), batch.type.shape)
    faults = pt.abs(value - value.mT) + pt.eye(value.shape[-1]) * pt.abs(value - 1)
    is_malformed = (faults > ROUNDING_TOLERANCE).any(axis=(-2, -1))
    return pt.switch(is_malformed, -np.inf, values)
