"""Distances and geodesics."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.geometry.kernels.chart import correlation
from pymc_qacorr.geometry.kernels.distance import (
    AUTOMATIC,
    DENSITY_TOLERANCE,
    FULL_TOLERANCE,
    squared_distance,
)
from pymc_qacorr.geometry.kernels.exponential import exponential
from pymc_qacorr.geometry.tangent import (
    coordinates_to_entries,
    entries_to_coordinates,
    log_coordinates,
)
from pymc_qacorr.inputs.matrices import broadcast_batches, correlations, paired, tangents
from pymc_qacorr.inputs.numbers import finite, whole_number


class Alignment(NamedTuple):
    """The result of `align`."""

    distance: Array
    #: The diagonal of the D for which D b D is closest to `a`, in the order of `a`'s variables.
    scaling: Array
    #: Stationarity residual: the length that a further rescaling could still remove.
    residual: Array
    #: Multistart gap: how much farther the next-best minimum is; zero if all starts agree.
    gap: Array
    n_starts: Array


def squared_distances(factor: Array, center: Array) -> Array:
    """ρ² between factors, exactly as the densities compute it."""
    return squared_distance(factor, center, DENSITY_TOLERANCE, AUTOMATIC)[0]


def distance(a: MatrixLike, b: MatrixLike) -> Array:
    """The quotient-affine distance: the least ``|log(a^-½ D b D a^-½)|`` over positive diagonal D.

    `a` and `b` are ``(..., p, p)`` and broadcast. Labelled matrices are aligned by name.
    """
    first, second = paired(correlations(a, "a"), correlations(b, "b"))
    return np.sqrt(squared_distances(second.factor, first.factor))


def align(a: MatrixLike, b: MatrixLike, *, n_starts: int | None = None) -> Alignment:
    """The distance with its best scaling and the diagnostics of the paper's Algorithm 1.

    By default the solver restarts only where several minima are plausible; `n_starts` fixes the
    number of its deterministic starts.
    """
    first, second = paired(correlations(a, "a"), correlations(b, "b"))
    starts = AUTOMATIC if n_starts is None else whole_number(n_starts, "n_starts")
    value, _, _, delta, report = squared_distance(
        second.factor, first.factor, FULL_TOLERANCE, starts
    )
    residual, gap, count = np.moveaxis(report, -1, 0)
    return Alignment(np.sqrt(value), np.exp(delta), residual, gap, count.astype(int))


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
    start, end = paired(correlations(a, "a"), correlations(b, "b"))
    times = finite(t, "t")
    broadcast_batches({"a": start.batch_shape, "b": end.batch_shape, "t": times.shape})
    coordinates = times[..., None] * log_coordinates(start.factor, end.factor)
    return start.with_labels(_end_points(start.factor, coordinates, "t"))
