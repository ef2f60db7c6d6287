"""Priors that need no center: they learn a simple structure, and how far the matrix is from it.

The constants were chosen on the tuning data of `benchmarks/adaptive.py`.
"""

import math
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.support_points import LogNormalFromAbove
from pymc_qacorr.distributions import structures
from pymc_qacorr.distributions.arguments import numbers, tensor_of
from pymc_qacorr.distributions.covariance import QACholeskyCov, matrix_dims
from pymc_qacorr.distributions.declaration import Declaration, length_of
from pymc_qacorr.distributions.keywords import check_keywords
from pymc_qacorr.distributions.logp import PARAMETRIZATIONS
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.scales import checked_scale_dist, is_dist, is_positive
from pymc_qacorr.inputs.matrices import variable_count
from pymc_qacorr.inputs.numbers import one_of, positive, whole_number
from pymc_qacorr.transforms.covariance_transform import CovarianceTransform
from pymc_qacorr.transforms.noncentered import PartlyCenteredTransform
from pymc_qacorr.transforms.signs import ColumnSignTransform

STRUCTURES = ("exchangeable", "autoregressive", "factors")
_NO_ETA = "It learns how much to shrink, so leave eta out."
_KEYWORDS = ("structure", "rank", "sigma", "dims", "size", "shape", "initval", "parametrization")
#: Those of sigma's Weibull prior, the scale in units of a typical sigma. With few rows, a longer
#: tail lets the matrix become nearly singular, where NUTS diverges.
_SIGMA_SHAPE, _SIGMA_SCALE = 4.0, 1.2
#: The median, in that unit, and the log's sd of a log-normal prior with a long tail.
_LONG_MEDIAN, _LONG_LOG_SD = 1.1, 0.4
#: Above this share of its typical value, sigma stops stretching the sampler's coordinates.
_PIVOT_SHARE = 0.7
#: The prior standard deviations of the first factor's weights, and of what they share.
_WEIGHT_SD, _SHARED_SD = 0.6, 0.5
_MOST_DEFAULT_FACTORS = 4


def typical_sigma(p: int) -> float:
    """It falls like 1/√p, which keeps a draw's condition number alike at every size."""
    return 1 / math.sqrt(p + 4)


def _loadings(name: str, p: int, rank: int, row_dim: str | None) -> Tensor:
    """Those of the covariance I + W W', where the weights W of factor k shrink like 1/k."""
    dims = row_dim and (row_dim, f"{pm.modelcontext(None).name_for(name)}_factor")
    z = pm.Normal(
        f"{name}_factors_z", shape=(p, rank), dims=dims, default_transform=ColumnSignTransform()
    )
    # Stretching the first column along its mean gives it a shared part, without a new parameter.
    stretch = math.sqrt(_WEIGHT_SD**2 + p * _SHARED_SD**2) - _WEIGHT_SD
    is_first, scales = np.arange(rank) == 0, _WEIGHT_SD / np.arange(1, rank + 1)
    weights = scales * z + is_first * stretch * z.mean(axis=0)
    return weights / pt.sqrt(1 + pt.square(weights).sum(axis=-1, keepdims=True))


def _exchangeable(name: str, p: int, dims: tuple[str, ...] | None = None) -> Tensor:
    # The variance of the variables' mean. Its prior avoids both singular ends, and gives r a mean
    # of zero up to three variables. More leave little room for a negative r.
    variance = pm.Beta(f"{name}_mean_variance", 2, 2 if p == 2 else 4, dims=dims)
    r = pm.Deterministic(f"{name}_r", (p * variance - 1) / (p - 1), dims=dims)
    return structures.exchangeable(r, p)


def _structured(name: str, p: int, structure: str, rank: int, row_dim: str | None) -> Tensor:
    if structure == "factors":
        return structures.factor(_loadings(name, p, rank, row_dim))
    if structure == "autoregressive":
        return structures.autoregressive(pm.Uniform(f"{name}_r", -1, 1), p)
    return _exchangeable(name, p)


