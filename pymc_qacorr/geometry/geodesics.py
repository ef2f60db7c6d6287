"""Geodesics between labelled matrices, and their velocities."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.geometry.tangent import (
    coordinates_to_entries,
    entries_to_coordinates,
    log_coordinates,
)
from pymc_qacorr.inputs.matrices import broadcast_batches, correlations, paired, tangents
from pymc_qacorr.inputs.numbers import read_numbers


def log_map(base: MatrixLike, point: MatrixLike) -> Any:
    """The velocity at `base` of the shortest path to `point`.

    Parameters
    ----------
    base : array_like or DataFrame
        The correlation matrix to start from, or a stack.
    point : array_like or DataFrame
        The correlation matrix that the path reaches after one unit of time, or a stack.

    Returns
    -------
    ndarray, DataFrame or DataArray
        How fast each correlation changes at the start: symmetric, with a zero diagonal.

    See Also
    --------
    exp_map : The inverse.

    Examples
    --------
    >>> qa.log_map(np.eye(2), [[1, 0.6], [0.6, 1]]).round(3)
    array([[0.   , 0.693],
           [0.693, 0.   ]])
    """
    start, end = paired(correlations(base, "base"), correlations(point, "point"))
    coordinates = log_coordinates(start.factor, end.factor)
    return start.with_labels(coordinates_to_entries(start.factor, coordinates))


def _end_points(center: Array, coordinates: Array, name: str) -> Array:
    factor = exponential(center, coordinates)
    if not (np.diagonal(factor, axis1=-1, axis2=-2) > 1e-8).all():
        raise ValueError(
            f"{name} leads to a matrix that is singular in float64. Take a shorter step."
        )
    return correlation(factor)


def exp_map(base: MatrixLike, tangent: MatrixLike) -> Any:
    """The matrix reached from `base` with velocity `tangent`.

    Parameters
    ----------
    base : array_like or DataFrame
        The correlation matrix to start from, or a stack.
    tangent : array_like or DataFrame
        How fast each correlation changes at the start: symmetric, with a zero diagonal.

    Returns
    -------
    ndarray, DataFrame or DataArray
        A valid correlation matrix, however long the step.

    See Also
    --------
    log_map : The inverse.

    Examples
    --------
    >>> qa.exp_map(np.eye(2), [[0, 2], [2, 0]]).round(3)
    array([[1.   , 0.964],
           [0.964, 1.   ]])
    """
    start, velocity = paired(correlations(base, "base"), tangents(tangent, "tangent"))
    coordinates = entries_to_coordinates(start.factor, velocity.values)
    return start.with_labels(_end_points(start.factor, coordinates, "tangent"))


def geodesic(a: MatrixLike, b: MatrixLike, t: ArrayLike) -> Any:
    """The points on the shortest path, from `a` at ``t=0`` to `b` at ``t=1``.

    Parameters
    ----------
    a, b : array_like or DataFrame
        Correlation matrices of shape ``(..., p, p)``, which broadcast. Labelled ones are aligned by
        name.
    t : float or array_like
        The share of the way. It broadcasts with the batch shapes of `a` and `b`, and may lie
        outside [0, 1].

    Returns
    -------
    ndarray, DataFrame or DataArray
        A correlation matrix for each `t`.

    Examples
    --------
    >>> a, b = np.eye(2), [[1, 0.6], [0.6, 1]]
    >>> qa.geodesic(a, b, [0.5, 1, 2])[:, 0, 1].round(3)
    array([0.333, 0.6  , 0.882])
    """
    given = replace(read_numbers(t, "t"), may_differ=True)
    start, end, ordered = paired(correlations(a, "a"), correlations(b, "b"), given)
    times = ordered.values
    broadcast_batches({"a": start.batch_shape, "b": end.batch_shape, "t": times.shape})
    coordinates = times[..., None] * log_coordinates(start.factor, end.factor)
    return start.with_labels(_end_points(start.factor, coordinates, "t"))
