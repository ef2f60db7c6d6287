"""PyTensor 2 copies all the ancestors of a node that it inlines, such as a diagonal's gradient.

It does so among other rewrites, which can change the copy so that it never merges again. Every
decomposition would then run twice. So graphs with our Ops are inlined and merged beforehand.
"""

from collections.abc import Callable

import pytensor
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, MergeOptimizer, in2out

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.second_import import register_pass

#: Just before "specialize", which would inline.
_POSITION = 1.99


def inline_early(is_costly: Callable[[Tensor], bool]) -> None:
    """`is_costly` tells the variables that must not be computed twice."""
    if not pytensor.__version__.startswith("2."):
        return
    from pytensor.tensor.rewriting.ofg import late_inline_OpFromGraph

    class InlineAndMerge(GraphRewriter):
        def apply(self, fgraph: FunctionGraph) -> None:
            if any(map(is_costly, fgraph.variables)):
                in2out(late_inline_OpFromGraph).rewrite(fgraph)
                MergeOptimizer().rewrite(fgraph)

    register_pass("qacorr_inline_early", InlineAndMerge(), "fast_run", position=_POSITION)
