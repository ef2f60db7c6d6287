"""LKJ as a full matrix on the same chart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

from pymc_qacorr.compat.decoded import decoded_value
from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.private import (
    default_transform_dispatch,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.compat.support_points import default_start
from pymc_qacorr.distributions.arguments import numbers, tensor_of
from pymc_qacorr.distributions.declaration import Declaration, value_arguments
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.shapes import check_sizing
from pymc_qacorr.inputs.alignment import aligned
from pymc_qacorr.inputs.matrices import variable_count
from pymc_qacorr.inputs.numbers import positive
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import CorrelationFactor
from pymc_qacorr.ops.random import LKJMatrixRV
from pymc_qacorr.transforms.correlation_chart import static_size, with_size
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform


class LKJCorrMatrix(pm.Continuous):
    r"""The LKJ distribution of a full correlation matrix, the same on PyMC 5 and 6.

    $$p(C) \propto \det(C)^{\eta - 1}$$

    It swaps with `QACorrGaussian` in one line. ``logp`` is normalized, on the entries below the
    diagonal.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    n : int
        The number of variables.
    eta : float, array_like or tensor
        One is uniform over correlation matrices; larger values shrink toward the identity.
    dims : tuple of str, optional
        Those of a batch, if any, and then two different ones for the rows and the columns.
    **options
        PyMC's `size`, `shape`, `initval` and `observed`.

    Returns
    -------
    TensorVariable
        The correlation matrix, of shape ``(..., p, p)``.

    References
    ----------
    Lewandowski, Kurowicka and Joe (2009), *Generating random correlation matrices based on vines
    and extended onion method*, Journal of Multivariate Analysis 100.

    Examples
    --------
    With two variables and eta 1, the correlation is uniform between -1 and 1:

    >>> flat = qa.LKJCorrMatrix.dist(n=2, eta=1)
    >>> print(pm.logp(flat, [[1, 0.3], [0.3, 1]]).exp().eval().round(3))
    0.5
    """

    rv_op = LKJMatrixRV()

    def __new__(
        cls, name: str, n: int, eta: Parameter, *, dims: Dims | None = None, **options: Any
    ) -> Any:
        check_keywords(cls.__name__, options, ("n", "eta", *IN_MODEL, *IN_DIST))
        arguments = *value_arguments(options), numbers(eta, "eta", positive)
        declaration = Declaration(dims, *arguments, p=variable_count(n, "n"))
        eta, options = tensor_of(declaration.aligned, "eta"), declaration.with_values(options)
        return declaration.register(cls, name, (n, eta), {"eta": eta.type.shape}, options)

    @classmethod
    def dist(cls, n: int, eta: Parameter, **options: Any) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, ("n", "eta", *IN_DIST))
        n, eta = variable_count(n, "n"), tensor_of(aligned(numbers(eta, "eta", positive)), "eta")
        check_sizing(options, n, {"eta": eta.type.shape})
        return super().dist([pt.as_tensor(np.int64(n)), eta], **options)


def log_lkj(factor: Tensor, eta: Tensor) -> Tensor:
    p, eta = static_size(factor), widened(eta)
    log_det = 2 * pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
    k, shape = np.arange(1, p), eta[..., None] + (p - 1) / 2
    log_z = (k / 2 * np.log(np.pi) + pt.gammaln(shape - k / 2) - pt.gammaln(shape)).sum(axis=-1)
    density = pt.switch(pt.isnan(log_det), -np.inf, (eta - 1) * log_det - log_z)
    return check_parameters(density, eta > 0, msg="eta > 0")


@logp_dispatch.register(LKJMatrixRV)
def _logp(
    op: LKJMatrixRV,
    values: Sequence[Tensor],
    _rng: Variable,
    _size: Variable,
    n: Tensor,
    eta: Tensor,
    **_: object,
) -> Tensor:
    [value], p = values, int(pt.get_underlying_scalar_constant_value(n))
    point = decoded_value(value)
    factor = CorrelationFactor.batched(with_size(value, p)) if point is None else point.factor
    return log_lkj(with_size(factor, p), eta).astype(op.dtype)


@support_point_dispatch.register(LKJMatrixRV)
def _support_point(_op: Op, rv: Tensor, *_inputs: Tensor) -> Tensor:
    return default_start(rv, pt.eye(static_size(rv)))


@default_transform_dispatch.register(LKJMatrixRV)
def _default_transform(_op: Op, _rv: Tensor) -> NormalizedCholeskyTransform:
    return NormalizedCholeskyTransform()
