"""An Op that does nothing but say, in the graph, which labels a tensor's axes have."""

from pytensor.compile.ops import ViewOp
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter

from pymc_qacorr.compat.graph_types import Node, Tensor
from pymc_qacorr.compat.second_import import register_in
from pymc_qacorr.inputs.labels import Labels


class Labelled(ViewOp):
    __props__ = ("axes", "rival")

    def __init__(self, axes: tuple[Labels | None, ...], rival: Labels | None = None) -> None:
        """`axes` has labels or None for each axis.

        `rival` is another order of the same variables, which the model had when a ``.dist()`` was
        made. That matters only if the distribution is used as it is.
        """
        self.axes, self.rival = axes, rival

    def __str__(self) -> str:
        return "Labelled"


@register_in("canonicalize", "fast_compile")
@node_rewriter([Labelled])
def remove_labels(_fgraph: FunctionGraph, node: Node) -> list[Tensor]:
    """PyMC 6 keeps views until after the gradient, which would hide a known factor."""
    return [node.inputs[0]]
