"""Check and align a distribution's arguments against its model, before any graph is built."""

import warnings
from copy import copy
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import ignore_constant_entries, indexed_stack
from pymc_qacorr.distributions.shapes import Batch, check_fits, warn_if_meant_per_pair
from pymc_qacorr.inputs.labels import (
    Labels,
    check_unique,
    is_numbering,
    order_of,
    same_names,
    shares_names,
)
from pymc_qacorr.inputs.matrices import (
    LARGEST_DISTRIBUTION,
    check_correlations,
    check_dimension,
    check_factors,
)
from pymc_qacorr.inputs.reading import Matrices, read_matrices
from pymc_qacorr.ops.base import Tensor, is_fixed
from pymc_qacorr.ops.random import MatrixRV
from pymc_qacorr.transforms.base import DecodingTransform, with_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform

#: A mean of matrices with gaps may be indefinite, and is then shrunk toward the identity.
_LEAST_START_EIGENVALUE = 0.05
#: For each model, the orders of variables that its ``.dist()`` calls have used.
_DIST_ORDERS: WeakKeyDictionary[Any, dict[Labels, None]] = WeakKeyDictionary()


def is_symbolic(value: Any) -> bool:
    """Whether a value is a PyTensor variable, or a nested list that holds one."""
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Variable)


def sized_center(center: Any, name: str = "center") -> Tensor:
    """A symbolic matrix, with its number of variables made static wherever it can be known."""
    if isinstance(center, list | tuple):
        center = pt.stacklists([[pt.as_tensor(entry) for entry in row] for row in center])
    if center.ndim < 2:
        raise ValueError(f"{name} must be a square matrix, but has {center.ndim} dimension(s).")
    rows, columns = center.type.shape[-2:]
    if rows is None or columns is None:
        try:
            rows, columns = center.shape[-2:].eval(mode="FAST_COMPILE").tolist()
        except MissingInputError:
            return center
    if rows != columns:
        raise ValueError(f"{name} must be square, but is {rows}×{columns}.")
    check_dimension(rows, name, LARGEST_DISTRIBUTION)
    return with_size(center, rows)


def _coordinate(model: Any, dim: str | None) -> Labels | None:
    values = model.coords.get(dim)
    return None if values is None else tuple(values)


def _length(model: Any, dim: str | None) -> int | None:
    length = model.dim_lengths.get(dim)
    is_known = length is not None and is_fixed(length)  # Otherwise evaluating it would draw.
    return int(length.eval(mode="FAST_COMPILE")) if is_known else None


def _source(variable: Tensor) -> Tensor:
    """The stack that a variable picks whole matrices from; otherwise the variable itself."""
    stack = indexed_stack(variable)
    return _source(stack) if stack is not None and stack.ndim > 2 else variable


def declared_labels(model: Any, variable: Tensor) -> tuple[Labels | None, Labels | None]:
    """A variable's labels and keys: from its dims, or from an earlier declaration that used it."""
    source = _source(variable)
    is_named = model is not None and model.named_vars.get(source.name) is source
    dims: tuple[str, ...] = model.named_vars_to_dims.get(source.name, ()) if is_named else ()
    labels = _coordinate(model, dims[-2]) if len(dims) >= 2 else None
    keys = _coordinate(model, dims[0]) if len(dims) == 3 and source is variable else None
    return getattr(source.tag, "qacorr_labels", labels or labels_of_dist(source)), keys


def labels_of_dist(variable: Tensor) -> Labels | None:
    """The labels that a ``.dist()`` took from its center, also from inside another distribution."""
    op = variable.owner and variable.owner.op
    if isinstance(op, SymbolicRandomVariable):
        return next(filter(None, map(labels_of_dist, variable.owner.inputs)), None)
    return op.labels if isinstance(op, MatrixRV) else None


def labels_for_dist(center: Any, labels: Labels | None) -> Labels | None:
    """The labels for a ``.dist()`` to keep. Nothing aligns it, so another order gets a warning."""
    model = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    model = model if hasattr(model, "coords") else None  # CustomDist hides the model.
    if model is not None and isinstance(center, Variable):
        return declared_labels(model, center)[0]
    if labels is None or is_numbering(labels):
        return None
    if model is not None:
        earlier = _DIST_ORDERS.setdefault(model, {})
        for other in [*filter(None, model.coords.values()), *earlier]:
            if same_names(labels, other) and order_of(labels, other, "", ""):
                warnings.warn(
                    f"center lists its variables as {list(labels)}, but the model has them as "
                    f"{list(other)}, and .dist() does not reorder (ConstrainedCorr does). Pass "
                    "center.loc[names, names].",
                    stacklevel=3,
                )
                break
        earlier[labels] = None
    return labels


