"""The arguments of `MvNormalRows`, checked, and in one order of the variables and the groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.compat.models import current_model
from pymc_qacorr.distributions.arguments import (
    Symbolic,
    SymbolicVector,
    Vector,
    is_cholesky_variable,
    is_symbolic,
    matrices,
    tensor_of,
    vectors,
    with_length,
)
from pymc_qacorr.distributions.declaration import Coords
from pymc_qacorr.distributions.tracing import coordinate
from pymc_qacorr.inputs.alignment import VARIABLES, Aligned, Argument, aligned
from pymc_qacorr.inputs.frames import as_numbers, as_pandas, as_series, index_digest
from pymc_qacorr.inputs.labels import Labels, check_unique, is_numbering, missing_from
from pymc_qacorr.inputs.levels import group_positions
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.inputs.reading import Matrices, read_matrices
from pymc_qacorr.ops.base import is_fixed


class RowLaw(NamedTuple):
    """The parameters of `RowsRV`, which ``.dist()`` takes in place of mu."""

    means: Any
    which: Any
    covariates: Any
    slopes: Any
    covariances: Any
    group: Any


class RowArguments(NamedTuple):
    law: RowLaw
    observed: Tensor | None
    labels: Labels | None
    #: The digest of the observed frame's index.
    digest: float | None


@dataclass(frozen=True, eq=False)
class _ByVariable(Vector):
    """Rows, whose own order has nothing to do with that of the groups."""

    @property
    def axes(self) -> list[int]:
        return [VARIABLES]


class _SymbolicByVariable(SymbolicVector):
    @property
    def axes(self) -> list[int]:
        return [VARIABLES]


def _by_variable(argument: Argument) -> Argument:
    if isinstance(argument, Symbolic):
        return _SymbolicByVariable(argument.values, argument.name)
    return _ByVariable(argument.values, argument.name, argument.labels)


def _read_covariances(value: MatrixLike, name: str) -> Matrices:
    read = read_matrices(value, name)
    values = finite(read.values, name)
    if name == "chol":
        if np.triu(values, 1).any():
            raise ValueError("chol must be lower triangular. Pass a whole matrix as cov=.")
        values = values @ values.mT
    sds = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1))) + 1e-300
    unit = values / sds[..., None] / sds[..., None, :]
    if not np.allclose(unit, unit.mT, rtol=0, atol=1e-6):
        raise ValueError("cov must be symmetric. Pass a Cholesky factor as chol=.")
    if np.linalg.eigvalsh(unit).min() <= 0:
        raise ValueError(f"{name} must give a positive definite covariance. Check its entries.")
    return replace(read, values=values)


def _covariance_argument(cov: Any, chol: Any) -> Argument:
    if (cov is None) == (chol is None):
        raise TypeError("MvNormalRows needs either cov or chol, and not both.")
    if is_cholesky_variable(cov):
        raise ValueError("cov must be a whole matrix, but this is a Cholesky factor. Use chol=.")
    name, value = ("cov", cov) if chol is None else ("chol", chol)
    argument = matrices(value, name, _read_covariances)
    if len(argument.batch_shape) > 1:
        raise ValueError(
            f"{name} must be one matrix or a stack of them, but has shape {argument.shape}. "
            "Give each group one matrix, and each row its group in group=."
        )
    return argument


def _read_observed(observed: Any) -> tuple[Argument, float | None]:
    """The observed rows, and the digest of their index."""
    if is_symbolic(observed):
        return _SymbolicByVariable(observed, "observed"), None
    is_table = isinstance(observed, xr.DataArray) and observed.ndim == 2
    frame = observed.to_pandas() if is_table else as_pandas(observed)
    if frame is None:
        if np.ndim(observed) != 2:
            raise ValueError(
                f"observed must have a row for each observation and a column for each variable, "
                f"but has shape {np.shape(observed)}. Stack the groups' rows, and pass group=."
            )
        frame = pd.DataFrame(np.ma.asarray(observed))
    labels = tuple(frame.columns)
    check_unique(labels, "observed")
    values = as_numbers(frame, "observed")
    named = None if is_numbering(labels) else labels
    return _ByVariable(values, "observed", named), index_digest(frame.index)


def _in_rows_order(part: Any, observed: Any, name: str) -> Any:
    """Two pandas objects go together by their index."""
    is_indexed = isinstance(part, pd.Series | pd.DataFrame) and isinstance(observed, pd.DataFrame)
    if not is_indexed or part.index.equals(observed.index):
        return part
    if not (part.index.is_unique and observed.index.isin(part.index).all()):
        raise ValueError(
            f"{name} and observed have different indexes, so their rows cannot be matched. Take "
            f"both from one frame, or pass {name}.to_numpy() if it is in the order of observed."
        )
    return part.loc[observed.index]


def _length(argument: Argument) -> int:
    """That of its first axis, as it now stands."""
    if isinstance(argument, Symbolic):
        return with_length(argument.values, 0, argument.name).type.shape[0]
    return argument.shape[0]


def _read_group(
    group: Parameter | None, observed: Parameter | None, n_rows: int | None
) -> Tensor | pd.Series | None:
    """None, a tensor of positions, or a Series."""
    if group is None or is_symbolic(group):
        return group
    labels = as_series(_in_rows_order(group, observed, "group"), "group")
    if n_rows not in (None, len(labels)):
        raise ValueError(f"group has {len(labels)} labels, but observed has {n_rows} rows.")
    return labels


def _is_for_each_row(mu: Argument, group: Any, n_matrices: int, n_rows: int | None) -> bool:
    """Whether the means are, and not for each group."""
    if len(mu.shape) > 2:
        raise ValueError(f"mu must have at most two axes, but has shape {mu.shape}.")
    if len(mu.shape) < 2 or mu.shape[0] == 1:
        return False
    count = _length(mu)
    if group is None or n_matrices not in (1, count):
        if n_rows not in (None, count):
            raise ValueError(
                f"mu has {count} rows, but there are {n_rows} rows of data and {n_matrices} "
                "matrices. Give one mean for each row, or one for each group, with group=."
            )
        return True
    if count == n_rows:
        own = tuple(group.eval(mode="FAST_COMPILE") if is_symbolic(group) else group)
        keys = aligned(mu).keys or ()
        if not is_numbering(own) and (is_numbering(keys) or missing_from(own, keys)):
            raise ValueError(
                f"mu has {count} rows, which may be one for each group or one for each row of "
                "data. If it is for the groups, label it by dims or an index, and pass those "
                "labels in group. If it is for the rows, give each row its matrix too, as in "
                "cov[positions], and leave out group."
            )
    return False


def _read_mean(mu: Any, p: int) -> Argument:
    is_number = np.isscalar(mu) or getattr(mu, "ndim", None) == 0
    return vectors(mu * np.ones(p) if is_number else mu, "mu")


def _check_sizes(lined_up: Aligned, name: str) -> None:
    p = lined_up[name].shape[-1]
    for other in (x for x in ("mu", "observed") if x in lined_up):
        own = lined_up[other].shape[-1]
        if own not in (None, p) and (other, own) != ("mu", 1):
            raise ValueError(f"{other} has {own} variables, but {name} is {p}×{p}.")


def _variable_coords(dims: Sequence[str] | None) -> Coords | None:
    if dims is None:
        return None
    labels = coordinate(current_model(), dims[-1])
    return Coords(None, "dims", by_axis={VARIABLES: (dims[-1], labels)}) if labels else None


def _places(group: Any, keys: Labels | None, count: int, n_rows: int | None) -> Tensor | Array:
    """Each row's position among `count` groups."""
    if group is None:
        if count > 1 and n_rows not in (None, count):
            raise ValueError(
                f"There are {count} matrices for {n_rows} rows. Say which one each row has, with "
                "group=."
            )
        return np.arange(count) if count > 1 else np.array(0)
    if count == 1:
        return pt.zeros_like(group, "int64") if is_symbolic(group) else np.zeros(len(group), int)
    if not is_symbolic(group):
        return group_positions(group, keys, count)
    if is_fixed(group):
        group_positions(pd.Series(group.eval(mode="FAST_COMPILE")), None, count)
    return group.astype("int64")


