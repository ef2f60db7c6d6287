"""A law restricted to the matrices with known signs, bounds or entries."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import check_dist_not_registered

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, MatrixLike
from pymc_qacorr.compat.decoded import decoded_value
from pymc_qacorr.compat.graph_types import Dims, Tensor
from pymc_qacorr.compat.private import (
    default_transform_dispatch,
    dist_with_op,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.compat.support_points import default_start
from pymc_qacorr.distributions.arguments import (
    Prior,
    Symbolic,
    SymbolicMatrices,
    rival_order,
    with_labels,
)
from pymc_qacorr.distributions.declaration import Declaration, value_arguments
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.lkj import log_lkj
from pymc_qacorr.distributions.logp import log_density
from pymc_qacorr.distributions.shapes import check_sizing
from pymc_qacorr.inputs.alignment import Aligned, Argument, aligned
from pymc_qacorr.inputs.constraints import constraint_matrix, name_pairs, read_constraints
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.laws.constrained.conflicts import conflicting_pairs
from pymc_qacorr.laws.constrained.log_chart import Constraints
from pymc_qacorr.ops.base import is_fixed
from pymc_qacorr.ops.constrained_ops import ConstrainedRV
from pymc_qacorr.ops.geometry import CorrelationFactor
from pymc_qacorr.ops.random import QARV, LKJMatrixRV, StudentRV
from pymc_qacorr.transforms.constrained_transform import ConstrainedTransform
from pymc_qacorr.transforms.correlation_chart import Decoded, static_size, with_size

_KEYWORDS = ("dist", "lower", "upper", "fixed", *IN_DIST)
_UNKNOWN_CONSTANT = "the restricted density's constant is unknown"
_MOST_NAMED = 12


def _check_fixed(parameters: Iterable[Tensor]) -> None:
    if not all(map(is_fixed, parameters)):
        raise ValueError(
            f"The parameters of dist must be numbers or pm.Data, not random: {_UNKNOWN_CONSTANT} "
            "and depends on them, so their posterior would be wrong. Fix them, or drop the "
            "constraints."
        )


def _checked_op(dist: Tensor) -> QARV | LKJMatrixRV:
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not isinstance(op, QARV | LKJMatrixRV) or op.is_factor:
        raise TypeError(
            "dist must be the .dist() of qa.QACorrGaussian, qa.QACorrStudentT or qa.LKJCorrMatrix."
        )
    check_dist_not_registered(dist)
    _check_fixed(op.dist_params(dist.owner))
    return op


def _feasible(constraints: Constraints, labels: Labels) -> Constraints:
    if len(pairs := conflicting_pairs(constraints)):
        names = name_pairs(pairs, labels)
        raise ValueError(
            "No positive definite matrix meets lower, upper and fixed: the constraints on "
            f"{', '.join(names) if len(names) <= _MOST_NAMED else listing(names)} conflict. "
            "Loosen one of them."
        )
    return constraints


def _prior(dist: Tensor) -> Prior:
    """`dist`, with the parameters of a `ConstrainedRV`."""
    op, p, none = _checked_op(dist), static_size(dist), pt.as_tensor(np.nan, dtype="float64")
    if isinstance(op, LKJMatrixRV):
        center, numbers = pt.as_tensor(np.full((p, p), np.nan)), [dist.owner.inputs[-1], none, none]
    else:
        center, sigma, nu, strength = op.law(dist.owner.inputs)
        numbers = [sigma, none, none] if nu is None else [sigma, nu, strength]
    return Prior(dist, "dist", parameters=[(center, 2), *((x, 0) for x in numbers)])


def _matrices(bounds: Mapping[str, MatrixLike | None]) -> list[Argument | None]:
    return [constraint_matrix(given, name) for name, given in bounds.items()]


def _restricted(
    lined_up: Aligned, bounds: Mapping[str, MatrixLike | None], rival: Labels | None = None
) -> tuple[ConstrainedRV, list[Tensor]]:
    """The Op and its parameters."""
    prior, labels = lined_up["dist"], lined_up.labels
    if labels is not None and len(labels) != prior.p:
        raise ValueError(f"dist has {prior.p} variables, but there are {len(labels)} labels.")
    names = labels or tuple(range(prior.p))
    lower, upper, fixed = (lined_up.get(x, given) for x, given in bounds.items())
    constraints = _feasible(Constraints(*read_constraints(lower, upper, fixed, names)), names)
    op = prior.values.owner.op
    kind = (
        "lkj"
        if isinstance(op, LKJMatrixRV)
        else "student"
        if isinstance(op, StudentRV)
        else "gaussian"
    )
    (center, _), *numbers = prior.parameters
    parameters = [
        with_labels(center, lined_up.labelled(SymbolicMatrices(center, "center")), rival),
        *(with_labels(x, lined_up.labelled(Symbolic(x, "number"))) for x, _ in numbers),
    ]
    return ConstrainedRV(kind, np.array(constraints).tobytes()), parameters


class ConstrainedCorr(pm.Continuous):
    """A prior restricted to the matrices that meet bounds and have fixed entries.

    Its density's constant is unknown, so the parameters of `dist` cannot be random, and the
    variable cannot be observed. With fixed entries, it is `dist` given those entries. At most 1,000
    pairs may be constrained.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    dist : TensorVariable
        The ``.dist()`` of `QACorrGaussian`, `QACorrStudentT` or `LKJCorrMatrix`. Its center need
        not meet the constraints.
    lower, upper : float, array_like or dict, optional
        One number for all pairs, a matrix with NaN for none, or a dict by pair of labels or
        positions.
    fixed : array_like or dict, optional
        Such a matrix or dict. It overrides a bound that is one number.
    dims : tuple of str, optional
        Those of a batch, if any, and then two different ones for the rows and the columns.
    **options
        PyMC's `size`, `shape` and `initval`.

    Returns
    -------
    TensorVariable
        The correlation matrix, of shape ``(..., p, p)``.

    References
    ----------
    Archakov and Hansen (2021), *A new parametrization of correlation matrices*, Econometrica 89.

    Examples
    --------
    >>> with pm.Model():
    ...     corr = qa.ConstrainedCorr("corr", qa.LKJCorrMatrix.dist(3, 2), 0, fixed={(0, 2): 0.25})
    >>> matrix = pm.draw(corr, random_seed=1)
    >>> print(matrix[0, 2], matrix.min() > 0)
    0.25 True
    """

    rv_type = ConstrainedRV

    def __new__(
        cls,
        name: str,
        dist: Tensor,
        lower: MatrixLike | None = None,
        upper: MatrixLike | None = None,
        fixed: MatrixLike | None = None,
        *,
        dims: Dims | None = None,
        **options: Any,
    ) -> Any:
        check_keywords(cls.__name__, options, _KEYWORDS + IN_MODEL)
        if options.get("observed") is not None:
            raise ValueError(
                f"ConstrainedCorr cannot be observed: {_UNKNOWN_CONSTANT}, so it is no likelihood. "
                "Observe the unconstrained distribution instead."
            )
        bounds = {"lower": lower, "upper": upper, "fixed": fixed}
        declaration = Declaration(dims, _prior(dist), *value_arguments(options), *_matrices(bounds))
        restricted = _restricted(declaration.aligned, bounds)
        options = declaration.with_values(options)
        start, constraints = options.get("initval"), restricted[0].constraints
        if isinstance(start, np.ndarray) and not (
            constraints.admits(start, ROUNDING_TOLERANCE).all()
            and np.isfinite(constraints.coordinates(start)).all()
        ):
            raise ValueError("initval must lie strictly within lower and upper, and equal fixed.")
        parts = {"dist": dist.type.shape[:-2]}
        return declaration.register(cls, name, (dist, restricted), parts, options)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        dist: Tensor,
        lower: Any = None,
        upper: MatrixLike | None = None,
        fixed: MatrixLike | None = None,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, _KEYWORDS)
        if not (isinstance(lower, tuple) and isinstance(lower[0], ConstrainedRV)):
            bounds = {"lower": lower, "upper": upper, "fixed": fixed}
            lined_up = aligned(_prior(dist), *_matrices(bounds))
            lower = _restricted(lined_up, bounds, rival_order(lined_up.labels))
        op, parameters = lower
        if options.get("size") is None and options.get("shape") is None and dist.ndim > 2:
            options["size"] = tuple(dist.shape)[:-2]
        check_sizing(options, static_size(dist), {"dist": dist.type.shape[:-2]})
        return dist_with_op(op, parameters, **options)


@logp_dispatch.register(ConstrainedRV)
def _logp(op: ConstrainedRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    [value], law, (lower, upper) = values, op.law(inputs), op.constraints
    _check_fixed(op.named(inputs).values())
    decoded = decoded_value(value)
    matrix = with_size(value, len(lower))
    factor = CorrelationFactor.batched(matrix) if decoded is None else decoded.factor
    if law.center is None:
        density = log_lkj(factor, law.sigma)
    else:
        density = log_density(Decoded(factor), law)
    if decoded is None:
        slack = ROUNDING_TOLERANCE * (lower == upper) + np.eye(len(lower))
        inside = ((matrix >= lower - slack) & (matrix <= upper + slack)).all(axis=(-2, -1))
        density = pt.switch(inside, density, -np.inf)
    return density.astype(op.dtype)


@support_point_dispatch.register(ConstrainedRV)
def _support_point(op: ConstrainedRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    transform, center = ConstrainedTransform(op), op.law(inputs).center
    center = np.eye(len(op.constraints.lower)) if center is None else center
    return default_start(rv, transform.decode(transform.encode_start(center)).value)


@default_transform_dispatch.register(ConstrainedRV)
def _default_transform(op: ConstrainedRV, _rv: Tensor) -> ConstrainedTransform:
    return ConstrainedTransform(op)
