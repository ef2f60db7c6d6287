"""Priors that need no center: they learn one, and how far the matrix is from it."""

from functools import partial
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.distributions.arguments import numbers, tensor_of
from pymc_qacorr.distributions.covariance import (
    QACholeskyCov,
    declare_covariance,
    matrix_dims,
    scales_argument,
)
from pymc_qacorr.distributions.declaration import Declaration, length_of, value_arguments
from pymc_qacorr.distributions.hyperpriors import (
    DEFAULT_RANK,
    SIGMA_SCALE,
    SIGMA_SHAPE,
    Axes,
    above_floor,
    factor_weights,
    hyperprior_of,
    structured_center,
    typical_sigma,
)
from pymc_qacorr.distributions.keywords import check_keywords
from pymc_qacorr.distributions.logp import PARAMETRIZATIONS
from pymc_qacorr.distributions.pairwise import Pairwise
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.scales import checked_scale_dist, is_dist, is_positive
from pymc_qacorr.inputs.alignment import Argument
from pymc_qacorr.inputs.matrices import variable_count
from pymc_qacorr.inputs.numbers import one_of, positive, whole_number
from pymc_qacorr.laws.coordinates.guides import unguided
from pymc_qacorr.ops.law_ops import PairwiseCenter
from pymc_qacorr.ops.random import StudentRV
from pymc_qacorr.transforms.covariance_transform import CovarianceTransform
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform

FACTORS = "factors"
STRUCTURES = (FACTORS, "exchangeable", "autoregressive")
_NO_ETA = "It learns how much to shrink, so leave eta out."
_KEYWORDS = ("structure", "rank", "sigma", "dims", "size", "shape", "initval", "parametrization")
#: Above this share of its typical value, sigma stops stretching the sampler's coordinates.
_PIVOT_SHARE = 0.7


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


def _checked_rank(structure: str, rank: int | None, p: int) -> int:
    if rank is None:
        return min(DEFAULT_RANK, p - 1)
    if structure != FACTORS:
        raise ValueError(
            f"rank is the number of factors, and has no use with structure={structure!r}. Leave "
            "out one of the two."
        )
    if whole_number(rank, "rank") >= p:
        raise ValueError(
            f"rank={rank} is too many factors for {p} variables. Give at most {p - 1}."
        )
    return int(rank)


def _declared_sigma(name: str, sigma: Parameter, declaration: Declaration) -> Tensor:
    model, batch_dims = declaration.model, (declaration.dims or ())[:-2]
    shape = declaration.aligned["sigma"].batch_shape
    is_named = len(batch_dims) >= len(shape) > 0 and set(batch_dims) <= set(model.dim_lengths)
    dims = batch_dims[-len(shape) :] if is_named and 1 not in shape else None
    if is_dist(sigma):  # A copy, so that one .dist() can serve several matrices.
        return model.register_rv(change_dist_size(sigma, (), expand=True), name, dims=dims)
    value = tensor_of(declaration.aligned, "sigma").astype(pytensor.config.floatX)
    return pm.Deterministic(name, value, dims=dims)


def _pairwise_law(
    name: str, p: int, rank: int, sigma: Tensor | None, axes: Axes
) -> dict[str, Tensor]:
    weights, own = factor_weights(name, p, rank, axes), hyperprior_of(p)
    center = PairwiseCenter.batched(weights).astype(weights.dtype)
    pm.Deterministic(f"{name}_center", center, dims=axes.matrix)
    if sigma is None:
        sigma = above_floor(f"{name}_sigma", own.sigma_floor, own.sigma_excess, axes)
    nu = above_floor(f"{name}_nu", own.nu_floor, own.nu_excess, axes)
    return {"nu": nu, "weights": weights, "sigma": sigma}


def _learned_law(
    name: str,
    p: int,
    structure: str | None,
    rank: int | None,
    sigma: Parameter | None,
    dims: tuple[str, ...] | None,
) -> dict[str, Any]:
    """Add the parameters to the model, and return them as the arguments of the matrix's law."""
    structure = FACTORS if structure is None else structure
    one_of(structure, "structure", STRUCTURES)
    rank = _checked_rank(structure, rank, p)
    if sigma is None and structure != FACTORS:
        sigma = pm.Weibull.dist(SIGMA_SHAPE, SIGMA_SCALE * typical_sigma(p))
    elif is_dist(sigma) and not is_positive(sigma):
        raise ValueError(
            "sigma gives weight to negative values. Use a positive distribution, such as "
            "pm.Gamma.dist(mu=0.3, sigma=0.15)."
        )
    spread = None if sigma is None else numbers(sigma, "sigma", positive)
    declaration = Declaration(dims, spread, p=p)
    if spread is not None:
        declaration.check_batches({"sigma": declaration.aligned["sigma"].batch_shape})
    axes = Axes(None, *(declaration.register_dims(name, 0) or ())[-2:])
    own = None if sigma is None else _declared_sigma(f"{name}_sigma", sigma, declaration)
    if structure == FACTORS:
        return _pairwise_law(name, p, rank, own, axes)
    matrix = structured_center(name, p, structure, axes)
    center = pm.Deterministic(f"{name}_center", matrix, dims=axes.matrix)
    return {"nu": np.inf, "center": center, "sigma": own}