def _law(lined_up: Aligned, name: str, group: Any, per_row: bool, n_rows: int | None) -> RowLaw:
    p = lined_up[name].shape[-1]
    covariances = pt.atleast_Nd(tensor_of(lined_up, name), n=3)
    if name == "chol" and isinstance(lined_up[name], Symbolic):
        covariances = covariances @ covariances.mT
    means = pt.atleast_2d(tensor_of(lined_up, "mu"))
    means = pt.specify_shape(means * np.ones(p) if means.type.shape[1] == 1 else means, (None, p))
    n_matrices = _length(lined_up[name]) if lined_up[name].batch_shape else 1
    n_means = _length(lined_up["mu"]) if lined_up["mu"].batch_shape and not per_row else 1
    places = _places(group, lined_up.keys, max(n_matrices, n_means), n_rows)
    which = places if n_means > 1 else np.array(0)
    if per_row:
        count = means.type.shape[0]
        which = pt.arange(means.shape[0]) if count is None else np.arange(count)
    return RowLaw(
        means=means,
        which=which,
        covariates=np.empty(0),
        slopes=np.empty((0, p)),
        covariances=covariances,
        group=places if n_matrices > 1 or n_means == 1 else np.array(0),
    )


def read_row_arguments(
    mu: Parameter,
    cov: Parameter | None,
    chol: Parameter | None,
    group: Parameter | None,
    observed: Parameter | None = None,
    dims: Sequence[str] | None = None,
) -> RowArguments:
    covariance = _covariance_argument(cov, chol)
    p, n_matrices = covariance.shape[-1], _length(covariance) if covariance.batch_shape else 1
    data, digest = (None, None) if observed is None else _read_observed(observed)
    n_rows = None if data is None else _length(data)
    group, mean = _read_group(group, observed, n_rows), _read_mean(mu, p)
    if per_row := _is_for_each_row(mean, group, n_matrices, n_rows):
        mean = _by_variable(_read_mean(_in_rows_order(mu, observed, "mu"), p))
    lined_up = aligned(_variable_coords(dims), covariance, mean, data)
    _check_sizes(lined_up, covariance.name)
    values = None if data is None else lined_up["observed"].values
    if isinstance(values, np.ndarray):  # As a constant, or PyMC would impute the gaps.
        values = pt.as_tensor(values.astype(pytensor.config.floatX))
    labels = None if is_numbering(lined_up.labels or ()) else lined_up.labels
    law = _law(lined_up, covariance.name, group, per_row, n_rows)
    return RowArguments(law, values, labels, digest)
