"""Read any container of square matrices, without yet judging the numbers in it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.alignment import COORDINATE, VARIABLES, Argument, aligned
from pymc_qacorr.inputs.frames import as_pandas, is_frame
from pymc_qacorr.inputs.labels import (
    Labels,
    are_default_names,
    are_real_names,
    check_unique,
    is_numbering,
    labelled,
    listing,
    missing_from,
    pairs_by_position,
    positions_in,
    refuse_labels,
    same_names,
    shares_names,
)
from pymc_qacorr.inputs.numbers import refuse_tensor

_BLANKS = ("", "-", "–", "—", ".")
READ_IT = "For a table as it was printed or saved, use qa.read_correlations."


@dataclass(frozen=True, eq=False)
class Matrices(Argument):
    """One matrix or a stack, with the name of its argument and whatever labels it came with."""

    core_ndim: ClassVar[int] = 2
    #: Spacing of the floating-point type that the numbers came in.
    epsilon: float = float(np.finfo(np.float64).eps)
    #: The labels align, but results are arrays: the frame they came from cannot label its rows.
    is_plain: bool = False

    @property
    def p(self) -> int:
        return self.values.shape[-1]

    @cached_property
    def factor(self) -> Array:
        return np.linalg.cholesky(self.values)

    def with_labels(self, values: Array) -> Any:
        return labelled(values, None if self.is_plain else self.labels, self.keys)

    def describe(self, index: tuple[int, ...]) -> str:
        """How an error names the matrix at this position of the stack."""
        if not index:
            return self.name
        key = f" ({self.keys[index[0]]})" if self.keys is not None else ""
        return f"{self.name}[{', '.join(map(str, index))}]{key}"

    def describe_all(self, indices: Sequence[tuple[int, ...]]) -> str:
        return listing([self.describe(index) for index in indices])

    def describe_pair(self, i: int, j: int) -> str:
        labels = self.labels or range(self.p)
        return f"({labels[i]}, {labels[j]})"


def _numbers(raw: object, name: str, columns: Labels | None = None) -> tuple[Array, float]:
    """Convert to float64, with blanks as NaN."""
    masked = np.ma.getmaskarray(raw) if np.ma.isMaskedArray(raw) else None
    if isinstance(raw, str | os.PathLike) or hasattr(raw, "read"):
        raise TypeError(f"{name} must be a matrix, not text or a file. {READ_IT}")
    array = np.asarray(raw)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} has complex entries. Pass real numbers, such as {name}.real.")
    epsilon = float(np.finfo(array.dtype if array.dtype.kind == "f" else np.float64).eps)
    if array.dtype.kind in "fiub":
        values = array.astype(np.float64)
    else:
        values = np.empty(array.shape)
        for index, entry in np.ndenumerate(array):
            text = entry.strip().replace("−", "-") if isinstance(entry, str) else None
            try:
                blank = text in _BLANKS or pd.isna(entry)
                values[index] = np.nan if blank else float(entry if text is None else text)
            except (TypeError, ValueError):
                where = f"column {columns[index[-1]]!r}" if columns else f"position {index}"
                raise TypeError(
                    f"{name} must hold numbers, but has {str(entry)!r} in {where}. If that is a "
                    "label column, make it the index (df.set_index, or index_col=0 when reading). "
                    + READ_IT
                ) from None
    if masked is not None:
        values[masked] = np.nan
    return values, epsilon


def _square(matrices: Matrices) -> Matrices:
    shape, name = matrices.values.shape, matrices.name
    if matrices.values.size == 0:
        raise ValueError(f"{name} is empty. Pass at least one p × p matrix.")
    if len(shape) < 2:
        raise ValueError(
            f"{name} must be a square matrix or a stack of them, but has shape {shape}. "
            "For a single correlation r, pass [[1, r], [r, 1]]."
        )
    if shape[-2] != shape[-1]:
        advice = "For raw observations, one in each row, use qa.correlation_model(data)."
        if shape[-1] == shape[-2] + 1:
            advice = "Drop the extra column, which may hold labels or sample sizes."
        raise ValueError(f"{name} must be square, but has shape {shape}. {advice} {READ_IT}")
    return matrices


def _with_axes(matrices: Matrices, rows: Labels | None, columns: Labels | None) -> Matrices:
    """Attach labels, with the rows put in the order of the columns."""
    name = matrices.name
    named = rows and columns and not is_numbering(rows) and shares_names(rows, columns)
    if rows and columns and named and len(rows) != len(columns):
        raise ValueError(
            f"{name} must be square, but has columns without a row: "
            f"{missing_from(columns, rows)}, and rows without a column: "
            f"{missing_from(rows, columns)}. Drop any label or sample-size column. {READ_IT}"
        )
    _square(matrices)
    order, sides = None, (f"the rows of {name}", "its columns")
    if rows and columns and same_names(rows, columns):
        check_unique(columns, name)
        order = None if rows == columns else positions_in(rows, columns)
    elif rows and columns and not pairs_by_position(rows, columns):
        try:
            refuse_labels(rows, columns, *sides)
        except ValueError as error:
            raise ValueError(f"{error} {READ_IT}") from None
    if columns is None or (
        rows
        and not is_numbering(rows)
        and are_default_names(columns)
        and not same_names(rows, columns)
    ):
        columns = rows
    if columns is not None:
        check_unique(columns, name)
    values = matrices.values if order is None else matrices.values[..., order, :]
    return replace(matrices, values=values, labels=columns)


def _from_frame(frame: pd.DataFrame, name: str) -> Matrices:
    columns = tuple(frame.columns)
    if frame.index.nlevels == 1 and len(frame) > 2 * len(columns) > 0:  # Before any text is met.
        _square(Matrices(np.broadcast_to(0.0, frame.shape), name))
    values, epsilon = _numbers(frame.to_numpy(), name, columns)
    plain = Matrices(values, name, epsilon=epsilon)
    if frame.index.nlevels == frame.columns.nlevels or frame.empty:
        return _with_axes(plain, tuple(frame.index), columns)
    # The stacked frame of groupby or rolling: the last level names the variable.
    groups, keys = frame.index.droplevel(-1).factorize(use_na_sentinel=False)
    variables, rows = frame.index.get_level_values(-1).factorize(use_na_sentinel=False)
    counts = np.zeros((len(keys), len(rows)), dtype=int)
    np.add.at(counts, (groups, variables), 1)
    if (counts != 1).any():
        group, row = np.argwhere(counts != 1)[0]
        faulty = [repr(key) for key in keys[(counts != 1).any(axis=1)]]
        raise ValueError(
            f"{name} has {counts[group, row]} rows for variable {rows[row]!r} in group "
            f"{keys[group]!r}. Every group needs exactly one row per variable"
            + (f", which {listing(faulty)} lack." if len(faulty) > 1 else ".")
        )
    stack = np.empty((len(keys), len(rows), len(columns)))
    stack[groups, variables] = values
    return _with_axes(replace(plain, values=stack, batch_keys=(tuple(keys),)), tuple(rows), columns)


def _from_other_frame(frame: pd.DataFrame, name: str) -> Matrices:
    """A frame of a library without row labels, which may keep them in a column."""
    for column in frame.columns[:1].append(frame.columns[-1:]):
        if same_names(tuple(frame[column]), tuple(frame.columns.drop(column))):
            frame = frame.set_index(column)
            break
    read = _from_frame(frame, name)
    return replace(
        read, labels=None if are_default_names(read.labels or ()) else read.labels, is_plain=True
    )


def _from_data_array(array: xr.DataArray, name: str) -> Matrices:
    values, epsilon = _numbers(array.values, name)
    axes = [tuple(array.indexes[dim]) if dim in array.indexes else None for dim in array.dims]
    plain = Matrices(
        values, name, batch_keys=tuple(axes[:-2]), epsilon=epsilon, counting=COORDINATE
    )
    return _with_axes(plain, *axes[-2:]) if array.ndim >= 2 else _square(plain)


def other_faults(names: Sequence[str]) -> str:
    """The end of an error that has described the first of these."""
    return f" In all, {len(names)} matrices are faulty: {listing(names)}." * (len(names) > 1)


def _read_members(members: Sequence[MatrixLike], name: str, keys: Labels | None) -> list[Matrices]:
    """All of them are tried, so that an error can name all that fail."""
    done, errors = [], {}
    for i, member in enumerate(members):
        own_name = f"{name}[{i}]" + (f" ({keys[i]})" if keys else "")
        try:
            done.append(read_matrices(member, own_name))
        except (TypeError, ValueError) as error:
            errors[own_name] = error
    for first in errors.values():
        raise type(first)(f"{first}{other_faults(list(errors))}") from None
    return done


def _union(stack: list[Matrices], name: str) -> Matrices | None:
    """An empty matrix of all the members' variables, if each member names its own."""
    orders = list(dict.fromkeys(member.labels or () for member in stack))
    if not all(order and are_real_names(order, orders) for order in orders):
        return None
    labels: Labels = ()
    for order in orders:
        labels += tuple(x for x in order if missing_from((x,), labels))
    return Matrices(np.zeros((len(labels),) * 2), name, labels)