def _checked_structure(structure: str | None, rank: int | None, p: int) -> tuple[str, int]:
    if structure is None:
        structure = "exchangeable" if rank is None else "factors"
    one_of(structure, "structure", STRUCTURES)
    if rank is None:
        return structure, int(np.clip(p // 3, 1, _MOST_DEFAULT_FACTORS))
    if structure != "factors":
        raise ValueError(
            f"rank is the number of factors, and has no use with structure={structure!r}. Leave "
            'it out, or pass structure="factors".'
        )
    if whole_number(rank, "rank") >= p:
        raise ValueError(
            f"rank={rank} is too many factors for {p} variables. Give at most {p - 1}."
        )
    return structure, int(rank)


def _declared_sigma(name: str, sigma: Parameter, declaration: Declaration) -> Tensor:
    model, batch_dims = declaration.model, (declaration.dims or ())[:-2]
    shape = declaration.aligned["sigma"].batch_shape
    is_named = len(batch_dims) >= len(shape) > 0 and set(batch_dims) <= set(model.dim_lengths)
    dims = batch_dims[-len(shape) :] if is_named and 1 not in shape else None
    if is_dist(sigma):  # A copy, so that one .dist() can serve several matrices.
        return model.register_rv(change_dist_size(sigma, (), expand=True), name, dims=dims)
    value = tensor_of(declaration.aligned, "sigma").astype(pytensor.config.floatX)
    return pm.Deterministic(name, value, dims=dims)


def _learned_law(
    name: str,
    p: int,
    structure: str | None,
    rank: int | None,
    sigma: Parameter | None,
    dims: tuple[str, ...] | None,
) -> dict[str, Any]:
    """Add the center and sigma to the model, and return the arguments of the matrix's law."""
    structure, rank = _checked_structure(structure, rank, p)
    if sigma is None:
        sigma = pm.Weibull.dist(_SIGMA_SHAPE, _SIGMA_SCALE * typical_sigma(p))
    elif is_dist(sigma) and not is_positive(sigma):
        raise ValueError(
            "sigma gives weight to negative values. Use a positive distribution, such as "
            "pm.Gamma.dist(mu=0.3, sigma=0.15)."
        )
    declaration = Declaration(dims, numbers(sigma, "sigma", positive), p=p)
    declaration.check_batches({"sigma": declaration.aligned["sigma"].batch_shape})
    row, column = (declaration.register_dims(name, 0) or (None, None))[-2:]
    matrix = _structured(name, p, structure, rank, row)
    return {
        "nu": np.inf,
        "center": pm.Deterministic(f"{name}_center", matrix, dims=row and (row, column)),
        "sigma": _declared_sigma(f"{name}_sigma", sigma, declaration),
        "dims": dims,
    }


def _coordinates(p: int, cholesky: bool = False) -> PartlyCenteredTransform:
    return PartlyCenteredTransform(_PIVOT_SHARE * typical_sigma(p), cholesky)


def _with_coordinates(options: dict[str, Any], transform: Transform) -> dict[str, Any]:
    if "parametrization" in options:
        one_of(options["parametrization"], "parametrization", PARAMETRIZATIONS)
        return options
    return {"parametrization": "noncentered", "default_transform": transform, **options}


def _size(n: int | None, dims: tuple[str, ...] | None) -> int:
    """The number of variables: `n`, or else the length of the rows' or the columns' dim."""
    if n is None:
        model = pm.modelcontext(None)
        lengths = (length_of(model, dim) for dim in (dims or ())[-2:])
        if (n := next(filter(None, lengths), None)) is None:
            raise TypeError(
                "n is missing. Pass the number of variables, or dims that have coords in the model."
            )
    return variable_count(n, "n")


def default_prior(
    name: str,
    dims: tuple[str, ...],
    transform: Transform | None = None,
    has_long_tail: bool = False,
) -> Tensor:
    """`AdaptiveCorr` in these coordinates, where each matrix has its own center and sigma.

    A population needs the long tail. Under the short one it would rather stay weak than follow
    nearly singular groups, and would call them all stronger than itself.
    """
    p, batch = _size(None, dims), dims[:-2] or None
    center = pm.Deterministic(f"{name}_center", _exchangeable(name, p, batch), dims=dims)
    if has_long_tail:
        log_median = np.log(_LONG_MEDIAN * typical_sigma(p))
        sigma = LogNormalFromAbove(f"{name}_sigma", log_median, _LONG_LOG_SD, dims=batch)
    else:
        scale = _SIGMA_SCALE * typical_sigma(p)
        sigma = pm.Weibull(f"{name}_sigma", _SIGMA_SHAPE, scale, dims=batch)
    options = _with_coordinates({}, transform or _coordinates(p))
    return QACorrStudentT(name, np.inf, center, sigma, dims=dims, **options)


class _Adaptive:
    @classmethod
    def dist(cls, *args: object, **kwargs: object) -> NoReturn:
        """There is none, since the prior is several variables of a model."""
        raise TypeError(
            f"{cls.__name__} has no .dist(), since it adds a center and a sigma to the model. "
            "Declare those yourself, and use qa.QACorrStudentT.dist(np.inf, "
            "qa.math.exchangeable(r, n), sigma)."
        )


class AdaptiveCorr(_Adaptive):
    """A prior for a correlation matrix that needs neither a center nor an eta, in place of LKJ.

    The matrix is a `QACorrStudentT` with normal tails around a simple structure. The data choose
    the structure's parameters, and sigma, which is the distance from it. The trace also holds
    ``{name}_center`` and ``{name}_sigma``.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    n : int, optional
        The number of variables. By default `dims` gives it.
    structure : {"exchangeable", "autoregressive", "factors"}, optional
        The default, ``"exchangeable"``, has one correlation for all pairs. ``"autoregressive"``
        lets it decay with the distance between two variables' positions. ``"factors"`` finds
        clusters and reverse-scored variables, and samples more slowly.
    rank : int, optional
        The number of factors; it implies that structure. The default is n/3, and at most 4.
    sigma : float or TensorVariable, optional
        A value, or a prior made with ``.dist()``. The default is a Weibull with shape 4 and scale
        ``1.2 / sqrt(n + 4)``.
    dims : str or tuple of str, optional
        Those of a batch, if any, and then two different ones for the rows and the columns. A single
        name serves the rows, and the columns get a copy. The matrices of a batch share the center
        and sigma.
    **options
        `size`, `shape`, `initval` and `parametrization`, as for `QACorrGaussian`. The default
        parametrization lies between the two, and nearly always samples best.

    Returns
    -------
    TensorVariable
        The correlation matrix, of shape ``(..., p, p)``.

    See Also
    --------
    AdaptiveCholeskyCov : The same with standard deviations.

    Examples
    --------
    >>> rows = [[0.3, 0.5], [-1.2, -0.8], [0.9, 0.2], [0.1, -0.4]]
    >>> with pm.Model() as model:
    ...     corr = qa.AdaptiveCorr("corr", n=2)
    ...     y = pm.MvNormal("y", mu=0, cov=corr, observed=rows)
    >>> {"corr_center", "corr_sigma"} <= set(model.named_vars)
    True
    """

    def __new__(
        cls,
        name: str,
        n: int | None = None,
        structure: str | None = None,
        rank: int | None = None,
        sigma: Parameter | None = None,
        dims: Dims | None = None,
        **options: Any,
    ) -> Any:
        check_keywords(cls.__name__, options, _KEYWORDS, eta=_NO_ETA)
        dims = matrix_dims(dims)
        p = _size(n, dims)
        options = _with_coordinates(options, _coordinates(p))
        law = _learned_law(name, p, structure, rank, sigma, dims)
        return QACorrStudentT(name, **law, **options)


class AdaptiveCholeskyCov(_Adaptive):
    """A covariance matrix with `AdaptiveCorr`'s correlations, in place of ``pm.LKJCholeskyCov``.

    The trace holds what `QACholeskyCov`'s does, and ``{name}_center`` and ``{name}_sigma``.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    n : int, optional
        The number of variables. By default `dims` gives it.
    sd_dist : TensorVariable
        The prior of the standard deviations, made with ``.dist()``.
    structure, rank, sigma : optional
        As for `AdaptiveCorr`.
    dims : str or tuple of str, optional
        Those of ``{name}_corr``. A single name serves the rows, and the columns get a copy.
    **options
        `size`, `parametrization`, `compute_corr` and `store_in_trace`, as for `QACholeskyCov`.

    Returns
    -------
    chol : TensorVariable
        The lower Cholesky factor of the covariance matrix.
    corr : TensorVariable
        The correlation matrix.
    stds : TensorVariable
        The standard deviations.

    Examples
    --------
    >>> with pm.Model():
    ...     chol, corr, stds = qa.AdaptiveCholeskyCov("cov", n=3, sd_dist=pm.Exponential.dist(1))
    ...     effects = pm.Normal("z", shape=(18, 3)) @ chol.T
    >>> pm.draw(effects, random_seed=1).shape
    (18, 3)
    """

    def __new__(
        cls,
        name: str,
        n: int | None = None,
        sd_dist: Tensor | None = None,
        structure: str | None = None,
        rank: int | None = None,
        sigma: Parameter | None = None,
        dims: Dims | None = None,
        **options: Any,
    ) -> Any:
        known = (*_KEYWORDS, "compute_corr", "store_in_trace")
        check_keywords(cls.__name__, options, known, eta=_NO_ETA)
        dims = matrix_dims(dims)
        p = _size(n, dims)
        sd_dist = checked_scale_dist(sd_dist, p)
        options = _with_coordinates(options, CovarianceTransform(_coordinates(p, cholesky=True), p))
        law = _learned_law(name, p, structure, rank, sigma, dims)
        return QACholeskyCov(name, sd_dist=sd_dist, **law, **options)