class Layout:
    """The order of variables, and of a stack's matrices, that one declaration follows.

    The model's coords decide. Without them, the first labelled argument does.
    """

    def __init__(self, dims: Any) -> None:
        self.model = pm.modelcontext(None)
        self.dims = None if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
        self.labels: Labels | None = None
        self.keys: Labels | None = None
        self.p: int | None = None
        self.source = self.key_source = "the coords"
        #: The variable's batch shape, by the argument that gives it.
        self.batches: dict[str, Batch] = {}
        #: The parameters' batch shapes.
        self.parts: dict[str, Batch] = {}
        #: If a stack's keys alone are worth dims: the word for its axis.
        self.names_batch: str | None = None
        if self.dims is not None:
            self._read_coords(self.dims)

    def _read_coords(self, dims: tuple[str, ...]) -> None:
        if len(dims) < 2 or len(set(dims)) < len(dims):
            raise ValueError(
                f"dims={dims} must end with two different names, for the rows and the columns, "
                "because xarray cannot repeat a dimension. Give both the same labels: "
                "coords={'asset': names, 'asset_bis': names}, dims=('asset', 'asset_bis')."
            )
        rows, columns = (_coordinate(self.model, dim) for dim in dims[-2:])
        # Wholly different names for the columns, such as suffixed ones, say nothing about order.
        related = rows and columns and shares_names(rows, columns)
        if related and order_of(rows, columns, repr(dims[-2]), repr(dims[-1])):
            raise ValueError(
                f"The coords of {dims[-2]!r} and {dims[-1]!r} list the same labels in different "
                "orders. Give both the same order."
            )
        self.labels = rows or columns
        self.source = f"the coords of {dims[-2] if rows else dims[-1]!r}"
        check_unique(self.labels or (), self.source)
        self.batches["dims"] = tuple(_length(self.model, dim) for dim in dims[:-2])
        if len(dims) == 3:
            self.keys = _coordinate(self.model, dims[0])
            self.key_source = f"the coords of {dims[0]!r}"

    def adopt(self, name: str, p: int | None, labels: Labels | None, keys: Labels | None) -> None:
        if None not in (p, self.p) and p != self.p:
            raise ValueError(f"{name} is {p}×{p}, but the distribution has {self.p} variables.")
        self.p = self.p or p
        if labels and (self.labels is None or is_numbering(self.labels)):
            self.labels, self.source = labels, name
        if keys and (self.keys is None or is_numbering(self.keys)):
            self.keys, self.key_source = keys, name

    def numeric(self, value: Any, name: str, is_factor: bool = False) -> Matrices:
        read = read_matrices(value, name).stacked_as(self.keys, self.key_source)
        checked = (
            check_factors(read) if is_factor else check_correlations(read, LARGEST_DISTRIBUTION)
        )
        ordered = checked.ordered_as(self.labels, self.source)
        self.adopt(name, ordered.p, ordered.labels, ordered.keys)
        if is_factor:
            return replace(ordered, values=read.values if ordered is checked else ordered.factor)
        return ordered

    def check_order(self, variable: Tensor, name: str) -> tuple[Labels | None, Labels | None]:
        """A variable's declared labels and keys, whose order cannot be changed."""
        labels, keys = declared_labels(self.model, variable)
        for own, wanted, source in (
            (labels, self.labels, self.source),
            (keys, self.keys, self.key_source),
        ):
            if order_of(own, wanted, name, source) is not None:
                raise ValueError(
                    f"{name} is a model variable whose coords are in another order than {source}. "
                    "Use the same dims for both."
                )
        return labels, keys

    def symbolic(self, variable: Tensor, name: str, is_factor: bool = False) -> None:
        """Check a variable's order, and any data that it holds."""
        labels, keys = self.check_order(variable, name)
        if isinstance(variable, SharedVariable):
            self.numeric(variable.get_value(), name, is_factor)
        self.adopt(name, variable.type.shape[-1] if variable.ndim else None, labels, keys)

    def values(self, options: dict[str, Any], is_factor: bool) -> dict[str, Any]:
        """`options` with `observed` and `initval` checked and aligned."""
        aligned = dict(options)
        for name in ("observed", "initval"):
            value = options.get(name)
            if isinstance(value, Variable):
                self.symbolic(value, name, is_factor)
            elif value is not None and not isinstance(value, str):
                aligned[name] = self.numeric(value, name, is_factor).values
        if (observed := aligned.get("observed")) is not None:
            self.adopt_batch(pt.as_tensor(observed).type.shape[:-2])
        return aligned

    def adopt_batch(self, observed: Batch) -> None:
        named = self.batches.get("dims", observed)
        if len(named) != len(observed) or any(
            None not in pair and pair[0] != pair[1] for pair in zip(named, observed, strict=True)
        ):
            raise ValueError(
                f"observed has batch shape {observed}, but dims gives {named}. Name every axis in "
                "dims, with one label for each matrix."
            )
        self.batches["observed"] = observed

    def check_parameters(self, parts: dict[str, Batch]) -> None:
        self.parts = parts
        for source, whole in self.batches.items():
            check_fits(parts, whole, source)

    def lend_labels(self, center: Any) -> None:
        """Let a center variable keep these labels, so that its other children line up too."""
        if isinstance(center, Variable) and self.labels and not is_numbering(self.labels):
            _source(center).tag.qacorr_labels = self.labels

    def register_dims(self, name: str, batch_ndim: int) -> tuple[str, ...] | None:
        """The variable's dims, adding to the model the coords that labelled arguments brought."""
        ignore_constant_entries()
        dims = self.dims
        if dims is None:
            word, stem = (
                batch_ndim == 1 and self.keys and self.names_batch,
                self.model.name_for(name),
            )
            if not word and (self.labels is None or is_numbering(self.labels)):
                return None
            axes = [word] if word else [f"dim_{i}" for i in range(batch_ndim)]
            dims = tuple(f"{stem}_{axis}" for axis in (*axes, "row", "column"))
        for dim in dims[-2:]:
            if dim not in self.model.dim_lengths:
                self.model.add_coord(dim, self.labels, length=None if self.labels else self.p)
            elif (length := _length(self.model, dim)) and self.p not in (None, length):
                raise ValueError(
                    f"dims: {dim!r} has {length} labels, but the matrix is {self.p}×{self.p}."
                )
        if len(dims) == 3 and dims[0] not in self.model.dim_lengths and self.keys:
            self.model.add_coord(
                dims[0], [str(k) if isinstance(k, tuple) else k for k in self.keys]
            )
        return dims


