"""Correlation matrices with a few parameters, to serve as centers.

Parameters that give no valid matrix are an error where their values are known. Otherwise the matrix
is NaN, which has zero density in every distribution.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.distributions.arguments import (
    Symbolic,
    is_symbolic,
    matrices,
    numbers,
    tensor_of,
    vectors,
    with_length,
)
from pymc_qacorr.inputs.alignment import Aligned, Argument, aligned
from pymc_qacorr.inputs.labels import check_unique
from pymc_qacorr.inputs.matrices import (
    LARGEST_GEOMETRY,
    broadcast_batches,
    check_dimension,
    correlations,
    variable_count,
)
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.ops.base import is_fixed, widened
from pymc_qacorr.ops.geometry import CorrelationFactor

#: A communality of one may come out this much larger.
_ROUNDING = 1e-12


def _known(tensor: Tensor) -> Array | None:
    """Its value, unless it is random or a function's input. Data counts as it now stands."""
    return np.asarray(tensor.eval(mode="FAST_COMPILE")) if is_fixed(tensor) else None


def _require(holds: Tensor, values: Tensor, message: str) -> Tensor:
    """`holds`, a condition on each of `values`. If it is known to fail, an error with the first."""
    if (known := _known(holds)) is not None and not known.all():
        faulty = np.broadcast_to(values.eval(mode="FAST_COMPILE"), known.shape)[~known]
        raise ValueError(message.format(faulty[0]))
    return holds


def _matrix(entries: Tensor, is_valid: Tensor, p: int) -> Tensor:
    """The off-diagonal `entries` with a unit diagonal, or NaN."""
    matrix = pt.switch(np.eye(p, dtype=bool), 1.0, entries)
    return pt.switch(is_valid[..., None, None], matrix, np.nan).astype(pytensor.config.floatX)


def _lined_up(*arguments: Argument) -> Aligned:
    lined_up = aligned(*arguments)
    broadcast_batches({x.name: tuple(n or 1 for n in x.batch_shape) for x in lined_up.arguments})
    return lined_up


def exchangeable(r: Parameter, n: int) -> Tensor:
    """The matrix of `n` variables in which every correlation is `r`.

    Parameters
    ----------
    r : tensor, float or array_like
        The correlation, between -1/(n-1) and 1. An array of them gives a stack.
    n : int
        The number of variables.

    Returns
    -------
    TensorVariable
        The correlation matrices, of shape ``(..., p, p)``.

    Examples
    --------
    >>> qa.math.exchangeable(0.3, 3).eval()[0]
    array([1. , 0.3, 0.3])
    """
    p = variable_count(n, "n", LARGEST_GEOMETRY)
    r, least = widened(tensor_of(aligned(numbers(r, "r", finite)), "r")), -1 / (p - 1)
    is_valid = _require(
        (least < r) & (r < 1),
        r,
        f"r must lie strictly between -1/(n-1) = {least:.3g} and 1, but has {{:g}}: {p} variables "
        "cannot all share that correlation. For mixed signs, use qa.math.factor.",
    )
    return _matrix(r[..., None, None], is_valid, p)


def _times(times: Any) -> Argument:
    if not is_symbolic(times):
        if np.ndim(times) == 0 and not isinstance(times, dict):
            times = np.arange(variable_count(times, "times", LARGEST_GEOMETRY))
        kind = pd.api.types.infer_dtype(
            np.ravel(pd.Series(times) if isinstance(times, dict) else times)
        )
        if kind.startswith(("date", "time", "period")):
            raise TypeError(
                "times holds dates or durations, but r is the correlation one unit of time apart, "
                "so the unit matters. Pass numbers, such as (dates - dates[0]).days / 7 for weeks."
            )
    argument = vectors(times, "times")
    check_unique(argument.labels or (), "times")
    return argument


