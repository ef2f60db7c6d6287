"""The QA Gaussian as a matrix and as a Cholesky factor."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable

from pymc_qacorr.arrays import ROUNDING_TOLERANCE
from pymc_qacorr.compat import (
    default_transform_dispatch,
    dist_with_op,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.distributions.declaration import (
    Layout,
    declare,
    is_symbolic,
    labels_for_dist,
    sized_center,
)
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.shapes import Batch, check_sizing
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers
from pymc_qacorr.inputs.labels import Labels, in_key_order
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, broadcast_batches, correlations
from pymc_qacorr.inputs.numbers import check_sigma_limit, one_of, positive, whole_number
from pymc_qacorr.laws.parameters import checked_sigma
from pymc_qacorr.ops.base import Tensor, core_op, widened
from pymc_qacorr.ops.geometry import CorrelationFactor, LogVolume, squared_distance
from pymc_qacorr.ops.normalizer import log_normalizer
from pymc_qacorr.ops.random import QARV, QACholeskyRV, QACorrRV
from pymc_qacorr.transforms.base import Decoded, decoded_value, static_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform
from pymc_qacorr.transforms.normal import NormalCoordinatesTransform

_TRANSFORMS = {"chart": NormalizedCholeskyTransform, "noncentered": NormalCoordinatesTransform}
LAW_KEYWORDS = ("center", "sigma", "parametrization", "normalizer_nodes")


def aligned_center(layout: Layout, center: Any) -> Any:
    if not is_symbolic(center):
        return layout.numeric(center, "center")
    if not isinstance(center, list | tuple):
        layout.symbolic(center, "center")
        if getattr(core_op(center), "name", None) in (QACholeskyRV.name, "lkjcorr"):
            raise ValueError(
                "center must be a correlation matrix, but this variable is a Cholesky factor. Use "
                "qa.QACorrGaussian or qa.LKJCorrMatrix for the center."
            )
    layout.p = sized_center(center).type.shape[-1]
    return center


class Checked(NamedTuple):
    """Parameters that need no further check, which ``.dist()`` takes in place of the center."""

    center: Tensor
    sigma: Tensor
    labels: Labels | None


def checked_in(layout: Layout, center: Any, sigma: Any) -> Checked:
    """The parameters in the order of the settled layout. Data is checked as it now stands."""
    sigma = in_key_order(sigma, layout.keys, "sigma", layout.key_source)
    checked = current = _parameters(center, sigma)
    if any(isinstance(x, SharedVariable) for x in (center, sigma)):
        current = _parameters(*(getattr(x, "get_value", lambda x=x: x)() for x in (center, sigma)))
    layout.check_parameters(batches_of(current.center, current.sigma))
    return checked._replace(labels=labels_for_dist(center, None))


def _parameters(center: Any, sigma: Any) -> Checked:
    labels = None
    if is_symbolic(center):
        center = sized_center(center)
        if not is_symbolic(sigma):
            sigma = positive(sigma, "sigma")
            check_sigma_limit(sigma, np.eye(center.type.shape[-1] or 2))
    else:
        centers = correlations(center, "center", LARGEST_DISTRIBUTION)
        center, labels = pt.as_tensor(centers.values), centers.labels
        sigma = sigma if is_symbolic(sigma) else checked_sigma(sigma, centers)
    sigma = pt.as_tensor(sigma)
    batches = batches_of(center, sigma)
    broadcast_batches({name: tuple(n or 1 for n in batch) for name, batch in batches.items()})
    return Checked(center, sigma, labels)


def batches_of(center: Tensor, sigma: Tensor) -> dict[str, Batch]:
    return {"center": center.type.shape[:-2], "sigma": sigma.type.shape}


class _QADistribution(pm.Continuous):
    def __new__(
        cls, name: str, center: Any, sigma: Any, *, dims: Any = None, **options: Any
    ) -> Tensor:
        check_keywords(cls.__name__, options, LAW_KEYWORDS + IN_MODEL + IN_DIST)
        layout = Layout(dims)
        center = aligned_center(layout, center)
        options = layout.values(options, cls.rv_type.is_factor)
        layout.lend_labels(center)
        return declare(cls, name, (checked_in(layout, center, sigma), None), layout, options)

    @classmethod
    def dist(
        cls,
        center: Any,
        sigma: Any,
        *,
        parametrization: str = "chart",
        normalizer_nodes: int | None = None,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, LAW_KEYWORDS + IN_DIST)
        one_of(parametrization, "parametrization", _TRANSFORMS)
        if normalizer_nodes is not None:
            normalizer_nodes = whole_number(normalizer_nodes, "normalizer_nodes", 8)
        if not isinstance(checked := center, Checked):
            checked = _parameters(center, sigma)
            checked = checked._replace(labels=labels_for_dist(center, checked.labels))
        center, sigma, labels = checked
        check_sizing(options, center.type.shape[-1], batches_of(center, sigma))
        op = cls.rv_type(parametrization, normalizer_nodes, labels)
        return dist_with_op(op, [center, sigma], **options)


class QACorrGaussian(_QADistribution):
    r"""The Riemannian Gaussian on correlation matrices under the quotient-affine metric.

    .. math:: p(C) \propto \exp(-\rho(C, \text{center})^2 / 2\sigma^2)

    ``logp`` is normalized, on the entries below the diagonal.

    ========  ==================================================
    Support   p × p positive definite matrices with unit diagonal
    ========  ==================================================

    Parameters
    ----------
    center
        A correlation matrix, or a stack. It may be data or a random variable. Labelled input is
        aligned by name with the coords of `dims` and with `observed`.
    sigma
        The spread. A center that is worth n observations has ``sigma = sqrt(2/n)``.
    parametrization
        ``"chart"``, or ``"noncentered"``, which samples far better when correlations are strong or
        a learned sigma is small. The posterior is the same.
    normalizer_nodes
        Integration nodes for log Z when `center` or `sigma` is learned; more are more accurate.

    Examples
    --------
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center=[[1, 0.6], [0.6, 1]], sigma=0.3)
    ...     pm.MvNormal("y", mu=0, cov=corr, observed=standardized)
    """

    rv_type = QACorrRV


class QACorrCholesky(_QADistribution):
    """The lower Cholesky factor of a `QACorrGaussian` matrix, in place of PyMC 6's ``LKJCorr``.

    The arguments are those of `QACorrGaussian`; `center` is still a correlation matrix. ``logp``
    is on the factor's entries below the diagonal.
    """

    rv_type = QACholeskyRV


def factor_or_nan(value: Tensor) -> Tensor:
    """A value that should be a correlation matrix's factor; NaN, so no density, if it is not."""
    p = static_size(value)
    faults = pt.abs(pt.square(value).sum(axis=-1) - 1) + pt.abs(value * (1 - np.tri(p))).sum(
        axis=-1
    )
    valid = (faults <= ROUNDING_TOLERANCE) & (pt.diagonal(value, axis1=-2, axis2=-1) > 0)
    return pt.switch(valid.all(axis=-1)[..., None, None], value, np.nan)


