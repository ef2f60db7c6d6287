"""A covariance's Cholesky factor with a QA Gaussian correlation and free scales."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.op import Op

from pymc_qacorr.compat.decoded import decoded_value
from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.models import name_batch, record_constant
from pymc_qacorr.compat.private import (
    PrintedByName,
    default_transform_dispatch,
    logp_dispatch,
    resize_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.distributions.arguments import SymbolicVector
from pymc_qacorr.distributions.checked_law import (
    Checked,
    center_argument,
    checked_for_dist,
    checked_law,
    number_arguments,
)
from pymc_qacorr.distributions.declaration import Declaration, as_dims
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.logp import factor_or_nan, log_density
from pymc_qacorr.distributions.pairwise import log_pairwise
from pymc_qacorr.distributions.qa import LAW_KEYWORDS, QACorrCholesky, law_from
from pymc_qacorr.distributions.scales import checked_scale_dist, positive_part, warn_unless_drawable
from pymc_qacorr.inputs.numbers import flag
from pymc_qacorr.ops.geometry import Correlation
from pymc_qacorr.ops.random import PairwiseRV
from pymc_qacorr.records.trace_format import write_format
from pymc_qacorr.transforms.correlation_chart import Decoded, static_size
from pymc_qacorr.transforms.covariance_transform import (
    CovarianceTransform,
    log_packing_jacobian,
    pack,
    split_scales,
    unpack,
)

_KEYWORDS = (*LAW_KEYWORDS, "sd_dist", "compute_corr", *IN_DIST)


class PackedCovarianceRV(PrintedByName, SymbolicRandomVariable):
    """diag(scales) factor, packed.

    Its inputs are the two distributions that it joins, and the positive part of the second, which
    is what it draws from.
    """

    name = "QACholeskyCov"
    extended_signature = "(p,p),(p),(p)->(n)"

    @classmethod
    def rv_op(
        cls, factor: Tensor, sd_dist: Tensor, *, size: Sequence[int | Tensor] | None = None
    ) -> Tensor:
        p = static_size(factor)
        if size is not None:
            factor = change_dist_size(factor, size)
        elif sd_dist.ndim > factor.ndim - 1:
            batch = pt.broadcast_shape(factor[..., 0], sd_dist)[:-1]
            factor = change_dist_size(factor, batch)
        batch = tuple(factor.shape)[:-2]
        sd_dist = change_dist_size(sd_dist, batch if sd_dist.owner.op.ndim_supp else (*batch, p))
        inputs = [factor, sd_dist, positive_part(sd_dist)]
        inner_factor, _, inner_scales = inner = [variable.type() for variable in inputs]
        # Where no positive part can be drawn, a negative scale must at least flip no correlation.
        packed = pack(pt.abs(inner_scales)[..., None] * inner_factor).astype(factor.dtype)
        packed = pt.specify_shape(packed, (*factor.type.shape[:-2], p * (p + 1) // 2))
        return cls(inputs=inner, outputs=[packed], on_unused_input="ignore")(*inputs)


def unpacked_source(rv: Tensor) -> Tensor:
    """The variable itself, or for a packed covariance its correlation factor."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PackedCovarianceRV) else rv


class _PackedCovariance(pm.Continuous):
    rv_type = PackedCovarianceRV
    rv_op = PackedCovarianceRV.rv_op

    @classmethod
    def dist(cls, factor_dist: Callable[..., Tensor], sd_dist: Tensor, **options: Any) -> Tensor:
        """`factor_dist` makes the ``.dist()`` of the correlation factor, given its `size`."""
        size = (
            shape[:-1]
            if isinstance(shape := options.get("shape"), tuple | list)
            else options.get("size")
        )
        factor = factor_dist(size=size)
        checked_scale_dist(sd_dist, static_size(factor))
        warn_unless_drawable(sd_dist)
        return super().dist([factor, sd_dist], **options)


