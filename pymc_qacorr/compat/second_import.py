"""PyTensor refuses a rewrite whose name it knows, and a second import of ours brings them again.

The earlier ones are not replaced: each acts on the Ops of its own import, which older models hold.
"""

from collections.abc import Callable
from itertools import count

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter, NodeRewriter
from pytensor.graph.rewriting.db import RewriteDatabase
from pytensor.tensor.rewriting import basic

_REGISTER_IN = {
    "canonicalize": basic.register_canonicalize,
    "stabilize": basic.register_stabilize,
    "specialize": basic.register_specialize,
}


def _free_name(name: str, database: RewriteDatabase) -> str:
    if name not in database:
        return name
    numbered = (f"{name}_{number}" for number in count(2))
    return next(candidate for candidate in numbered if candidate not in database)


def register_pass(name: str, rewriter: GraphRewriter, *tags: str, position: float) -> None:
    """Add a pass over the whole graph."""
    optdb.register(_free_name(name, optdb), rewriter, *tags, position=position)


def register_in(stage: str, *tags: str) -> Callable[[NodeRewriter], NodeRewriter]:
    """A decorator that adds a node's rewrite to one of PyTensor's stages."""

    def register(rewriter: NodeRewriter) -> NodeRewriter:
        name = _free_name(rewriter.__name__, optdb[stage])
        return _REGISTER_IN[stage](rewriter, *tags, name=name)

    return register
