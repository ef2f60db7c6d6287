"""log Z in a graph, by the cheapest form that covers what is learned."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.gaussian.tables import default_nodes, learned_excess, tabulated_excess
from pymc_qacorr.ops import memo
from pymc_qacorr.ops.base import KernelOp, Tensor, is_fixed
from pymc_qacorr.ops.geometry import log_sphere_mean


class FixedNormalizer(KernelOp):
    kernel = memo.fixed_normalizer
    function = memo.fixed_normalizer_in_python
    differentiable = (0, 1)


class SigmaTable(KernelOp):
    kernel = memo.sigma_table
    function = memo.sigma_table_in_python

    def gradients(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError(
            "With a learned sigma, log Z has no gradient for a center held in a shared variable. "
            "Make the center a random variable or a symbolic input."
        )


def log_normalizer(center: Tensor, sigma: Tensor, n_nodes: int | None) -> Tensor:
    """log Z for a center's factor of static size, with the batch shape of the parameters alone."""
    p = center.type.shape[-1]
    flat = n_pairs(p) * (pt.log(sigma) + 0.5 * np.log(2 * np.pi))
    if p == 2:
        return flat
    if is_fixed(center) and is_fixed(sigma):
        return FixedNormalizer.batched(center, sigma)[0]
    n_nodes = n_nodes or default_nodes(p)
    if is_fixed(center):
        return flat + tabulated_excess(SigmaTable.batched(center, n_nodes), sigma, p)
    return flat + learned_excess(center, sigma, p, n_nodes, log_sphere_mean, pt)