def _around_structure(p: int, cholesky: bool = False) -> NormalCoordinatesTransform:
    """A learned sigma makes a funnel of centered coordinates where it is small against the data's
    precision, and of non-centered ones where it is large. A guess at that precision avoids both.
    """
    guide = unguided(p, n=2 / (_PIVOT_SHARE * typical_sigma(p)) ** 2)
    return NormalCoordinatesTransform(guide, StudentRV.parameter_names, cholesky=cholesky)


def _with_coordinates(options: dict[str, Any], transform: Transform) -> dict[str, Any]:
    if "parametrization" in options:
        return options
    return {"parametrization": "noncentered", "default_transform": transform, **options}


def _parametrization(options: dict[str, Any], sigma: Parameter | None) -> str | None:
    """Taken out of `options`. A user's sigma may be so small that only the non-centered mixes."""
    return options.pop("parametrization", None if sigma is None else "noncentered")


def _check_options(owner: str, options: dict[str, Any], *further: str) -> None:
    check_keywords(owner, options, (*_KEYWORDS, *further), eta=_NO_ETA)
    if "parametrization" in options:
        one_of(options["parametrization"], "parametrization", PARAMETRIZATIONS)


def _lined_up(
    law: dict[str, Tensor], dims: tuple[str, ...] | None, *arguments: Argument | None
) -> tuple[Declaration, dict[str, Tensor]]:
    """The declaration, and the law with a batch of sigmas in its order."""
    sigma = numbers(law["sigma"], "sigma", positive)
    declaration = Declaration(dims, *arguments, sigma, p=law["weights"].type.shape[-2])
    return declaration, law | {"sigma": tensor_of(declaration.aligned, "sigma")}


def _declare_pairwise(
    name: str, law: dict[str, Tensor], dims: tuple[str, ...] | None, options: dict[str, Any]
) -> Tensor:
    declaration, law = _lined_up(law, dims, *value_arguments(options))
    parts = {"sigma": law["sigma"].type.shape}
    parameters = law["nu"], law["weights"], law["sigma"]
    return declaration.register(Pairwise, name, parameters, parts, declaration.with_values(options))


def default_prior(name: str, dims: tuple[str, ...]) -> Tensor:
    """`AdaptiveCorr`, but each matrix of a batch learns its own parameters."""
    p, axes = _size(None, dims), Axes(dims[:-2] or None, *dims[-2:])
    law = _pairwise_law(name, p, _checked_rank(FACTORS, None, p), None, axes)
    return _declare_pairwise(name, law, dims, {})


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

    By default the correlations lie around those of a few factors, whose signs are free, and each
    pair has a heavy tail of its own. So weak correlations are shrunk, and a strong one stays
    strong. The data choose the factors, and sigma, which is the typical distance from them. The
    trace also holds ``{name}_center`` and ``{name}_sigma``.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    n : int, optional
        The number of variables. By default `dims` gives it.
    structure : {"factors", "exchangeable", "autoregressive"}, optional
        ``"factors"`` is the default. The other two give a `QACorrStudentT` with normal tails around
        a center: ``"exchangeable"`` has one correlation for all pairs, and ``"autoregressive"``
        lets it decay with the distance between two variables' positions.
    rank : int, optional
        The number of factors. The default is 2, or 1 for two variables.
    sigma : float or TensorVariable, optional
        A value, or a prior made with ``.dist()``. The default prior has a median of about
        ``0.6 / sqrt(n + 4)`` with factors, and of ``1.1 / sqrt(n + 4)`` otherwise.
    dims : str or tuple of str, optional
        Those of a batch, if any, and then two different ones for the rows and the columns. A single
        name serves the rows, and the columns get a copy. The matrices of a batch share the center
        and sigma.
    **options
        `size`, `shape`, `initval` and `parametrization`, as for `QACorrGaussian`. The default
        parametrization is neither of those two, and nearly always samples best.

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
        _check_options(cls.__name__, options)
        dims = matrix_dims(dims)
        p = _size(n, dims)
        law = _learned_law(name, p, structure, rank, sigma, dims)
        if structure in (None, FACTORS):
            options["parametrization"] = _parametrization(options, sigma)
            return _declare_pairwise(name, law, dims, options)
        options = _with_coordinates(options, _around_structure(p))
        return QACorrStudentT(name, **law, dims=dims, **options)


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
        _check_options(cls.__name__, options, "compute_corr", "store_in_trace")
        dims = matrix_dims(dims)
        p = _size(n, dims)
        sd_dist = checked_scale_dist(sd_dist, p)
        law = _learned_law(name, p, structure, rank, sigma, dims)
        if structure in (None, FACTORS):
            form = _parametrization(options, sigma)
            declaration, law = _lined_up(law, dims, scales_argument(sd_dist))
            parameters = law["nu"], law["weights"], law["sigma"]
            factor_dist = partial(Pairwise.dist, *parameters, parametrization=form, is_factor=True)
            return declare_covariance(name, declaration, factor_dist, sd_dist, **options)
        options = _with_coordinates(options, CovarianceTransform(_around_structure(p, True), p))
        return QACholeskyCov(name, sd_dist=sd_dist, **law, dims=dims, **options)