def _check_transforms(options: dict[str, Any], is_factor: bool) -> None:
    if isinstance(options.get("transform"), NormalizedCholeskyTransform) and options.get(
        "default_transform", True
    ):
        raise ValueError(
            "transform is applied on top of the default one, which already maps to the matrix. "
            "Leave it out, or pass it as default_transform."
        )
    for name in ("default_transform", "transform"):
        given = options.get(name)
        if isinstance(given, NormalizedCholeskyTransform) and given.cholesky != is_factor:
            raise ValueError(
                f"{name} must give a {'Cholesky factor' if is_factor else 'full matrix'} here. "
                f"Use NormalizedCholeskyTransform(cholesky={is_factor})."
            )


def mean_matrix(observed: Array) -> Array:
    """A valid matrix near the observed ones, which may have gaps."""
    p = observed.shape[-1]
    mean = np.ma.masked_invalid(observed.reshape(-1, p, p)).mean(axis=0).filled(0.0)
    np.fill_diagonal(mean, 1.0)
    least = np.linalg.eigvalsh(mean)[0]
    if least > 0 and not np.isnan(observed).any():
        return mean
    shrinkage = max(0.0, _LEAST_START_EIGENVALUE - least)
    return (mean + shrinkage * np.eye(p)) / (1 + shrinkage)


def start_near(model: Any, center: Any, observed: Array) -> None:
    """Start the matrices behind a learned center at the mean of the observed ones."""
    p, start = observed.shape[-1], mean_matrix(observed)
    for rv in set(ancestors([center], blockers=model.free_RVs)) & set(model.free_RVs):
        op, transform = rv.owner.op, copy(model.rvs_to_transforms[rv])
        if (
            isinstance(op, MatrixRV)
            and isinstance(transform, DecodingTransform)
            and rv.type.shape[-1] == p
        ):
            transform.start = tuple(
                map(tuple, np.linalg.cholesky(start) if op.is_factor else start)
            )
            model.rvs_to_transforms[rv] = transform


def declare(
    cls: Any, name: str, parameters: tuple[Any, ...], layout: Layout, options: dict[str, Any]
) -> Tensor:
    """Register a matrix distribution under the layout's dims."""
    _check_transforms(options, getattr(cls.rv_type, "is_factor", False))
    sizing = {key: options[key] for key in ("shape", "size") if options.get(key) is not None}
    example = options.get("observed")
    if sizing or example is None:
        with warnings.catch_warnings(action="ignore"):  # The declaration below gives them.
            example = cls.dist(*parameters, **sizing)
    dims = layout.register_dims(name, example.ndim - 2)
    if dims and not sizing and not layout.batches:  # Dims made from labels declare no batch.
        warn_if_meant_per_pair(layout.parts, layout.p)
    if dims and not sizing and not set(dims) <= set(layout.model.dim_lengths):
        options["shape"] = tuple(example.shape)  # PyMC then adds the new batch dimensions itself.
    return pm.Continuous.__new__(cls, name, *parameters, dims=dims, **options)
