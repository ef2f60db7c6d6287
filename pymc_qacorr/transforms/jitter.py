"""A smaller jitter for the starting point of a large matrix in the chart.

PyMC adds U(-1, 1) to every coordinate. The inverse of a triangle with such entries grows
exponentially with p, until it is singular in float64 between p = 50 and 120. PyMC has no hook for
this, so a rewrite scales the jitter in the graph of the starting point.
"""

import math
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_qacorr.ops.base import Tensor

#: Up to this many coordinates, those of a 20×20 covariance, the full jitter is harmless.
_MOST_WITH_FULL_JITTER = 210


def with_jitter_for(coordinates: Tensor) -> Tensor:
    """Mark a chart point with the jitter that gives its triangle's rows a length of about 1."""
    d = coordinates.type.shape[-1] or 0
    if d > _MOST_WITH_FULL_JITTER:
        p = math.sqrt(2 * d)
        coordinates.tag.qacorr_jitter = math.sqrt(3 / p)
    return coordinates


class _ScaleJitter(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        for node in [node for node in fgraph.apply_nodes if len(node.inputs) == 2]:
            start, jitter = node.inputs
            if hasattr(start.tag, "qacorr_jitter") and (jitter.name or "").endswith("_jitter"):
                scaled = (start.tag.qacorr_jitter * jitter).astype(jitter.dtype)
                fgraph.change_node_input(node, 1, scaled, reason="qacorr_scale_jitter")


optdb.register("qacorr_scale_jitter", _ScaleJitter(), "fast_compile", position=-0.03)
