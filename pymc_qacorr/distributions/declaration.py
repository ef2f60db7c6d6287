"""Register a distribution in its model, under dims that hold its labels."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat.graph_types import Dims, Tensor
from pymc_qacorr.compat.traces import ignore_constant_entries
from pymc_qacorr.distributions.arguments import Symbolic, matrices
from pymc_qacorr.distributions.shapes import Batch, check_fits, warn_if_meant_per_pair
from pymc_qacorr.distributions.tracing import coordinate
from pymc_qacorr.inputs.alignment import STUDIES, VARIABLES, Aligned, Argument, Claim, aligned
from pymc_qacorr.inputs.labels import (
    Labels,
    check_unique,
    is_numbering,
    refuse_labels,
    same_names,
    shares_names,
    storable,
)
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, check_correlations, check_factors
from pymc_qacorr.inputs.reading import Matrices, read_matrices
from pymc_qacorr.ops.base import is_fixed
from pymc_qacorr.records.trace_format import write_format
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

#: The arguments whose labels become dims, if the user gives none.
_NAMING = {"dims", "center", "dist", "observed", "initval"}


@dataclass(frozen=True, eq=False)
class Coords(Argument):
    """A variable's dims as an argument. They lead every axis that they have labels for."""

    #: For each axis that has coords, their dim and their labels.
    by_axis: dict[int, tuple[str, Labels]] = field(default_factory=dict, kw_only=True)
    core_ndim: ClassVar[int] = 2

    @property
    def axes(self) -> list[int]:
        return list(self.by_axis)

    def claims(self, axis: int) -> list[Claim]:
        dim, labels = self.by_axis[axis]
        return [Claim(f"the coords of {dim!r}", labels, is_fixed=True)]


def _coords(model: pm.Model, dims: tuple[str, ...]) -> Coords:
    if len(dims) < 2 or len(set(dims)) < len(dims):
        raise ValueError(
            f"dims={dims} must end with two different names, for the rows and the columns, "
            "because xarray cannot repeat a dimension. Give both the same labels: "
            "coords={'asset': names, 'asset_bis': names}, dims=('asset', 'asset_bis')."
        )
    rows, columns = (coordinate(model, dim) for dim in dims[-2:])
    # Wholly different names for the columns, such as suffixed ones, say nothing about order.
    if rows and columns and shares_names(rows, columns):
        if not (same_names(rows, columns) or is_numbering(rows) or is_numbering(columns)):
            refuse_labels(rows, columns, repr(dims[-2]), repr(dims[-1]))
        if same_names(rows, columns) and list(map(str, rows)) != list(map(str, columns)):
            raise ValueError(
                f"The coords of {dims[-2]!r} and {dims[-1]!r} list the same labels in different "
                "orders. Give both the same order."
            )
    by_dim = dict(zip(range(2 - len(dims), 0), dims, strict=False))
    by_dim[VARIABLES] = dims[-2] if rows else dims[-1]
    check_unique(rows or columns or (), f"the coords of {by_dim[VARIABLES]!r}")
    by_axis = {axis: (dim, x) for axis, dim in by_dim.items() if (x := coordinate(model, dim))}
    return Coords(None, "dims", by_axis=by_axis)


def as_dims(dims: Dims | None) -> tuple[str, ...] | None:
    if dims is None:
        return None
    return (dims,) if isinstance(dims, str) else tuple(dims)


def length_of(model: pm.Model, dim: str | None) -> int | None:
    length = model.dim_lengths.get(dim)
    is_known = length is not None and is_fixed(length)  # Otherwise evaluating it would draw.
    return int(length.eval(mode="FAST_COMPILE")) if is_known else None


def value_arguments(options: dict[str, Any], is_factor: bool = False) -> list[Argument]:
    """`observed` and `initval`, where they are matrices. A factor comes as its matrix."""

    def read(value: MatrixLike, name: str) -> Matrices:
        given = read_matrices(value, name)
        return (
            check_factors(given) if is_factor else check_correlations(given, LARGEST_DISTRIBUTION)
        )

    names = [x for x in ("observed", "initval") if not isinstance(options.get(x), str | None)]
    arguments: list[Argument] = [matrices(options[name], name, read) for name in names]
    for argument in arguments:
        if isinstance(argument, Symbolic) and argument.data is not None:
            read(argument.data, argument.name)
    return arguments


