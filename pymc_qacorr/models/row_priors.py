"""Declare the matrices of a `correlation_model`, in coordinates that suit its rows."""

from collections.abc import Callable
from typing import TypeAlias, TypeGuard

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.compat.support_points import LogNormalFromAbove
from pymc_qacorr.distributions.adaptive import default_prior
from pymc_qacorr.distributions.arguments import SymbolicMatrices
from pymc_qacorr.distributions.group_priors import ADAPTIVE, GROUP_NU, described, spread_priors
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.starts import start_near
from pymc_qacorr.inputs.alignment import VARIABLES, Argument, aligned
from pymc_qacorr.inputs.labels import Labels, is_numbering, positions_in, same_names
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate, typical_size
from pymc_qacorr.ops.random import MatrixRV, StudiesRV
from pymc_qacorr.records.named_entries import Source
from pymc_qacorr.transforms.anchored import AnchoredTransform, needs_anchor
from pymc_qacorr.transforms.informed import InformedTransform, outweighs
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform
from pymc_qacorr.transforms.vine import VineTransform, needs_vine
from pymc_qacorr.transforms.whitened import WhitenedTransform

#: A ``.dist()``, or a function that declares the matrix as ``prior(name, dims=...)``.
MatrixPrior: TypeAlias = Tensor | Callable[..., Tensor]

MATRIX_DIMS = ("row", "column")
#: Whitening keeps a root with a row for each pair.
_MOST_WHITENED = 30
#: Guesses at the spread of a prior, which only choose the sampler's coordinates.
_DEFAULT_SIGMA, _USERS_SIGMA = 0.35, 0.2
_EXAMPLE = "qa.QACorrGaussian.dist(center, 0.3) or qa.LKJCorrMatrix.dist(n=p, eta=2)"


def _is_matrix_law(prior: object) -> TypeGuard[Tensor]:
    op = getattr(getattr(prior, "owner", None), "op", None)
    return isinstance(op, MatrixRV) and not isinstance(op, StudiesRV) and not op.is_factor


def order_for(prior: object, variables: Labels) -> Labels:
    """The variables in the order of a labelled `prior`, which cannot be reordered."""
    if prior is None or (callable(prior) and not isinstance(prior, Variable)):
        return variables
    if not _is_matrix_law(prior) or prior.name is not None or prior.ndim != 2:
        raise TypeError(
            f"prior must be the law of one correlation matrix, made with .dist(), such as "
            f"{_EXAMPLE}; or a function such as functools.partial(qa.AdaptiveCorr, "
            "structure='factors')."
        )
    if (p := prior.type.shape[-1]) not in (None, len(variables)):
        raise ValueError(f"prior is for {p} variables, but the model has {list(variables)}.")
    data: Argument = Matrices(np.eye(len(variables)), "the variables", variables)
    with pm.Model(model=None):  # So that no outer model lends its labels.
        order = aligned(SymbolicMatrices(prior, "prior"), data).orders[VARIABLES].labels or ()
    if is_numbering(order) or not same_names(order, variables):
        return variables
    return tuple(variables[i] for i in positions_in(variables, order))


def _coordinates_for(
    prior: Tensor, estimate: Array, sizes: Array
) -> VineTransform | WhitenedTransform | None:
    """Those that suit the rows, or None for the prior's own."""
    p, size = estimate.shape[-1], typical_size(sizes)
    if default_transform_dispatch(prior.owner.op, prior) != NormalizedCholeskyTransform():
        return None
    if needs_vine(sizes, _USERS_SIGMA).any():
        return VineTransform(estimate, sizes, _USERS_SIGMA)
    if estimate.ndim == 2 and p <= _MOST_WHITENED and outweighs(size, _USERS_SIGMA, p):
        return WhitenedTransform(estimate, np.sqrt(2 / size) * np.eye(n_pairs(p)))
    return None


