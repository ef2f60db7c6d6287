"""Declare the matrices of a `correlation_model`, in coordinates that suit its rows."""

from collections.abc import Callable
from typing import TypeAlias, TypeGuard

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.compat.support_points import LogNormalFromAbove
from pymc_qacorr.distributions.adaptive import default_prior
from pymc_qacorr.distributions.arguments import SymbolicMatrices
from pymc_qacorr.distributions.group_priors import GROUP_NU, PAIRWISE, described, spread_priors
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.starts import start_near
from pymc_qacorr.inputs.alignment import VARIABLES, Argument, aligned
from pymc_qacorr.inputs.labels import Labels, is_numbering, positions_in, same_names
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate, typical_size
from pymc_qacorr.ops.random import MatrixRV, StudiesRV
from pymc_qacorr.records.named_entries import Source
from pymc_qacorr.transforms.anchored import AnchoredTransform, needs_anchor
from pymc_qacorr.transforms.correlation_chart import CorrelationChart
from pymc_qacorr.transforms.informed import InformedTransform, outweighs
from pymc_qacorr.transforms.logarithmic import InformedLogarithmicTransform
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform
from pymc_qacorr.transforms.vine import VineTransform, needs_vine
from pymc_qacorr.transforms.whitened import WhitenedTransform

#: A ``.dist()``, or a function that declares the matrix as ``prior(name, dims=...)``.
MatrixPrior: TypeAlias = Tensor | Callable[..., Tensor]

MATRIX_DIMS = ("row", "column")
#: Beyond this, the Jacobian of whitened coordinates costs more than they gain.
_MOST_WHITENED = 30
#: Guesses at the spread of a prior, which only choose the sampler's coordinates.
_DEFAULT_SIGMA, _USERS_SIGMA, _LEAST_SIGMA = 0.35, 0.2, 0.03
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
            "structure='autoregressive')."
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
        return WhitenedTransform(estimate, np.sqrt(2 / size))
    return None


def _default_coordinates(
    estimates: Array, sizes: Array, strength_in_units: float
) -> CorrelationChart:
    """Those for the default prior. Its own bend around a nearly singular matrix."""
    if needs_vine(sizes, _DEFAULT_SIGMA).any():
        return VineTransform(estimates, sizes, _DEFAULT_SIGMA)
    if needs_anchor(estimates, sizes):
        return WhitenedTransform(estimates, (_DEFAULT_SIGMA**-2 + typical_size(sizes) / 2) ** -0.5)
    return InformedLogarithmicTransform(estimates, sizes, strength_in_units)


def _group_coordinates(
    rough: RoughEstimate, sigma: float, least_sigma: float
) -> AnchoredTransform | InformedTransform:
    """From a guess at the groups' sigma, and a low one."""
    estimates, sizes = rough.correlations, rough.pair_sizes
    if needs_anchor(estimates, sizes) and not needs_vine(sizes, sigma).any():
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
            "as functools.partial(qa.AdaptiveCorr, structure='autoregressive') does."
        )
    return matrix


def _declared(
    name: str,
    prior: MatrixPrior | None,
    dims: tuple[str, ...],
    estimate: Array,
    sizes: Array,
    strength_in_units: float = 0.0,
) -> tuple[Tensor, dict[str, Source]]:
    """Under the user's prior or the default, with what the trace can say of that prior."""
    if prior is None:
        transform = _default_coordinates(estimate, sizes, strength_in_units)
        return default_prior(name, dims, default_transform=transform), {"law": PAIRWISE}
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
    # Large groups that are alike fix each correlation far better than the strength of them all.
    entry_variance = seen**2 + 2 / max(float(np.median(rough.sizes)), 1.0)
    strength = float(np.exp(priors["strength_sd"][0])) / (_LEAST_SIGMA**2 + entry_variance) ** 0.5
    population, record = _declared(
        "population", prior, MATRIX_DIMS, mean, sizes.sum(axis=0), strength
    )
    start_near(pm.modelcontext(None), population, mean)
    corr = QACorrStudentT(
        "corr",
        GROUP_NU,
        population,
        **spreads,
        dims=dims,
        parametrization="noncentered",
        default_transform=_group_coordinates(rough, sigma, seen),
    )
    return corr, record
