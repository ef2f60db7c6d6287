"""Whatever a user passes to a distribution or to `math`, as an argument that can be aligned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.compat.graphs import Axis, axes_in, without_named_dims
from pymc_qacorr.compat.models import current_model
from pymc_qacorr.distributions.tracing import ChartOrder, stated_labels, traced
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.alignment import VARIABLES, Aligned, Argument, Claim
from pymc_qacorr.inputs.frames import as_pandas
from pymc_qacorr.inputs.labels import (
    Labels,
    is_numbering,
    keeps_order,
    same_names,
    shares_names,
)
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, check_dimension, correlations
from pymc_qacorr.inputs.numbers import finite, read_numbers
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.ops.base import core_op
from pymc_qacorr.ops.labelled import Labelled
from pymc_qacorr.transforms.correlation_chart import with_size


def is_symbolic(value: object) -> bool:
    """Whether a value is a PyTensor variable, or a nested list that holds one."""
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Variable)


@dataclass(frozen=True, eq=False)
class Symbolic(Argument):
    """A tensor with a number for each study. Its graph gives its order, which cannot change."""

    #: As the user passed it, before its size was declared.
    given: Any = field(default=None, kw_only=True)
    is_fixed: ClassVar[bool] = True
    is_pairs: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int | None, ...]:
        return self.values.type.shape

    def claims(self, axis: int) -> list[Claim]:
        return self._claims_along(axis, self.array_axes(axis)[0])

    def _claims_along(self, axis: int, number: int) -> list[Claim]:
        start = Axis(self.values, number)
        is_square = axis == VARIABLES and self.core_ndim == 2
        trace = traced(current_model(), start, is_square, axis == VARIABLES and self.is_pairs)
        is_lenient = self.may_differ and axis != VARIABLES
        claim = Claim(self.name, None, self.is_fixed, is_tensor=True, may_differ=is_lenient)
        # Further names that the first lacks, such as suffixed ones, say nothing about the order.
        named = sorted(trace.certain, key=is_numbering)
        claims = [claim._replace(order=x) for x in named if shares_names(x, named[0])]
        claims += [claim._replace(order=x, is_certain=False) for x in trace.uncertain]
        if trace.has_bare_part and not claims:
            claims.append(claim._replace(is_certain=self.values.owner is None))
        return claims

    def depends_on_order(self, axis: int) -> bool:
        return True  # Otherwise it makes no claim without labels.

    @property
    def data(self) -> Array | None:
        """What it holds now, if it is ``pm.Data``."""
        return self.given.get_value() if isinstance(self.given, SharedVariable) else None


class SymbolicVector(Symbolic):
    """A tensor whose last axis runs along the variables."""

    core_ndim: ClassVar[int] = 1


class Vector(Argument):
    core_ndim: ClassVar[int] = 1


class Pairs(Argument):
    core_ndim: ClassVar[int] = 1

    @property
    def axes(self) -> list[int]:
        return [axis for axis in super().axes if axis != VARIABLES]


class SymbolicPairs(Symbolic):
    """A tensor whose last axis runs along the pairs. One from `to_chart` knows their variables."""

    core_ndim: ClassVar[int] = 1
    is_pairs: ClassVar[bool] = True

    @property
    def axes(self) -> list[int]:
        return super().axes if self.shape else []


class SymbolicMatrices(Symbolic):
    core_ndim: ClassVar[int] = 2

    @property
    def p(self) -> int | None:
        return self.shape[-1]

    def claims(self, axis: int) -> list[Claim]:
        claims = super().claims(axis)
        if axis == VARIABLES:  # The columns count too, where they have the same names or alone any.
            columns = self._claims_along(axis, -1)
            rows = [claim.order for claim in claims if claim.order and claim.is_certain]
            columns = [x for x in columns if x.order and (not rows or same_names(x.order, rows[0]))]
            claims = [x for x in claims if x.order or not columns] + columns
        return list(dict.fromkeys(claims))


@dataclass(frozen=True, eq=False)
class Prior(SymbolicMatrices):
    """A ``.dist()`` that is taken apart, so that its parameters can be reordered after all."""

    #: Each with the number of its own axes, which run along the variables.
    parameters: Sequence[tuple[Tensor, int]] = field(default=(), kw_only=True)
    is_fixed: ClassVar[bool] = False

    def claims(self, axis: int) -> list[Claim]:
        claims = super().claims(axis)
        return [x._replace(is_tensor=False, is_certain=x.is_certain or not x.order) for x in claims]

    def taken(self, axis: int, positions: list[int]) -> Self:
        moved = []
        for x, core_ndim in self.parameters:
            for number in range(-core_ndim, 0) if axis == VARIABLES else [axis - core_ndim]:
                if x.ndim >= -number and x.type.shape[number] != 1:
                    x = pt.specify_shape(pt.take(x, positions, axis=x.ndim + number), x.type.shape)
            moved.append((x, core_ndim))
        return replace(self, parameters=moved)


def as_given(argument: Argument) -> Parameter:
    """A tensor as the user passed it, and numbers in their new order."""
    return argument.given if isinstance(argument, Symbolic) else argument.values


def is_cholesky_variable(value: object) -> bool:
    """Whether this is a random factor, which users mistake for its matrix."""
    op = core_op(value) if isinstance(value, Variable) else None
    return getattr(op, "name", None) in ("QACorrCholesky", "lkjcorr")


def _sized(matrix: Any, name: str) -> Tensor:
    """A symbolic matrix, with its number of variables made static wherever it can be known."""
    if isinstance(matrix, list | tuple):
        matrix = pt.stacklists([[pt.as_tensor(entry) for entry in row] for row in matrix])
    if matrix.ndim < 2:
        raise ValueError(f"{name} must be a square matrix, but has {matrix.ndim} dimension(s).")
    rows, columns = matrix.type.shape[-2:]
    if rows is None or columns is None:
        try:
            rows, columns = matrix.shape[-2:].eval(mode="FAST_COMPILE").tolist()
        except MissingInputError:
            return matrix
    if rows != columns:
        raise ValueError(f"{name} must be square, but is {rows}×{columns}.")
    check_dimension(rows, name, LARGEST_DISTRIBUTION)
    return with_size(matrix, rows)


def with_length(tensor: Tensor, axis: int, name: str) -> Tensor:
    """`tensor`, with the present length of this axis made static."""
    shape = list(tensor.type.shape)
    if shape[axis] is not None:
        return tensor
    try:
        shape[axis] = int(tensor.shape[axis].eval(mode="FAST_COMPILE"))
    except MissingInputError:
        raise ValueError(
            f"The size of {name} must be known when the graph is built. Declare it with "
            "pytensor.tensor.specify_shape."
        ) from None
    return pt.specify_shape(tensor, shape)


def _correlations(value: MatrixLike, name: str) -> Matrices:
    return correlations(value, name, LARGEST_DISTRIBUTION)


def matrices(
    value: Parameter, name: str, read: Callable[[MatrixLike, str], Matrices] = _correlations
) -> Matrices | SymbolicMatrices:
    """An argument that runs along the studies, the rows and the columns."""
    value = without_named_dims(value, name, 2)
    if is_symbolic(value):
        return SymbolicMatrices(_sized(value, name), name, given=value)
    return read(value, name)


def numbers(value: Parameter, name: str, check: Callable[[object, str], Array]) -> Argument:
    """An argument that runs along the studies."""
    value = without_named_dims(value, name, 0)
    if is_symbolic(value):
        return Symbolic(pt.as_tensor(value), name, given=value)
    return read_numbers(value, name, check)


def vectors(value: Any, name: str) -> Argument:
    """An argument that runs along the studies and then the variables."""
    parts = list(value.values()) if isinstance(value, dict) else value
    if isinstance(parts, list | tuple) and any(hasattr(part, "to_numpy") for part in parts):
        raise TypeError(
            f"{name} is a collection of labelled parts, which are not matched by name here. Join "
            "them first: Series in a DataFrame, and frames in an xarray DataArray."
        )
    if isinstance(value, list | tuple) and is_symbolic(value):
        is_nested = isinstance(value[0], list | tuple)
        value = pt.stack([pt.stack(row) for row in value] if is_nested else value)
    value = without_named_dims(value, name, 1)
    frame = as_pandas(value)
    given = numbers(value if frame is None else frame, name, finite)
    if not given.shape:
        raise ValueError(f"{name} must have an entry for each variable, but is one number.")
    if isinstance(given, Symbolic):
        return SymbolicVector(given.values, name)
    *keys, labels = given.batch_keys or (None,)
    return Vector(given.values, name, labels, tuple(keys))


def pair_vectors(value: Parameter, name: str) -> Argument:
    """An argument that runs along the studies and then the pairs, which go by position."""
    given = numbers(value, name, finite)
    if isinstance(given, Symbolic):
        return SymbolicPairs(given.values, name)
    return Pairs(given.values, name, batch_keys=given.batch_keys[:-1])


def with_labels(tensor: Tensor, argument: Argument, rival: Labels | None = None) -> Tensor:
    """`tensor`, stating the labels of `argument`, which has its shape."""
    keys = argument.batch_keys or (None,) * len(argument.batch_shape)
    labels = argument.labels
    if labels is not None:
        labels = ChartOrder(labels) if isinstance(argument, SymbolicPairs) else tuple(labels)
    axes = (*keys, *[labels] * argument.core_ndim)
    axes = tuple(None if x is None or is_numbering(x) else x for x in axes)
    return Labelled(axes, rival)(tensor) if any(axes) else tensor


def tensor_of(lined_up: Aligned, name: str, rival: Labels | None = None) -> Tensor:
    """An aligned argument, in a graph that keeps its labels."""
    argument = lined_up[name]
    if isinstance(argument, Symbolic):
        return argument.values
    return with_labels(pt.as_tensor(argument.values), lined_up.labelled(argument), rival)


def rival_order(labels: Labels | None) -> Labels | None:
    """Another order of the same variables in the current model, if it has one."""
    if labels is None or is_numbering(labels) or (model := current_model()) is None:
        return None
    variables = ancestors(list(model.named_vars.values()))
    stated = (stated_labels(None, axis) for variable in variables for axis in axes_in(variable))
    orders = (tuple(order) for order in (*model.coords.values(), *stated) if order)
    return next((x for x in orders if same_names(x, labels) and not keeps_order(x, labels)), None)


def warn_if_unaligned(center: Tensor) -> None:
    """For a ``.dist()`` that is used as it is, in a model with its variables in another order."""
    while center.owner is not None and not isinstance(center.owner.op, Labelled):
        if len(center.owner.inputs) > 1:
            return
        center = center.owner.inputs[0]  # PyTensor gives it the axes of a batch.
    if center.owner is not None and (rival := center.owner.op.rival):
        warn(
            f"center lists its variables as {list(center.owner.op.axes[-1])}, but the model has "
            f"them as {list(rival)}, and .dist() does not reorder. Pass center.loc[names, names]."
        )