def log_density(op: QARV, point: Decoded, center: Tensor, sigma: Tensor) -> Tensor:
    p, sigma = static_size(center, point.factor), widened(sigma)
    center = CorrelationFactor.batched(pt.specify_shape(center, (*center.type.shape[:-2], p, p)))
    squares = point.squared_distance
    if squares is None:
        squares = squared_distance(point.factor, center)
    volume = LogVolume.batched(point.factor, -(factor_powers if op.is_factor else matrix_powers)(p))
    log_z = log_normalizer(center, sigma, op.normalizer_nodes)
    return check_parameters(
        volume[0] - squares / (2 * sigma**2) - log_z,
        ~pt.isnan(log_z + center[..., 0, 0]) & (sigma > 0),
        msg="sigma > 0 and not too large, and center is a positive definite correlation matrix",
    )


@logp_dispatch.register(QARV)
def _logp(
    op: QARV, values: Any, _rng: Any, _size: Any, center: Tensor, sigma: Tensor, **_: Any
) -> Tensor:
    [value] = values
    point = decoded_value(value, center, sigma)
    if point is None:
        p = static_size(center, value)
        value = pt.specify_shape(value, (*value.type.shape[:-2], p, p))
        point = Decoded(
            factor_or_nan(value) if op.is_factor else CorrelationFactor.batched(value), None
        )
    return log_density(op, point, center, sigma).astype(op.dtype)


@support_point_dispatch.register(QARV)
def _support_point(
    op: QARV, rv: Tensor, _rng: Any, _size: Any, center: Tensor, _sigma: Any
) -> Tensor:
    return pt.full_like(rv, CorrelationFactor.batched(center) if op.is_factor else center)


@default_transform_dispatch.register(QARV)
def transform_for(op: QARV, _rv: Tensor) -> Any:
    return _TRANSFORMS[op.parametrization](cholesky=op.is_factor)
