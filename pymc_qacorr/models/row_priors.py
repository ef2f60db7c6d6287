"""Declare the matrices of a `correlation_model`, in coordinates that suit its rows."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.models import change_transform, record_constant
from pymc_qacorr.compat.support_points import LogNormalFromAbove
from pymc_qacorr.distributions.adaptive import default_prior
from pymc_qacorr.distributions.arguments import SymbolicMatrices
from pymc_qacorr.distributions.group_priors import GROUP_NU, PAIRWISE, described, spread_priors
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.starts import start_near
from pymc_qacorr.inputs.alignment import VARIABLES, Argument, aligned
from pymc_qacorr.inputs.labels import Labels, is_numbering, positions_in, same_names
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.models.row_guides import Guides, Measured, coordinates_for
from pymc_qacorr.ops.random import MatrixRV, StudentRV, StudiesRV
from pymc_qacorr.records.named_entries import Source
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform

#: A ``.dist()``, or a function that declares the matrix as ``prior(name, dims=...)``.
MatrixPrior: TypeAlias = Tensor | Callable[..., Tensor]

MATRIX_DIMS = ("row", "column")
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


def _from_function(name: str, prior: Callable[..., Tensor], dims: tuple[str, ...]) -> Tensor:
    matrix = prior(name, dims=dims)
    if not _is_matrix_law(matrix) or matrix.name != name:
        raise TypeError(
            "prior must declare a correlation matrix when it is called as prior(name, dims=...), "
            "as functools.partial(qa.AdaptiveCorr, structure='autoregressive') does."
        )
    return matrix


def _declared(
    name: str, prior: MatrixPrior | None, dims: tuple[str, ...], measured: Measured
) -> tuple[Tensor, dict[str, Source]]:
    """Under the user's prior or the default, with what the trace can say of that prior."""
    model = pm.modelcontext(None)
    if isinstance(prior, Variable):
        copy = change_dist_size(prior, measured.estimates.shape[:-2], expand=True)
        matrix = model.register_rv(copy, name, dims=dims)
    else:
        matrix = _from_function(name, prior or default_prior, dims)
    if (transform := coordinates_for(matrix, measured)) is not None:
        change_transform(model, matrix, transform)
    if prior is None:
        return matrix, {"law": PAIRWISE}
    numbers, center = described(matrix)
    if center is not None:
        record_constant(model, "rows_prior_center", center, MATRIX_DIMS)
    return matrix, numbers


def declare_matrices(
    prior: MatrixPrior | None, guides: Guides, group_dims: tuple[str, ...]
) -> tuple[Tensor, dict[str, Source]]:
    """``corr``, and a record of the prior."""
    dims, estimates = (*group_dims, *MATRIX_DIMS), guides.top.estimates
    if guides.groups is None:
        return _declared("corr", prior, dims[-estimates.ndim :], guides.top)
    population, record = _declared("population", prior, MATRIX_DIMS, guides.top)
    start_near(pm.modelcontext(None), population, estimates)
    priors = spread_priors(len(estimates))
    spreads = {
        "sigma": LogNormalFromAbove("sigma", *priors["sigma"]),
        "strength_sd": pm.LogNormal("strength_sd", *priors["strength_sd"]),
    }
    transform = NormalCoordinatesTransform(
        guides.groups, StudentRV.parameter_names, origin=np.linalg.cholesky(estimates)
    )
    options: dict[str, Any] = {"parametrization": "noncentered", "default_transform": transform}
    return QACorrStudentT("corr", GROUP_NU, population, **spreads, dims=dims, **options), record
