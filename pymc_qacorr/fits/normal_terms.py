"""A model's own multivariate normal likelihoods, with their fitted means and scales."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions.normal_rows import law_of
from pymc_qacorr.distributions.tracing import labels_in
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.replay import at_draws, evenly_spaced
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.ops.base import is_fixed
from pymc_qacorr.ops.row_ops import RowsRV

_MOST_DRAWS, _ENTRIES_REPLAYED = 50, 5_000_000


class NormalTerm(NamedTuple):
    name: str
    labels: Labels
    #: (row, variable): the data with NaN at the gaps, and the posterior means of their parameters.
    values: Array
    means: Array
    sds: Array
    #: Rows with one number share their matrix.
    groups: Array


def is_normal_term(rv: Tensor) -> bool:
    """With a covariance that is learned."""
    op = rv.owner.op
    if isinstance(op, RowsRV):
        return not is_fixed(law_of(op, rv.owner.inputs).covariances)
    return getattr(op, "name", None) == "multivariate_normal" and not is_fixed(rv.owner.inputs[-1])


def _moments(rv: Tensor) -> list[Tensor]:
    """Each row's mean and variances, and a number that tells its matrix from the others."""
    if isinstance(rv.owner.op, RowsRV):
        law = law_of(rv.owner.op, rv.owner.inputs)
        variances = pt.diagonal(law.covariances, axis1=-2, axis2=-1)[law.group]
        return [law.means[law.which] + law.covariates @ law.slopes, variances, law.group]
    mean, cov = rv.owner.inputs[-2:]
    return [mean, pt.diagonal(cov, axis1=-2, axis2=-1), cov[..., -1, 0]]


def normal_term(fit: Fit, model: pm.Model, rv: Tensor) -> NormalTerm:
    [[values]] = at_draws(model, fit.draws, [rv], np.arange(1))
    chosen = evenly_spaced(
        fit.n_draws, int(np.clip(_ENTRIES_REPLAYED // values.size, 2, _MOST_DRAWS))
    )
    drawn = (x.mean(axis=0) for x in at_draws(model, fit.draws, _moments(rv), chosen))
    means, variances, marks = drawn
    p = values.shape[-1]
    means, variances = (np.broadcast_to(x, values.shape).reshape(-1, p) for x in (means, variances))
    groups = np.unique(np.broadcast_to(marks, values.shape[:-1]).ravel(), return_inverse=True)[1]
    labels = labels_in(model, rv, -1, p)
    return NormalTerm(
        str(rv.name), labels, values.reshape(-1, p), means, np.sqrt(variances), groups
    )
