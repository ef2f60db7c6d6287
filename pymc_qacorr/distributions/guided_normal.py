"""A normal variable that the sampler moves around an origin, and in a unit, that others decide."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable

from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.compat.private import PrintedByName, logp_dispatch, support_point_dispatch
from pymc_qacorr.transforms.fixed_roots import FixedRoots


class GuidedNormalRV(PrintedByName, SymbolicRandomVariable):
    """Its first input. The origin and the unit are inputs since a transform sees nothing else."""

    name = "GuidedNormal"
    extended_signature = "(),(),()->()"


def guided_normal(normal: Tensor, origin: TensorLike, unit: TensorLike) -> Tensor:
    """`normal` is a ``.dist()`` of a static shape."""
    guides = [pt.full(normal.type.shape, x, normal.dtype) for x in (origin, unit)]
    inputs = [normal, *guides]
    inner = [variable.type() for variable in inputs]
    op = GuidedNormalRV(inputs=inner, outputs=[inner[0].copy()], on_unused_input="ignore")
    return op(*inputs)


@logp_dispatch.register(GuidedNormalRV)
def _logp(op: GuidedNormalRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return pm.logp(inputs[0], values[0])


@support_point_dispatch.register(GuidedNormalRV)
def _support_point(
    op: GuidedNormalRV, rv: Tensor, normal: Tensor, origin: Tensor, unit: Tensor
) -> Tensor:
    return origin


class GuidedRoots(FixedRoots):
    name = "guided"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, origin, unit = inputs
        return super().forward((value - origin) / unit)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, origin, unit = inputs
        return origin + unit * super().backward(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        *_, unit = inputs
        return super().log_jac_det(value) + pt.log(unit)
