"""Structured matrices, and the geometry for correlations that move, on PyTensor tensors.

The functions broadcast like their NumPy namesakes, and are differentiable in every argument. A
tensor that is no correlation matrix, or a step beyond float64, gives NaN or infinity.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.distributions.arguments import (
    Symbolic,
    SymbolicMatrices,
    SymbolicPairs,
    matrices,
    numbers,
    pair_vectors,
    tensor_of,
    with_labels,
)
from pymc_qacorr.distributions.structures import autoregressive, exchangeable, factor
from pymc_qacorr.exceptions import warn
from pymc_qacorr.geometry.exponential import NO_JACOBIAN
from pymc_qacorr.inputs.alignment import VARIABLES, Aligned, Argument, aligned
from pymc_qacorr.inputs.matrices import correlations, tangents
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.ops import geometry
from pymc_qacorr.ops.base import widened
from pymc_qacorr.transforms.correlation_chart import with_size
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

__all__ = [
    "autoregressive",
    "distance",
    "exchangeable",
    "exp_map",
    "factor",
    "from_chart",
    "geodesic",
    "log_map",
    "tangent",
    "to_chart",
]

#: Under the root, it keeps the chain rule finite at zero: the distance's gradient is then zero,
#: and its square's second derivative is right. Its root cubed is still a normal float64.
_TINY = 1e-200


def _argument(value: Parameter, name: str) -> Argument:
    if name == "t":
        return numbers(value, name, finite)
    if name in ("x", "z"):
        return pair_vectors(value, name)
    return matrices(value, name, tangents if name == "tangent" else correlations)


def _tensors(**given: Parameter) -> tuple[Any, ...]:
    """How the arguments were aligned, and then each as a tensor."""
    lined_up = aligned(*(replace(_argument(x, name), may_differ=True) for name, x in given.items()))
    squares = [argument for argument in lined_up.arguments if hasattr(argument, "p")]
    sizes = {argument.name: argument.p for argument in squares if argument.p}
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The numbers of variables differ: {sizes}. Pass matrices of the same variables."
        )
    tensors = {name: widened(tensor_of(lined_up, name)) for name in given}
    for argument in squares:
        tensors[argument.name] = with_size(
            tensors[argument.name], max(sizes.values(), default=None)
        )
    return lined_up, *tensors.values()


def _result(value: Tensor, lined_up: Aligned, kind: type[Symbolic] = SymbolicMatrices) -> Tensor:
    result = value.astype(pytensor.config.floatX)
    return with_labels(result, lined_up.labelled(kind(result, "result")))


def _coordinates(center: Tensor, point: Tensor) -> Tensor:
    coordinates, log_jacobian = geometry.log_coordinates(
        center, geometry.CorrelationFactor.batched(point)
    )
    return pt.switch(log_jacobian[..., None] > -np.inf, coordinates, np.nan)


def _end_point(center: Tensor, coordinates: Tensor) -> Tensor:
    no_powers = pt.zeros(center.shape[-1])
    lower, _, in_range, *_ = geometry.NormalPoint.batched(
        center, coordinates, no_powers, NO_JACOBIAN
    )
    lower = pt.switch(in_range[..., None, None] > -np.inf, lower, np.nan)
    return geometry.Correlation.batched(lower)


def distance(a: Parameter, b: Parameter) -> Tensor:
    """The quotient-affine distance. Where it is zero, so is its gradient.

    Parameters
    ----------
    a, b : tensor, array_like or DataFrame
        Correlation matrices of shape ``(..., p, p)``, which broadcast.

    Returns
    -------
    TensorVariable
        One distance for each pair of matrices.

    Examples
    --------
    >>> r = pt.scalar("r")
    >>> length = qa.math.distance(np.eye(2), qa.math.exchangeable(r, 2))
    >>> print(pt.grad(length, r).eval({r: 0.6}).round(2))  # √2 / (1 - r²)
    2.21
    """
    lined_up, a, b = _tensors(a=a, b=b)
    squares = geometry.squared_distance(*map(geometry.CorrelationFactor.batched, (b, a)))
    return _result(pt.sqrt(squares + _TINY), lined_up, Symbolic)


def log_map(base: Parameter, point: Parameter) -> Tensor:
    """The velocity at `base` of the shortest path to `point`.

    Parameters
    ----------
    base : tensor, array_like or DataFrame
        The correlation matrix to start from, or a stack.
    point : tensor, array_like or DataFrame
        The correlation matrix to reach, or a stack.

    Returns
    -------
    TensorVariable
        How fast each correlation changes at the start: symmetric, with a zero diagonal.

    Examples
    --------
    >>> print(qa.math.log_map(np.eye(2), [[1, 0.6], [0.6, 1]]).eval()[0, 1].round(3))
    0.693
    """
    lined_up, base, point = _tensors(base=base, point=point)
    center = geometry.CorrelationFactor.batched(base)
    return _result(geometry.Entries.batched(center, _coordinates(center, point)), lined_up)


def exp_map(base: Parameter, tangent: Parameter) -> Tensor:
    """The matrix reached from `base` with velocity `tangent`.

    Parameters
    ----------
    base : tensor, array_like or DataFrame
        The correlation matrix to start from, or a stack.
    tangent : tensor, array_like or DataFrame
        Symmetric, with a zero diagonal. A tensor's diagonal is ignored, and its two triangles are
        averaged.

    Returns
    -------
    TensorVariable
        The correlation matrices, of shape ``(..., p, p)``.

    See Also
    --------
    tangent : A velocity from a vector of free numbers.

    Examples
    --------
    A correlation matrix for each of three ages:

    >>> decades = np.array([[-1.0], [0.0], [1.0]])
    >>> with pm.Model():
    ...     base, slopes = qa.LKJCorrMatrix("base", 2, 2), pm.Normal("slopes", 0, 0.1, shape=(1, 1))
    ...     corr = qa.math.exp_map(base, qa.math.tangent(base, decades @ slopes))
    >>> pm.draw(corr, random_seed=1).shape
    (3, 2, 2)
    """
    lined_up, base, tangent = _tensors(base=base, tangent=tangent)
    center = geometry.CorrelationFactor.batched(base)
    return _result(_end_point(center, geometry.Coordinates.batched(center, tangent)), lined_up)


def geodesic(a: Parameter, b: Parameter, t: Parameter) -> Tensor:
    """The points on the shortest path, from `a` at ``t=0`` to `b` at ``t=1``.

    Parameters
    ----------
    a, b : tensor, array_like or DataFrame
        Correlation matrices of shape ``(..., p, p)``, which broadcast.
    t : tensor, float or array_like
        The share of the way. It broadcasts with the batch shapes of `a` and `b`, and may lie
        outside [0, 1].

    Returns
    -------
    TensorVariable
        The correlation matrices, of shape ``(..., p, p)``.

    Examples
    --------
    >>> t = pt.scalar("t")
    >>> between = qa.math.geodesic(np.eye(2), [[1, 0.6], [0.6, 1]], t)
    >>> print(between.eval({t: 0.5})[0, 1].round(3))
    0.333
    """
    lined_up, a, b, t = _tensors(a=a, b=b, t=t)
    center = geometry.CorrelationFactor.batched(a)
    return _result(_end_point(center, t[..., None] * _coordinates(center, b)), lined_up)


def tangent(base: Parameter, z: Parameter) -> Tensor:
    """The velocity at `base` with the orthonormal coordinates `z`, whose length is ``|z|``.

    Parameters
    ----------
    base : tensor, array_like or DataFrame
        The correlation matrix to start from, or a stack.
    z : tensor or array_like
        Its last axis has an entry for each pair, in the order (1, 0), (2, 0), (2, 1), ... Near the
        identity each moves only its own correlation, by ``z / √2``; elsewhere the others follow.

    Returns
    -------
    TensorVariable
        A velocity for `exp_map`, of shape ``(..., p, p)``.

    Examples
    --------
    >>> print(qa.math.tangent(np.eye(3), [1, 0, 0]).eval()[1, 0].round(3))
    0.707
    """
    lined_up, base, z = _tensors(base=base, z=z)
    if (p := base.type.shape[-1]) and (z.ndim == 0 or z.type.shape[-1] not in (None, n_pairs(p))):
        raise ValueError(
            f"z must have p(p-1)/2 = {n_pairs(p)} entries on its last axis, one for each pair of "
            f"base's {p} variables, but has shape {z.type.shape}."
        )
    return _result(geometry.Entries.batched(geometry.CorrelationFactor.batched(base), z), lined_up)


def to_chart(corr: Parameter) -> Tensor:
    """The coordinates in the normalized-Cholesky chart.

    Parameters
    ----------
    corr : tensor, array_like or DataFrame
        A correlation matrix, or a stack.

    Returns
    -------
    TensorVariable
        The coordinates, of shape ``(..., p(p-1)/2)``. They remember the labels of `corr`, which
        `from_chart` gives back.

    Examples
    --------
    >>> qa.math.to_chart([[1, 0.6], [0.6, 1]]).eval()
    array([0.75])
    """
    lined_up, corr = _tensors(corr=corr)
    x = NormalizedCholeskyTransform().encode(corr).astype(pytensor.config.floatX)
    pairs = lined_up.labelled(SymbolicPairs(x, "result"))
    return with_labels(x, replace(pairs, labels=lined_up.labels))


def from_chart(x: Parameter) -> Tensor:
    """The correlation matrices at chart coordinates `x`; the inverse of `to_chart`.

    Parameters
    ----------
    x : tensor or array_like
        Any real numbers, of shape ``(..., p(p-1)/2)``.

    Returns
    -------
    TensorVariable
        The correlation matrices, of shape ``(..., p, p)``.

    Examples
    --------
    >>> qa.math.from_chart([0.75]).eval()
    array([[1. , 0.6],
           [0.6, 1. ]])
    """
    lined_up, x = _tensors(x=x)
    if x.ndim == 0:
        raise ValueError("x must have p(p-1)/2 entries on its last axis, but is a scalar.")
    if lined_up.labels is None and isinstance(given := lined_up["x"], Symbolic):
        for claim in given.claims(VARIABLES)[:1]:
            warn(
                f"x is computed from the chart of {claim.listed} in a way that may give another "
                "order, so the matrix has no labels. State them with pm.Deterministic(name, "
                "matrix, dims=...)."
            )
    return _result(NormalizedCholeskyTransform().decode(x).value, lined_up)
