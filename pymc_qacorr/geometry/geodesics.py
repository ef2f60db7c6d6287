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
    """The velocity at `base` of the shortest path to `point`: symmetric, with a zero diagonal."""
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
    """The matrix reached from `base` with velocity `tangent`; the inverse of `log_map`."""
    start, velocity = paired(correlations(base, "base"), tangents(tangent, "tangent"))
    coordinates = entries_to_coordinates(start.factor, velocity.values)
    return start.with_labels(_end_points(start.factor, coordinates, "tangent"))


def geodesic(a: MatrixLike, b: MatrixLike, t: ArrayLike) -> Any:
    """Points on the shortest path, from `a` at ``t=0`` to `b` at ``t=1``.

    `t` broadcasts with the batch shapes of `a` and `b`, and may lie outside [0, 1].
    """
    given = replace(read_numbers(t, "t"), may_differ=True)
    start, end, ordered = paired(correlations(a, "a"), correlations(b, "b"), given)
    times = ordered.values
    broadcast_batches({"a": start.batch_shape, "b": end.batch_shape, "t": times.shape})
    coordinates = times[..., None] * log_coordinates(start.factor, end.factor)
    return start.with_labels(_end_points(start.factor, coordinates, "t"))
