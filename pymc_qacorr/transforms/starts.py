"""Where chains start, when PyMC's support point with a jitter of U(-1, 1) will not do.

The inverse of a triangle with such entries grows exponentially with p, until it is singular in
float64 between p = 50 and 120. And a learned center that starts on the wrong side of the identity
stays there, explaining the data by a huge `strength_sd`. PyMC has no hook for the jitter, so a
rewrite scales it in the graph of the starting point.
"""

import math
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_qacorr.ops.base import Tensor

#: Up to this many coordinates, those of a 20×20 covariance, the full jitter is harmless.
_MOST_WITH_FULL_JITTER = 210
#: Around a suggested start: enough for R-hat to mean something, and far from the wrong side.
_NEAR_JITTER = 0.2


def default_start(rv: Tensor, matrix: Tensor) -> Tensor:
    """`matrix` as a support point, which a transform's own start may replace, unlike an `initval`.

    The shape comes from the inputs, because PyMC would draw `rv` to learn it.
    """
    op, (_rng, size, *parameters) = rv.owner.op, rv.owner.inputs
    if rv_size_is_none(size):
        size = implicit_size_from_params(*parameters, ndims_params=op.ndims_params)
    batch = [size[i] for i in range(rv.ndim - 2)]
    filled = pt.broadcast_to(matrix, (*batch, *pt.shape(matrix)[-2:])).astype(rv.dtype)
    support_point = pt.specify_shape(filled, rv.type.shape)
    support_point.tag.qacorr_is_default_start = True
    return support_point


def is_default_start(value: Tensor) -> bool:
    is_cast = value.owner is not None and len(value.owner.inputs) == 1
    return hasattr(value.tag, "qacorr_is_default_start") or (
        is_cast and is_default_start(value.owner.inputs[0])
    )


def with_jitter_for(coordinates: Tensor, is_near: bool) -> Tensor:
    """Mark a chart point with the jitter that gives its triangle's rows a length of about 1."""
    d = coordinates.type.shape[-1] or 0
    if d > _MOST_WITH_FULL_JITTER or is_near:
        full = min(1.0, math.sqrt(3 / math.sqrt(2 * max(d, 1))))
        coordinates.tag.qacorr_jitter = full * (_NEAR_JITTER if is_near else 1.0)
    return coordinates


class _ScaleJitter(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        for node in [node for node in fgraph.apply_nodes if len(node.inputs) == 2]:
            start, jitter = node.inputs
            if hasattr(start.tag, "qacorr_jitter") and (jitter.name or "").endswith("_jitter"):
                scaled = (start.tag.qacorr_jitter * jitter).astype(jitter.dtype)
                fgraph.change_node_input(node, 1, scaled, reason="qacorr_scale_jitter")


optdb.register("qacorr_scale_jitter", _ScaleJitter(), "fast_compile", position=-0.03)