def _informed(
    estimates: Array, sizes: Array, sigma: float, least_sigma: float, is_anchored: bool
) -> AnchoredTransform | InformedTransform:
    """The coordinates for one of our own priors, from a guess at its sigma and a low one."""
    if is_anchored and not needs_vine(sizes, sigma).any():
        return AnchoredTransform(estimates, sizes, least_sigma)
    return InformedTransform(estimates, sizes, sigma)


def _from_dist(
    name: str, prior: Tensor, dims: tuple[str, ...], estimate: Array, sizes: Array
) -> Tensor:
    transform = _coordinates_for(prior, estimate, sizes)
    options = {} if transform is None else {"default_transform": transform}
    copy = change_dist_size(prior, estimate.shape[:-2], expand=True)
    return pm.modelcontext(None).register_rv(copy, name, dims=dims, **options)


def _from_function(name: str, prior: Callable[..., Tensor], dims: tuple[str, ...]) -> Tensor:
    matrix = prior(name, dims=dims)
    if not _is_matrix_law(matrix) or matrix.name != name:
        raise TypeError(
            "prior must declare a correlation matrix when it is called as prior(name, dims=...), "
            "as functools.partial(qa.AdaptiveCorr, structure='factors') does."
        )
    return matrix


def _declared(
    name: str,
    prior: MatrixPrior | None,
    dims: tuple[str, ...],
    estimate: Array,
    sizes: Array,
    is_population: bool = False,
) -> tuple[Tensor, dict[str, Source]]:
    """Under the user's prior or the default, with what the trace can say of that prior."""
    if prior is None:
        is_anchored = is_population or needs_anchor(estimate)
        transform = _informed(estimate, sizes, _DEFAULT_SIGMA, _DEFAULT_SIGMA, is_anchored)
        matrix = default_prior(name, dims, transform, has_long_tail=is_population)
        size = float(np.median(typical_size(sizes)))
        return matrix, {"law": ADAPTIVE, "size": size, "has_long_tail": float(is_population)}
    if isinstance(prior, Variable):
        matrix = _from_dist(name, prior, dims, estimate, sizes)
    else:
        matrix = _from_function(name, prior, dims)
    numbers, center = described(matrix)
    if center is not None:
        record_constant(pm.modelcontext(None), "rows_prior_center", center, MATRIX_DIMS)
    return matrix, numbers


def declare_matrices(
    prior: MatrixPrior | None, pooling: str, rough: RoughEstimate, group_dims: tuple[str, ...]
) -> tuple[Tensor, dict[str, Source]]:
    """``corr``, and a record of the prior."""
    dims = (*group_dims, *MATRIX_DIMS)
    if pooling == "complete":
        return _declared("corr", prior, MATRIX_DIMS, rough.pooled, rough.pair_sizes.sum(axis=0))
    if pooling == "none":
        return _declared("corr", prior, dims, rough.correlations, rough.pair_sizes)
    priors = spread_priors(len(rough.pooled))
    spreads = {
        "sigma": LogNormalFromAbove("sigma", *priors["sigma"]),
        "strength_sd": pm.LogNormal("strength_sd", *priors["strength_sd"]),
    }
    seen = rough.spread()
    sigma = max(seen, float(np.exp(priors["sigma"][0])))
    # Each group measures the population, but never better than its own distance from it allows.
    sizes = rough.pair_sizes / (1 + rough.pair_sizes * sigma**2 / 2)
    mean = np.average(rough.correlations, axis=0, weights=typical_size(sizes) + 1e-9)
    population, record = _declared(
        "population", prior, MATRIX_DIMS, mean, sizes.sum(axis=0), is_population=True
    )
    start_near(pm.modelcontext(None), population, mean)
    is_anchored = needs_anchor(rough.correlations)
    transform = _informed(rough.correlations, rough.pair_sizes, sigma, seen, is_anchored)
    corr = QACorrStudentT(
        "corr",
        GROUP_NU,
        population,
        **spreads,
        dims=dims,
        parametrization="noncentered",
        default_transform=transform,
    )
    return corr, record
