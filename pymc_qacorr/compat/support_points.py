"""A start that we suggest, without an `initval`.

PyMC refuses ``pm.do`` and ``pm.observe`` for a model with an `initval`. So the transform holds the
start, and puts it in the place of the support point, which a note tells from a user's own value.
"""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pytensor.tensor.random.basic import LogNormalRV

from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.compat.notes import note_on, with_note

#: The start of a `LogNormalFromAbove` over its median.
START_ABOVE = 3


class _DefaultStart:
    pass


class _LogNormalFromAboveRV(LogNormalRV):
    pass


class LogNormalFromAbove(pm.LogNormal):
    """A spread whose chains start wide, so that PyMC's jitter leaves them above its median.

    From too narrow a start, the first step flings the matrices far, at times into a minor mode.
    """

    rv_op = _LogNormalFromAboveRV()

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
        return pt.full_like(
            pm.LogNormal.support_point(rv, size, mu, sigma), START_ABOVE * pt.exp(mu)
        )


def default_start(rv: Tensor, matrix: TensorLike) -> Tensor:
    """`matrix` as a support point, shaped from the inputs: PyMC would draw `rv` for its shape."""
    op, (_rng, size, *parameters) = rv.owner.op, rv.owner.inputs
    if rv_size_is_none(size):
        size = implicit_size_from_params(*parameters, ndims_params=op.ndims_params)
    batch = [size[i] for i in range(rv.ndim - 2)]
    filled = pt.broadcast_to(matrix, (*batch, *pt.shape(matrix)[-2:])).astype(rv.dtype)
    return with_note(pt.specify_shape(filled, rv.type.shape), _DefaultStart())


def is_default_start(value: Tensor) -> bool:
    if note_on(value, _DefaultStart):
        return True
    is_cast = value.owner is not None and len(value.owner.inputs) == 1
    return is_cast and is_default_start(value.owner.inputs[0])
