"""PyMC jitters every start by U(-1, 1), and has no hook to change that.

The inverse of a triangle with such entries grows exponentially with p, until it is singular in
float64 between p = 50 and 120. So a rewrite scales the jitter in the graph of the starting point,
where it finds it by the name that PyMC gives it.
"""

import math
from typing import NamedTuple

from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.notes import note_on, with_note
from pymc_qacorr.compat.second_import import register_pass

#: Up to this many coordinates, those of a 20×20 covariance, the full jitter is harmless.
_MOST_WITH_FULL_JITTER = 210
#: Around a suggested start: enough for R-hat to mean something, and far from the wrong side.
_NEAR_JITTER = 0.2


class _Jitter(NamedTuple):
    scale: float


def with_jitter_for(coordinates: Tensor, is_near: bool) -> Tensor:
    """Mark a chart point with the jitter that gives its triangle's rows a length of about 1."""
    d = coordinates.type.shape[-1] or 0
    if d <= _MOST_WITH_FULL_JITTER and not is_near:
        return coordinates
    full = min(1.0, math.sqrt(3 / math.sqrt(2 * max(d, 1))))
    return with_note(coordinates, _Jitter(full * (_NEAR_JITTER if is_near else 1.0)))


class _ScaleJitter(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        for node in [node for node in fgraph.apply_nodes if len(node.inputs) == 2]:
            start, jitter = node.inputs
            if (note := note_on(start, _Jitter)) and (jitter.name or "").endswith("_jitter"):
                scaled = (note.scale * jitter).astype(jitter.dtype)
                fgraph.change_node_input(node, 1, scaled, reason="qacorr_scale_jitter")


register_pass("qacorr_scale_jitter", _ScaleJitter(), "fast_compile", position=-0.03)