def _has_labels_of(lead: Matrices, member: Matrices) -> bool:
    both = lead.labels or (), member.labels or ()
    return not all(both) or same_names(*both) or pairs_by_position(*both)


def _from_members(
    members: Sequence[MatrixLike], name: str, keys: Labels | None, may_lack: bool
) -> Matrices:
    stack = _read_members(members, name, keys)
    if may_lack and (union := _union(stack, name)) is not None:
        first, stack = union, [replace(member, may_lack=(VARIABLES,)) for member in stack]
    else:
        named = [m for m in stack if m.labels is not None and not is_numbering(m.labels)]
        first = min(named, key=lambda member: member.is_plain, default=stack[0])
    lead = replace(first, values=np.zeros_like(first.values))  # The members keep their places.
    try:
        lined_up = aligned(lead, *stack)
    except ValueError as error:
        faulty = [member.name for member in stack if not _has_labels_of(lead, member)]
        raise ValueError(f"{error}{other_faults(faulty)}") from None
    stack = lined_up.arguments[1:]
    shape = stack[0].shape if first.name == name else first.shape
    if odd := [member for member in stack if member.shape != shape]:
        raise ValueError(
            f"{name} mixes sizes: {first.name} has shape {shape}, but {odd[0].name} has shape "
            f"{odd[0].shape}. Keep the variables they share, or label each one's own."
            + other_faults([member.name for member in odd])
        )
    inner_keys = [lined_up.orders[axis].labels for axis in range(2 - len(shape), 0)]
    return Matrices(
        np.stack([member.values for member in stack]),
        name,
        first.labels,
        (keys, *inner_keys),
        max(member.epsilon for member in stack),
        first.is_plain,
        moved=tuple(axis for axis, order in lined_up.orders.items() if order.has_moved),
    )


