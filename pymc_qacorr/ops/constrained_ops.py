"""The constrained chart in a graph, and the random variable that lives on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_qacorr.arrays import Array
from pymc_qacorr.laws.constrained import log_chart
from pymc_qacorr.laws.constrained.constrained_draws import constrained_draws
from pymc_qacorr.laws.constrained.log_chart import Constraints
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.ops.base import KernelOp
from pymc_qacorr.ops.random import MatrixRV


class ConstrainedPoint(KernelOp):
    kernel, pullback_kernel = log_chart.constrained_point, log_chart.constrained_point_pullback
    n_values = 2


class ConstrainedRV(MatrixRV):
    """One of three laws within `bounds`, the bytes of `Constraints`.

    A parameter that the law lacks is NaN. For LKJ that is the center, and sigma stands for eta.
    """

    __props__ = (*RandomVariable.__props__, "kind", "bounds")
    name = "ConstrainedCorr"
    signature = "(p,p),(),(),()->(p,p)"
    parameter_names = ("center", "sigma", "nu", "strength_sd")

    def __init__(self, kind: str, bounds: bytes, **options: object) -> None:
        self.kind, self.bounds = kind, bounds
        super().__init__(**options)

    @property
    def constraints(self) -> Constraints:
        flat = np.frombuffer(self.bounds)
        return Constraints(*flat.reshape(2, -1, int((len(flat) / 2) ** 0.5)))

    def law(self, inputs: Sequence[Any]) -> Law:
        law = super().law(inputs)
        if self.kind == "student":
            return law
        return Law(law.center if self.kind == "gaussian" else None, law.sigma)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        center, *numbers, size = arguments
        p, bounds = center.shape[-1], np.frombuffer(self.bounds)
        parts = [center.reshape(*center.shape[:-2], -1), bounds, *(x[..., None] for x in numbers)]
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in parts), () if size is None else size)
        own = np.broadcast_shapes(*(x.shape[:-1] for x in parts))
        packed = np.concatenate([np.broadcast_to(x, (*own, x.shape[-1])) for x in parts], axis=-1)
        laws = np.broadcast_to(np.arange(packed[..., 0].size).reshape(own), batch)
        draws = np.empty((*batch, p, p))
        for index, law in enumerate(packed.reshape(-1, packed.shape[-1]).astype(np.float64)):
            draws[laws == index] = constrained_draws(law, p, int(np.sum(laws == index)), rng)
        return draws