def autoregressive(r: Parameter, times: Parameter) -> Tensor:
    """The matrix with the entries ``r ** |t_i - t_j|``.

    Leading axes of `r` and `times` give a stack.

    Parameters
    ----------
    r : tensor, float or array_like
        The correlation one unit of time apart, between -1 and 1. It can be negative only if the
        times are whole units apart.
    times : int, array_like, Series or tensor
        The number of evenly spaced variables, or their distinct times in any order. The index of a
        Series labels the variables.

    Returns
    -------
    TensorVariable
        The correlation matrices, of shape ``(..., p, p)``.

    Examples
    --------
    >>> qa.math.autoregressive(0.5, times=[0, 1, 3]).eval()[0]
    array([1.   , 0.5  , 0.125])
    """
    lined_up = _lined_up(numbers(r, "r", finite), _times(times))
    r, times = (widened(tensor_of(lined_up, name)) for name in ("r", "times"))
    times = with_length(times, -1, "times")
    check_dimension(p := times.type.shape[-1], "The matrix for these times", LARGEST_GEOMETRY)
    # A lag of one on the diagonal keeps the gradient finite at r = 0.
    lags = pt.abs(times[..., :, None] - times[..., None, :]) + np.eye(p)
    is_distinct = _require(
        lags > 0,
        times[..., None],
        "times has {:g} more than once, which makes two variables the same. Drop one of them.",
    )
    is_inside = _require(pt.abs(r) < 1, r, "r must lie strictly between -1 and 1, but has {:g}.")
    is_real = _require(
        (r >= 0) | pt.eq(lags, pt.round(lags)).all(axis=(-2, -1)),
        r,
        "r has {:g}, but a negative r needs times that are whole units apart. Give the times in a "
        "smaller unit.",
    )
    is_valid = is_distinct.all(axis=(-2, -1)) & is_inside & is_real
    return _matrix(r[..., None, None] ** lags, is_valid, p)


def _loadings(loadings: Parameter) -> Argument:
    """A vector along the factors for each variable, so that the variables count as a batch."""
    given = vectors(loadings, "loadings")
    if not given.batch_shape:  # One factor.
        given = replace(
            given, values=given.values[:, None], labels=None, batch_keys=(given.labels,)
        )
    for labels in (given.labels, *given.batch_keys[-1:]):
        check_unique(labels or (), "loadings")
    return given


def _factor_correlations(corr: Parameter) -> Argument:
    """With an axis in its batch where the loadings have their variables."""
    given = matrices(corr, "corr")
    if isinstance(given, Symbolic) and (known := _known(given.values)) is not None:
        correlations(known, "corr")
    keys = given.batch_keys and (*given.batch_keys, None)
    return replace(given, values=given.values[..., None, :, :], batch_keys=keys)


def factor(loadings: Parameter, corr: Parameter | None = None) -> Tensor:
    """The matrix of a factor model: ``loadings @ corr @ loadings.T``, with a unit diagonal.

    The factors may explain no more than all of a variable's variance. Leading axes give a stack.

    Parameters
    ----------
    loadings : tensor, array_like or DataFrame
        Standardized, with a row for each variable and a column for each factor; a vector is one
        factor. A DataFrame's index labels the variables, and its columns are matched with `corr` by
        name.
    corr : tensor, array_like or DataFrame, optional
        The correlations between the factors. By default they are independent.

    Returns
    -------
    TensorVariable
        The correlation matrices, of shape ``(..., p, p)``.

    Examples
    --------
    >>> qa.math.factor([0.8, 0.5, -0.5]).eval()[0]
    array([ 1. ,  0.4, -0.4])
    """
    others = [] if corr is None else [_factor_correlations(corr)]
    lined_up = _lined_up(_loadings(loadings), *others)
    rows = with_length(widened(tensor_of(lined_up, "loadings")), -2, "loadings")
    check_dimension(p := rows.type.shape[-2], "The matrix for these loadings", LARGEST_GEOMETRY)
    if corr is not None:
        rank, between = with_length(rows, -1, "loadings").type.shape[-1], lined_up["corr"]
        if between.p not in (None, rank):
            raise ValueError(
                f"corr is {between.p}×{between.p}, but loadings has {rank} column(s). Give "
                "loadings a row for each variable and a column for each factor."
            )
        rows = rows @ CorrelationFactor.batched(tensor_of(lined_up, "corr")).squeeze(-3)
    explained = pt.square(rows).sum(axis=-1)
    is_valid = _require(
        explained <= 1 + _ROUNDING,
        explained,
        "loadings explain {:.3g} times a variable's variance, but can explain at most all of it. "
        "Pass standardized loadings, with a row for each variable and a column for each factor.",
    )
    matrix = _matrix(rows @ rows.mT, is_valid.all(axis=-1), p)
    if (known := _known(matrix)) is not None:  # Variables that are wholly explained may coincide.
        correlations(known, "The matrix for these loadings")
    return matrix
