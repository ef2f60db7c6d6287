"""A variable that the sampler moves around an origin, and in a unit, that others decide."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.tensor.random.basic import LogNormalRV

from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.compat.private import PrintedByName, logp_dispatch, support_point_dispatch
from pymc_qacorr.transforms.linear_coordinates import LinearTransform


class GuidedRV(PrintedByName, SymbolicRandomVariable):
    """A ``.dist()`` with an origin and a unit, which are inputs since a transform sees no more."""

    name = "Guided"
    extended_signature = "(),(),()->()"


def declare_guided(
    name: str,
    dist: Tensor,
    transform: LinearTransform,
    origin: TensorLike,
    unit: TensorLike,
    dims: tuple[str, ...],
) -> Tensor:
    """`dist` has a static shape. Chains start at the origin, wherever its mean is."""
    inputs = [dist, *(pt.full(dist.type.shape, x, dist.dtype) for x in (origin, unit))]
    inner = [variable.type() for variable in inputs]
    op = GuidedRV(inputs=inner, outputs=[inner[0].copy()], on_unused_input="ignore")
    model = pm.modelcontext(None)
    return model.register_rv(op(*inputs), name, dims=dims, default_transform=transform)


@logp_dispatch.register(GuidedRV)
def _logp(op: GuidedRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return pm.logp(inputs[0], values[0])


@support_point_dispatch.register(GuidedRV)
def _support_point(op: GuidedRV, rv: Tensor, dist: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    return pt.exp(origin) if isinstance(dist.owner.op, LogNormalRV) else origin
