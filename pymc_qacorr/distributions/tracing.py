"""Find the order of a tensor's axis by walking its graph.

Labels enter a graph in two ways: as the coords of a model variable's dims, and as a `Labelled`
node around an argument that came with its own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeGuard

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.graphs import Axis, axes_in, ties_of
from pymc_qacorr.inputs.alignment import depends_on_order
from pymc_qacorr.inputs.labels import Labels, is_numbering
from pymc_qacorr.ops.labelled import Labelled
from pymc_qacorr.ops.random import MatrixRV


class ChartOrder(tuple):
    """On an axis of pairs, such as the chart's: the labels of the variables that they pair."""


class Traced(NamedTuple):
    """What the graph says about one axis."""

    #: The orders that reach it through operations that keep them.
    certain: list[Labels]
    #: Those behind an operation that may not.
    uncertain: list[Labels]
    #: Whether it comes in part from something unlabelled that is not alike in every order.
    has_bare_part: bool


def coordinate(model: pm.Model, dim: str | None) -> Labels | None:
    values = model.coords.get(dim)
    return None if values is None else tuple(values)


def dims_in(model: pm.Model, variable: Tensor) -> Sequence[str | None]:
    return model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim


def labels_in(model: pm.Model, variable: Tensor, axis: int, length: int) -> Labels:
    """What a trace will call the entries along an axis of a model's variable."""
    return coordinate(model, dims_in(model, variable)[axis]) or tuple(range(length))


def _is_in(model: pm.Model | None, variable: Tensor) -> TypeGuard[pm.Model]:
    return model is not None and model.named_vars.get(variable.name) is variable


def stated_labels(model: pm.Model | None, axis: Axis) -> Labels | None:
    """The labels that this very variable states."""
    variable, number = axis
    if variable.owner is not None and isinstance(variable.owner.op, Labelled):
        return variable.owner.op.axes[number]
    dims = model.named_vars_to_dims.get(variable.name, ()) if _is_in(model, variable) else ()
    return coordinate(model, dims[number]) if len(dims) >= -number else None


def _labelled_ancestors(model: pm.Model | None, variable: Tensor) -> Iterator[Labels]:
    """The nearest ones, on any of their axes."""
    pending, seen = list(variable.owner.inputs), set()
    while pending:
        if (ancestor := pending.pop()) in seen:
            continue
        seen.add(ancestor)
        stated = [stated_labels(model, axis) for axis in axes_in(ancestor)]
        yield from (labels for labels in stated if labels and not is_numbering(labels))
        if ancestor.owner is not None and not (stated and all(stated)):
            pending += ancestor.owner.inputs


def _is_bare(axis: Axis, is_square: bool) -> bool:
    """Whether a variable without inputs holds values whose order on this axis matters."""
    variable, number = axis
    if not isinstance(variable, Constant | SharedVariable):
        return False
    values = variable.data if isinstance(variable, Constant) else variable.get_value()
    is_matrix = is_square and values.ndim > 1 and values.shape[-1] == values.shape[-2]
    return depends_on_order(values, (-2, -1) if is_matrix and number >= -2 else (number,))


def _neighbours(axis: Axis, users: dict[Tensor, list[Tensor]]) -> Iterator[Axis]:
    if axis.variable.owner is not None:
        yield from ties_of(axis) or ()
    for result in users[axis.variable]:
        yield from (other for other in axes_in(result) if axis in (ties_of(other) or ()))


def _lent_labels(model: pm.Model, start: list[Axis]) -> Labels | None:
    """The order that an earlier use of ours gave to an unlabelled variable of the model."""
    users: dict[Tensor, list[Tensor]] = defaultdict(list)
    for node in dict.fromkeys(x.owner for x in ancestors(list(model.named_vars.values()))):
        for given in node.inputs if node else ():
            users[given] += node.outputs
    pending, seen = list(start), set(start)
    for axis in pending:  # The nearest first.
        variable = axis.variable
        is_ours = variable.owner and isinstance(variable.owner.op, Labelled | MatrixRV)
        if is_ours and (labels := stated_labels(model, axis)) and not is_numbering(labels):
            return labels
        if isinstance(variable, Constant) or variable.type.shape[axis.number] == 1:
            continue
        new = [other for other in _neighbours(axis, users) if other not in seen]
        seen.update(new)
        pending += new
    return None


def traced(
    model: pm.Model | None, start: Axis, is_square: bool = False, is_pairs: bool = False
) -> Traced:
    """`start` runs along a matrix's variables if `is_square`, and along its pairs if `is_pairs`."""
    uncertain: list[Labels] = []
    certain, unlabelled, has_bare_part = [], [], False
    pending, seen = [start], set()
    while pending:
        if (axis := pending.pop(0)) in seen or axis.variable.type.shape[axis.number] == 1:
            continue
        seen.add(axis)
        labels = stated_labels(model, axis)
        # A model's names for the pairs do not say which variables these are.
        labels = labels if isinstance(labels, ChartOrder) == is_pairs else None
        if labels:
            certain.append(labels)
            if not is_numbering(labels):  # Plain positions may hide real names behind them.
                continue
        if _is_in(model, axis.variable):
            unlabelled.append(axis)
        if axis.variable.owner is None:
            has_bare_part |= not labels and _is_bare(axis, is_square)
        elif (ties := ties_of(axis)) is not None:
            pending += ties
        elif not labels:
            behind = _labelled_ancestors(model, axis.variable)
            uncertain += [x for x in behind if isinstance(x, ChartOrder) or not is_pairs]
            has_bare_part = True
    if is_pairs:
        return Traced(list(dict.fromkeys(certain)), list(dict.fromkeys(uncertain)), False)
    if unlabelled and all(map(is_numbering, certain)) and (lent := _lent_labels(model, unlabelled)):
        certain.append(lent)
    return Traced(list(dict.fromkeys(certain)), list(dict.fromkeys(uncertain)), has_bare_part)
