"""Keep a transform's learned parameters from being drawn at random where their values are meant.

PyMC and ArviZ call a transform with the variable's own inputs, which are random variables, and do
not always put values in their place.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_qacorr.compat.graph_types import Node, Tensor
from pymc_qacorr.compat.graphs import is_random
from pymc_qacorr.compat.notes import note_on, with_note
from pymc_qacorr.compat.second_import import register_pass


class ParametersNotGiven(ValueError):
    """Non-centered coordinates were evaluated without values for the learned parameters."""


class _Carries(NamedTuple):
    coordinates: Tensor


_refuse = CheckAndRaise(
    ParametersNotGiven,
    'With parametrization="noncentered", the coordinates depend on the learned center or sigma, '
    "and this computation would draw those from their priors. For LOO moment matching, pass a "
    'model declared with parametrization="chart": it has the same posterior, so the trace serves.',
)


def unless_drawn(result: Tensor, value: Tensor, parameters: tuple[Tensor, ...]) -> Tensor:
    """`result` of a function's input `value`; an error if its parameters are then still random."""
    is_input = value.owner is None and not isinstance(value, Constant)
    return _refuse(result, np.False_) if is_input and any(map(is_random, parameters)) else result


@node_rewriter([CheckAndRaise])
def _lift_guard(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    guarded = node.inputs[0]
    is_guard = node.op.exc_type is ParametersNotGiven and not note_on(guarded, _Carries)
    return [guarded] if is_guard and not is_random(guarded) else None


register_pass("qacorr_lift_guard", in2out(_lift_guard), "fast_run", "fast_compile", position=-0.02)


def stand_in(matrix: Tensor, coordinates: Tensor) -> Tensor:
    """A `matrix` that only carries its coordinates to the next `forward`, and has no value.

    PyMC takes a start given as coordinates backward and forward again, and refuses it in between
    if it depends on random variables.
    """
    carrier = pt.constant(np.zeros(matrix.type.shape, matrix.dtype))
    return _refuse(with_note(carrier, _Carries(coordinates)), np.False_)


def coordinates_in(value: Tensor) -> Tensor | None:
    """The coordinates that a `stand_in` carries, also through PyMC's cast. Otherwise None."""
    notes = (note_on(root, _Carries) for root in ancestors([value]))
    return next((note.coordinates for note in notes if note), None)