class Declaration:
    """One variable on its way into the current model, with all its arguments in one order."""

    def __init__(
        self, dims: Dims | None, *arguments: Argument | None, p: int | None = None
    ) -> None:
        self.model = pm.modelcontext(None)
        self.dims = as_dims(dims)
        coords = None if self.dims is None else _coords(self.model, self.dims)
        self.aligned: Aligned = aligned(coords, *arguments)
        self.p = p
        for name in ("center", "dist", "observed", "initval"):
            own = self.aligned[name].p if name in self.aligned else None
            if None not in (own, self.p) and own != self.p:
                raise ValueError(
                    f"{name} is {own}×{own}, but the distribution has {self.p} variables."
                )
            self.p = self.p or own
        #: The variable's batch shape, by the argument that gives it.
        self.batches: dict[str, Batch] = {}
        if self.dims is not None:
            self.batches["dims"] = tuple(length_of(self.model, dim) for dim in self.dims[:-2])
        if "observed" in self.aligned:
            self._adopt_batch(self.aligned["observed"].batch_shape)

    def _adopt_batch(self, observed: Batch) -> None:
        named = self.batches.get("dims", observed)
        if len(named) != len(observed) or any(
            None not in pair and pair[0] != pair[1] for pair in zip(named, observed, strict=True)
        ):
            raise ValueError(
                f"observed has batch shape {observed}, but dims gives {named}. Name every axis in "
                "dims, with one label for each matrix."
            )
        self.batches["observed"] = observed

    def with_values(self, options: dict[str, Any], is_factor: bool = False) -> dict[str, Any]:
        """`options` with the `value_arguments` in their new order."""
        ordered = dict(options)
        for name in ("observed", "initval"):
            if name in self.aligned and isinstance(argument := self.aligned[name], Matrices):
                ordered[name] = argument.values
                if is_factor:  # Unless it has moved, the given factor has the better digits.
                    given = read_matrices(options[name], name)
                    is_same = np.array_equal(check_factors(given).values, argument.values)
                    ordered[name] = given.values if is_same else argument.factor
        return ordered

    def check_batches(self, parts: dict[str, Batch]) -> None:
        for source, whole in self.batches.items():
            check_fits(parts, whole, source)

    def _names(self, axis: int) -> Labels | None:
        order = self.aligned.orders[axis]
        return order.labels if order.sources & _NAMING else None

    def register_dims(
        self, name: str, batch_ndim: int, batch_word: str | None = None
    ) -> tuple[str, ...] | None:
        """The variable's dims, adding to the model the coords that labelled arguments brought.

        With a `batch_word`, a stack's keys alone are worth dims.
        """
        ignore_constant_entries()
        dims, labels = self.dims, self._names(VARIABLES)
        keys = self._names(STUDIES) if batch_ndim == 1 else None
        if dims is None:
            word = keys and batch_word
            if not word and (labels is None or is_numbering(labels)):
                return None
            axes = [word] if word else [f"dim_{i}" for i in range(batch_ndim)]
            dims = tuple(f"{self.model.name_for(name)}_{x}" for x in (*axes, "row", "column"))
        for dim in dims[-2:]:
            if dim not in self.model.dim_lengths:
                self.model.add_coord(
                    dim, labels and storable(labels), length=None if labels else self.p
                )
            elif (length := length_of(self.model, dim)) and self.p not in (None, length):
                raise ValueError(
                    f"dims: {dim!r} has {length} labels, but the matrix is {self.p}×{self.p}."
                )
        if len(dims) == 3 and dims[0] not in self.model.dim_lengths and keys:
            self.model.add_coord(dims[0], storable(keys))
        return dims

    def register(
        self,
        cls: type[pm.Distribution],
        name: str,
        parameters: tuple[object, ...],
        parts: dict[str, Batch],
        options: dict[str, Any],
        batch_word: str | None = None,
    ) -> Tensor:
        """Add `cls.dist(*parameters)` to the model. `parts` are the parameters' batch shapes."""
        self.check_batches(parts)
        _check_transforms(options, getattr(cls.rv_type, "is_factor", False))
        sizing, example = _sizing(options), example_of(cls, parameters, options)
        dims = self.register_dims(name, example.ndim - 2, batch_word)
        if dims and not sizing and not self.batches:  # Dims made from labels declare no batch.
            warn_if_meant_per_pair(parts, self.p)
        if dims and not sizing and not set(dims) <= set(self.model.dim_lengths):
            options["shape"] = tuple(example.shape)  # PyMC then adds the new batch dims itself.
        rv = pm.Continuous.__new__(cls, name, *parameters, dims=dims, **options)
        write_format(self.model)
        return rv


def _sizing(options: Mapping[str, object]) -> dict[str, object]:
    return {key: options[key] for key in ("shape", "size") if options.get(key) is not None}


def example_of(
    cls: type[pm.Distribution], parameters: tuple[object, ...], options: dict[str, Any]
) -> Tensor | Array:
    """Something with the shape that the variable will have."""
    if options.get("observed") is not None and not _sizing(options):
        return options["observed"]
    with warnings.catch_warnings(action="ignore"):  # The declaration itself gives them.
        return cls.dist(*parameters, **_sizing(options))


def _check_transforms(options: Mapping[str, object], is_factor: bool) -> None:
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
