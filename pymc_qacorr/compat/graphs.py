"""Which axes of a node's inputs and outputs run along the same things.

PyTensor does not say, and its versions 2 and 3 store indices and joins differently. An Op that is
not known here has no ties, so its result counts as untraced and never as in order.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_qacorr.compat.graph_types import Tensor


class Axis(NamedTuple):
    variable: Tensor
    #: Counted from the end, as broadcasting does: -1 is the last.
    number: int


def is_random(variable: Tensor) -> bool:
    """Whether evaluating a variable would draw."""
    return any(isinstance(root.type, RandomType) for root in ancestors([variable]))


def _is_whole(index: object) -> bool:
    if isinstance(index, Constant):
        index = index.data
    elif isinstance(index, Variable) and index.owner and str(index.type) == "slice":
        index = slice(*(getattr(x, "data", x) for x in index.owner.inputs))  # As in PyTensor 2.
    return isinstance(index, slice) and all(
        x is None for x in (index.start, index.stop, index.step)
    )


def indices_of(variable: Tensor) -> list[Tensor | slice] | None:
    """If `variable` is ``x[indices]``: those indices, without whole slices at the end."""
    node = variable.owner
    if node is None or not isinstance(node.op, subtensor.Subtensor | subtensor.AdvancedSubtensor):
        return None
    layout = getattr(node.op, "idx_list", None)
    if layout is None:  # PyTensor 2 makes an input of every advanced index.
        indices = list(node.inputs[1:])
    else:
        indices = list(subtensor.get_idx_list(node.inputs, layout))
    while indices and _is_whole(indices[-1]):
        indices.pop()
    return indices


def _broadcast(inputs: Sequence[Any], number: int) -> list[Axis]:
    return [Axis(x, number) for x in inputs if getattr(x, "ndim", 0) >= -number]


def _indexed(variable: Tensor, number: int, indices: list[Tensor | slice]) -> list[Axis] | None:
    source = variable.owner.inputs[0]
    dtypes = [str(getattr(getattr(index, "type", None), "dtype", "")) for index in indices]
    if "bool" in dtypes and source.ndim - len(indices) != variable.ndim - 1:
        return None
    n_untouched = source.ndim - len(indices)
    if -number <= n_untouched:
        return [Axis(source, number)]
    if not all(dtype.startswith(("int", "uint")) for dtype in dtypes):
        return None
    return _broadcast(indices, number + n_untouched)  # It runs along the index, not the source.


def _joined(variable: Tensor, number: int) -> list[Axis] | None:
    node = variable.owner
    if hasattr(node.op, "axis"):
        axis, parts = node.op.axis, node.inputs
    else:  # PyTensor 2 has the axis as an input.
        axis, parts = getattr(node.inputs[0], "data", None), node.inputs[1:]
    if axis is None or axis % variable.ndim == number % variable.ndim:
        return None
    return _broadcast(parts, number)


def _reshaped(variable: Tensor, number: int) -> list[Axis] | None:
    """An axis survives if it and all later ones keep their lengths."""
    source = variable.owner.inputs[0]
    lengths = variable.type.shape[number:]
    is_kept = None not in lengths and source.type.shape[number:] == lengths
    return [Axis(source, number)] if is_kept else None


def _cores(side: str) -> list[list[str]]:
    return [re.findall(r"\w+", core) for core in re.findall(r"\(([^)]*)\)", side)]


def _by_signature(variable: Tensor, number: int, signature: str) -> list[Axis] | None:
    node = variable.owner
    given, made = map(_cores, signature.split("->"))
    inputs = node.op.dist_params(node) if hasattr(node.op, "dist_params") else node.inputs
    outputs = [x for x in node.outputs if not isinstance(x.type, RandomType)]
    if len(inputs) != len(given) or len(outputs) != len(made):
        return None
    core = made[outputs.index(variable)]
    pairs = list(zip(inputs, given, strict=True))
    if -number > len(core):
        return [tie for x, own in pairs for tie in _broadcast([x], number + len(core) - len(own))]
    ties = [Axis(x, own.index(core[number]) - len(own)) for x, own in pairs if core[number] in own]
    # A random variable that no parameter gives this axis, such as LKJ, is alike in every order.
    return ties if ties or isinstance(node.op, RandomVariable) else None


def ties_of(axis: Axis) -> list[Axis] | None:
    """The axes of a variable's inputs that have the order of this one. None if it is not known."""
    variable, number = axis
    node, op = variable.owner, variable.owner.op
    if isinstance(op, Elemwise):
        return _broadcast(node.inputs, number)
    if isinstance(op, TypeCastingOp | SpecifyShape | CheckAndRaise | Alloc):
        return _broadcast(node.inputs[:1], number)
    if isinstance(op, DimShuffle):
        origin = op.new_order[number]
        return [] if origin == "x" else [Axis(node.inputs[0], origin - op.input_ndim)]
    if isinstance(op, CAReduce):
        ndim = node.inputs[0].ndim
        return [Axis(node.inputs[0], [i for i in range(ndim) if i not in op.axis][number] - ndim)]
    if isinstance(op, Join):
        return _joined(variable, number)
    if isinstance(op, Reshape):
        return _reshaped(variable, number)
    if (indices := indices_of(variable)) is not None:
        return _indexed(variable, number, indices)
    signature = getattr(op, "gufunc_signature", None) or getattr(op, "signature", None)
    return _by_signature(variable, number, signature) if isinstance(signature, str) else None


def axes_in(variable: Tensor) -> Iterator[Axis]:
    return (Axis(variable, number) for number in range(-getattr(variable, "ndim", 0), 0))


def without_named_dims(value: Any, name: str, core_ndim: int) -> Any:
    """A variable of ``pymc.dims`` as a plain one, unless its batch would have to align by name."""
    dims = getattr(value.type, "dims", None) if isinstance(value, Variable) else None
    if dims is None:
        return value
    if len(dims) != core_ndim:
        raise TypeError(
            f"{name} has the named dims {dims}, which pymc_qacorr does not align. Put them in the "
            f"order of the batch, then rows and columns, and pass {name}.transpose(...).values."
        )
    return pt.as_tensor(value.values)