def _parts(packed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    chol = unpack(packed, static_size(packed.owner.inputs[0]))
    factor, stds = split_scales(chol)
    return chol, Correlation.batched(factor).astype(packed.dtype), stds


def scales_argument(sd_dist: Tensor) -> SymbolicVector | None:
    return (
        SymbolicVector(sd_dist, "sd_dist")
        if getattr(sd_dist, "owner", None) and sd_dist.ndim
        else None
    )


def matrix_dims(dims: Dims | None) -> tuple[str, ...] | None:
    """A single name serves the rows, and the columns get a copy."""
    names = as_dims(dims)
    return (*names, f"{names[0]}_column") if names and len(names) == 1 else names


def declare_covariance(
    name: str,
    declaration: Declaration,
    factor_dist: Callable[..., Tensor],
    sd_dist: Tensor,
    compute_corr: bool = True,
    store_in_trace: bool = True,
    **options: Any,
) -> Any:
    """Add the packed factor to the model, and return what ``pm.LKJCholeskyCov`` would."""
    compute_corr = flag(compute_corr, "compute_corr")
    is_stored = flag(store_in_trace, "store_in_trace") and compute_corr
    lengths = declaration.model.dim_lengths
    batch_dims = declaration.dims[:-2] if declaration.dims else ()
    if batch_dims and set(batch_dims) <= set(lengths) and not {"size", "shape"} & set(options):
        options["size"] = tuple(lengths[dim] for dim in batch_dims)
    packed = _PackedCovariance(name, factor_dist, sd_dist, **options)
    write_format(declaration.model)
    dims = declaration.register_dims(name, packed.ndim - 1)
    name_batch(declaration.model, packed, dims[:-2] if dims and declaration.dims else ())
    if not is_stored:  # This tells a summary what the packed numbers are, and their labels.
        positions = np.arange(static_size(packed.owner.inputs[0]), dtype="int32")
        record_constant(declaration.model, f"{name}_variables", positions, dims and dims[-2:-1])
    if not compute_corr:
        return packed
    chol, corr, stds = _parts(packed)
    if is_stored:
        for axis, dim in enumerate(dims[:-2] if dims else ()):
            if dim not in lengths:
                declaration.model.add_coord(dim, length=packed.shape[axis])
        corr = pm.Deterministic(f"{name}_corr", corr, dims=dims)
        stds = pm.Deterministic(f"{name}_stds", stds, dims=dims and dims[:-1])
    return chol, corr, stds


def _factor_dist(checked: Checked, options: dict[str, Any]) -> Callable[..., Tensor]:
    """The law's keywords are taken out of `options`."""
    own = {key: options.pop(key) for key in LAW_KEYWORDS if key in options}
    parameters: tuple[Any, Any] = checked, None  # `checked` holds sigma too.
    return partial(QACorrCholesky.dist, *parameters, **own)


class QACholeskyCov:
    """A covariance matrix with a QA Gaussian correlation, in place of ``pm.LKJCholeskyCov``.

    The trace holds the packed factor under `name`, and ``{name}_corr`` and ``{name}_stds``.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    center : array_like, DataFrame or tensor
        A correlation matrix, not a covariance matrix, or a stack.
    sigma : float, array_like or tensor
        The spread. Each correlation's Fisher z has an sd of about ``sigma / √2``, and a center that
        is worth n observations has ``sigma = sqrt(2/n)``.
    sd_dist : TensorVariable
        The prior of the standard deviations, made with ``.dist()``.
    dims : str or tuple of str, optional
        Those of ``{name}_corr``. A single name serves the rows, and the columns get a copy.
    compute_corr : bool, default True
        If false, return only the packed factor.
    store_in_trace : bool, default True
        If false, do not store the correlations and standard deviations.
    **options
        `parametrization`, `normalizer_nodes` and PyMC's keywords, as for `QACorrGaussian`. Either
        of `nu` and `strength_sd` selects `QACorrStudentT`'s law.

    Returns
    -------
    chol : TensorVariable
        The lower Cholesky factor of the covariance matrix.
    corr : TensorVariable
        The correlation matrix.
    stds : TensorVariable
        The standard deviations.

    See Also
    --------
    AdaptiveCholeskyCov : If you have no center.

    Examples
    --------
    >>> center, sd_dist = [[1, 0.3], [0.3, 1]], pm.Exponential.dist(1)
    >>> with pm.Model():
    ...     chol, corr, stds = qa.QACholeskyCov("cov", center, 0.4, sd_dist)
    ...     effects = pm.Normal("z", shape=(18, 2)) @ chol.T
    >>> pm.draw(effects, random_seed=1).shape
    (18, 2)
    """

    def __new__(
        cls,
        name: str,
        center: Parameter,
        sigma: Parameter,
        sd_dist: Tensor,
        *,
        dims: Dims | None = None,
        compute_corr: bool = True,
        store_in_trace: bool = True,
        **options: Any,
    ) -> Any:
        check_keywords(cls.__name__, options, (*_KEYWORDS, "store_in_trace", *IN_MODEL))
        dims, law = matrix_dims(dims), law_from(center, sigma, options)
        arguments = center_argument(center), *number_arguments(law), scales_argument(sd_dist)
        declaration = Declaration(dims, *arguments)
        checked = checked_law(law, declaration.aligned)
        declaration.check_batches(checked.batches)
        parameters = _factor_dist(checked, options), sd_dist, compute_corr, store_in_trace
        return declare_covariance(name, declaration, *parameters, **options)

    @classmethod
    def dist(
        cls,
        center: Parameter,
        sigma: Parameter,
        sd_dist: Tensor,
        *,
        compute_corr: bool = True,
        **options: Any,
    ) -> Any:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, _KEYWORDS)
        checked = checked_for_dist(law_from(center, sigma, options), scales_argument(sd_dist))
        packed = _PackedCovariance.dist(_factor_dist(checked, options), sd_dist, **options)
        return _parts(packed) if flag(compute_corr, "compute_corr") else packed


