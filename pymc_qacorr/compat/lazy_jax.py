"""PyTensor has no hook to load an Op's JAX form only when it is needed, and JAX is slow to import.

So a rewrite that runs only in JAX mode imports it.
"""

import importlib
from collections.abc import Callable

from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.second_import import register_pass


def import_for_jax(module: str, member: str, needs_it: Callable[[Tensor], bool]) -> None:
    """`needs_it` tells the variables whose nodes must bring the module along when pickled."""

    class ImportDispatch(GraphRewriter):
        def apply(self, fgraph: FunctionGraph) -> None:
            # Inner graphs hide their Ops, so this does not ask whether any of ours are present.
            reference = getattr(importlib.import_module(module), member)
            for node in fgraph.apply_nodes:
                if needs_it(node.outputs[0]):
                    # An unpickled function skips rewrites; unpickling this imports instead.
                    node.tag.jax_dispatch = reference

    register_pass("qacorr_import_jax_dispatch", ImportDispatch(), "jax", position=100)
