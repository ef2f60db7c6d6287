"""The geometry on PyTensor tensors, for correlations that move with covariates or time.

The functions broadcast like their NumPy namesakes, and are differentiable in every argument. A
tensor that is no correlation matrix, or a step beyond float64, gives NaN or infinity.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.distributions.declaration import declared_labels, is_symbolic, sized_center
from pymc_qacorr.distributions.parameters import without_named_dims
from pymc_qacorr.inputs.labels import Labels, is_numbering, order_of
from pymc_qacorr.inputs.matrices import correlations, tangents
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.ops import geometry
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.transforms.base import with_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform

__all__ = ["distance", "exp_map", "from_chart", "geodesic", "log_map", "tangent", "to_chart"]

#: Under the root, it keeps the chain rule finite at zero: the distance's gradient is then zero,
#: and its square's second derivative is right. Its root cubed is still a normal float64.
_TINY = 1e-200


def _matrices(**arguments: Any) -> tuple[Any, ...]:
    """The arguments' labels, then each as a tensor in that order of variables."""
    model, labels, source = (
        pm.Model.get_context(error_if_none=False, allow_block_model_access=True),
        None,
        "",
    )
    model, tensors = model if hasattr(model, "coords") else None, {}
    # A tensor's order cannot be changed, so tensors come first.
    for name, value in sorted(arguments.items(), key=lambda item: not is_symbolic(item[1])):
        if is_symbolic(value := without_named_dims(value, name, 2, model)):
            tensors[name] = sized_center(value, name)
            own = declared_labels(model, value)[0] if hasattr(value, "tag") else None
            if order_of(own, labels, name, source) is not None:
                raise ValueError(
                    f"{name} and {source} have their variables in different orders. Use the same "
                    "dims for both."
                )
        else:
            read = (tangents if name == "tangent" else correlations)(value, name)
            tensors[name], own = pt.as_tensor(read.ordered_as(labels, source).values), read.labels
        if labels is None and own is not None and not is_numbering(own):
            labels, source = own, name
    sizes = {name: x.type.shape[-1] for name, x in tensors.items() if x.type.shape[-1]}
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The numbers of variables differ: {sizes}. Pass matrices of the same variables."
        )
    p = next(iter(sizes.values()), None)
    return labels, *(with_size(widened(tensors[name]), p) for name in arguments)


def _numbers(value: Any, name: str) -> Tensor:
    return widened(value if is_symbolic(value) else finite(value, name))


def _result(value: Tensor, labels: Labels | None = None) -> Tensor:
    result = value.astype(pytensor.config.floatX)
    if labels is not None:
        result.tag.qacorr_labels = labels
    return result


def _coordinates(center: Tensor, point: Tensor) -> Tensor:
    coordinates, log_jacobian = geometry.log_coordinates(
        center, geometry.CorrelationFactor.batched(point)
    )
    return pt.switch(log_jacobian[..., None] > -np.inf, coordinates, np.nan)


def _end_point(center: Tensor, coordinates: Tensor) -> Tensor:
    no_powers = pt.zeros(center.shape[-1])
    factor, _, in_range, *_ = geometry.NormalPoint.batched(center, coordinates, no_powers, 0.0)
    factor = pt.switch(in_range[..., None, None] > -np.inf, factor, np.nan)
    return geometry.Correlation.batched(factor)


def distance(a: Any, b: Any) -> Tensor:
    """The quotient-affine distance. Where it is zero, so is its gradient."""
    factors = map(geometry.CorrelationFactor.batched, _matrices(a=a, b=b)[:0:-1])
    return _result(pt.sqrt(geometry.squared_distance(*factors) + _TINY))


def log_map(base: Any, point: Any) -> Tensor:
    """The velocity at `base` of the shortest path to `point`: symmetric, with a zero diagonal."""
    labels, base, point = _matrices(base=base, point=point)
    center = geometry.CorrelationFactor.batched(base)
    return _result(geometry.Entries.batched(center, _coordinates(center, point)), labels)


def exp_map(base: Any, tangent: Any) -> Tensor:
    """The matrix reached from `base` with velocity `tangent`, which is symmetric.

    A tensor's diagonal is ignored, and its two triangles are averaged.
    """
    labels, base, tangent = _matrices(base=base, tangent=tangent)
    center = geometry.CorrelationFactor.batched(base)
    return _result(_end_point(center, geometry.Coordinates.batched(center, tangent)), labels)


def geodesic(a: Any, b: Any, t: Any) -> Tensor:
    """Points on the shortest path, from `a` at ``t=0`` to `b` at ``t=1``; `t` broadcasts."""
    labels, a, b = _matrices(a=a, b=b)
    center = geometry.CorrelationFactor.batched(a)
    return _result(
        _end_point(center, _numbers(t, "t")[..., None] * _coordinates(center, b)), labels
    )


def tangent(base: Any, z: Any) -> Tensor:
    """The velocity at `base` with the orthonormal coordinates `z`, whose length is ``|z|``.

    The last axis of `z` has an entry for each pair, in the order (1, 0), (2, 0), (2, 1), ... Near
    the identity each moves only its own correlation, by ``z / √2``; elsewhere the others follow.
    """
    (labels, base), z = _matrices(base=base), _numbers(z, "z")
    if (p := base.type.shape[-1]) and (z.ndim == 0 or z.type.shape[-1] not in (None, n_pairs(p))):
        raise ValueError(
            f"z must have p(p-1)/2 = {n_pairs(p)} entries on its last axis, one for each pair of "
            f"base's {p} variables, but has shape {z.type.shape}."
        )
    return _result(geometry.Entries.batched(geometry.CorrelationFactor.batched(base), z), labels)


def to_chart(corr: Any) -> Tensor:
    """Coordinates in the normalized-Cholesky chart, shape ``(..., p(p-1)/2)``."""
    return _result(NormalizedCholeskyTransform().coordinates(_matrices(corr=corr)[1]))


def from_chart(x: Any) -> Tensor:
    """The correlation matrices at chart coordinates `x`; the inverse of `to_chart`."""
    if (x := _numbers(x, "x")).ndim == 0:
        raise ValueError("x must have p(p-1)/2 entries on its last axis, but is a scalar.")
    return _result(geometry.Correlation.batched(NormalizedCholeskyTransform().decode(x).factor))