@resize_dispatch.register(PackedCovarianceRV)
def _resize(
    op: PackedCovarianceRV, dist: Tensor, new_size: Sequence[int | Tensor], expand: bool = False
) -> Tensor:
    size = (*new_size, *tuple(dist.shape)[:-1]) if expand else tuple(new_size)
    return op.rv_op(*dist.owner.inputs[:2], size=size)


@logp_dispatch.register(PackedCovarianceRV)
def _logp(
    _op: Op,
    values: Sequence[Tensor],
    factor_dist: Tensor,
    sd_dist: Tensor,
    *_drawn: Tensor,
    **_: object,
) -> Tensor:
    [value] = values
    point = decoded_value(value, factor_dist, sd_dist)
    if point is None:
        factor, scales = split_scales(unpack(value, static_size(factor_dist)))
        point = Decoded(factor_or_nan(factor), log_scales=pt.log(scales))
    scale_density = pm.logp(sd_dist, pt.exp(point.log_scales).astype(sd_dist.dtype))
    if sd_dist.owner.op.ndim_supp == 0:
        scale_density = scale_density.sum(axis=-1)
    op, inputs = factor_dist.owner.op, factor_dist.owner.inputs
    if isinstance(op, PairwiseRV):
        density = log_pairwise(op, point, inputs)
    else:
        density = log_density(point, op.law(inputs), True, op.normalizer_nodes)
    density += pt.switch(pt.isnan(scale_density), -np.inf, scale_density)
    # Outermost, so that it can cancel the transform's.
    return (density - log_packing_jacobian(point.factor, point.log_scales)).astype(
        factor_dist.dtype
    )


@support_point_dispatch.register(PackedCovarianceRV)
def _support_point(
    _op: Op, _rv: Tensor, factor_dist: Tensor, sd_dist: Tensor, *_drawn: Tensor
) -> Tensor:
    scales = support_point(sd_dist)
    lower = pt.switch(scales > 0, scales, 1.0)[..., None] * support_point(factor_dist)
    return pack(pt.specify_shape(lower, factor_dist.type.shape))


@default_transform_dispatch.register(PackedCovarianceRV)
def _default_transform(_op: Op, rv: Tensor) -> CovarianceTransform:
    factor_dist = rv.owner.inputs[0]
    inner = default_transform_dispatch(factor_dist.owner.op, factor_dist)
    return CovarianceTransform(inner, static_size(factor_dist))