def _is_matrix(member: object) -> bool:
    if isinstance(member, list | tuple):
        return bool(member) and isinstance(member[0], list | tuple | np.ndarray)
    return getattr(member, "ndim", 0) >= 2 or is_frame(member)


def _is_column(member: Any) -> bool:
    """Whether a dict's value is a column of one matrix, as ``DataFrame.to_dict`` gives them."""
    entries = list(member.values()) if isinstance(member, Mapping) else member
    is_flat = isinstance(entries, list | tuple | pd.Series) or getattr(entries, "ndim", 0) == 1
    return is_flat and all(map(np.isscalar, entries))


def is_stack_of_members(matrix: object) -> bool:
    """Whether this is a list or a dict of matrices, and not of one matrix's rows or columns."""
    if isinstance(matrix, Mapping):
        return not all(map(_is_column, matrix.values()))
    return isinstance(matrix, list | tuple) and any(map(_is_matrix, matrix))


def _padded(rows: Sequence[Any], name: str) -> list[Any]:
    """Rows of a triangle typed without its blanks, filled out with NaN."""
    lengths = [len(row) if hasattr(row, "__len__") else -1 for row in rows]
    if len(set(lengths)) == 1:
        return list(rows)
    p = len(rows)
    if lengths == list(range(1, p + 1)):
        return [[*row, *[None] * (p - len(row))] for row in rows]
    if lengths == list(range(p, 0, -1)):
        return [[*[None] * (p - len(row)), *row] for row in rows]
    raise ValueError(f"{name} must be square, but its rows have lengths {lengths}. {READ_IT}")


def read_matrices(matrix: Any, name: str, may_lack: bool = False) -> Matrices:
    """Read arrays, nested lists, data frames (stacked ones too), DataArrays, or lists of them.

    With `may_lack`, each member of a list or a dict may have variables of its own.
    """
    refuse_tensor(matrix, name)
    if isinstance(matrix, pd.DataFrame):
        return _from_frame(matrix, name)
    if isinstance(matrix, xr.DataArray):
        return _from_data_array(matrix, name)
    if not isinstance(matrix, np.ndarray) and (frame := as_pandas(matrix)) is not None:
        return _from_other_frame(frame, name)
    if is_stack_of_members(matrix):
        keys = tuple(matrix) if isinstance(matrix, Mapping) else None
        return _from_members(list(matrix.values()) if keys else matrix, name, keys, may_lack)
    if isinstance(matrix, Mapping) and matrix:
        return _from_frame(pd.DataFrame(dict(matrix)), name)
    if isinstance(matrix, list | tuple) and matrix:
        if all(isinstance(row, pd.Series) for row in matrix):
            return _from_frame(pd.DataFrame(matrix), name)
        matrix = _padded(matrix, name)
    values, epsilon = _numbers([] if isinstance(matrix, Mapping) else matrix, name)
    return _square(Matrices(values, name, epsilon=epsilon))
