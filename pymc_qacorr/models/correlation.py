"""A ready model for the correlations of a data frame."""

from collections.abc import Hashable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_qacorr.arrays import MatrixLike
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.distributions.normal_rows import MvNormalRows
from pymc_qacorr.distributions.ordinal import declare_cuts, declare_latents
from pymc_qacorr.distributions.row_arguments import RowLaw
from pymc_qacorr.inputs.labels import Names, storable
from pymc_qacorr.inputs.numbers import flag, one_of
from pymc_qacorr.laws.rows.answers import Answers
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate, rough_estimate
from pymc_qacorr.laws.rows.weighted_rows import Rows, compressed
from pymc_qacorr.models.frame import degeneracy
from pymc_qacorr.models.frame.dataset import Dataset, read_dataset
from pymc_qacorr.models.frame.roles import Request
from pymc_qacorr.models.margins import Declared, Layout, declare_margins, margins_for, slopes_for
from pymc_qacorr.models.ready_model import ReadyModel
from pymc_qacorr.models.row_guides import guides_for
from pymc_qacorr.models.row_plan import row_posterior
from pymc_qacorr.models.row_priors import MATRIX_DIMS, MatrixPrior, declare_matrices, order_for
from pymc_qacorr.ops.row_ops import log_total
from pymc_qacorr.records import row_record
from pymc_qacorr.records.row_record import OBSERVATION, ROWS, UNIT, Origin, RowRecord

POOLINGS = ("partial", "none", "complete")
#: A dim cannot have the name of another dim or of a variable.
_DIMS = ("chain", "draw", "sample", "pair", "covariate", "continuous", "cut", OBSERVATION, UNIT)
_VARIABLES = ("corr", "population", "sigma", "strength_sd", "mean", "sd", "slopes", "cuts", ROWS)
_RESERVED = {*_DIMS, *MATRIX_DIMS, *_VARIABLES, "intercept", "continuous_sd"}


class Prepared(NamedTuple):
    dataset: Dataset
    pooling: str
    #: The few rows that stand for the data, with first latents in the ordinal columns.
    few: Rows
    rough: RoughEstimate
    answers: Answers | None


def prepared(dataset: Dataset, pooling: str) -> Prepared:
    n_groups, few = len(dataset.keys), compressed(dataset.rows)
    if (is_constant := degeneracy.constant_cells(dataset, few)).any():
        few = compressed((dataset := dataset.without(is_constant)).rows)
    if dataset.roles.groups is None:
        pooling = "complete"
    elif n_groups == 1 and pooling == "partial":
        raise ValueError(
            f"groups: {dataset.roles.groups!r} has only the value {dataset.keys[0]!r}, so there is "
            "nothing to pool. Leave out groups."
        )
    degeneracy.check_covariates(dataset, few)
    rough = rough_estimate(few, n_groups)
    degeneracy.check_independent(dataset, few, rough, each_group=pooling != "complete")
    degeneracy.warn_of_unseen_pairs(dataset, rough.pair_counts, each_group=pooling == "none")
    if not dataset.roles.ordinal:
        return Prepared(dataset, pooling, few, rough, None)
    answers = Answers.of(dataset.rows, dataset.n_levels, n_groups)
    few = answers.sums(answers.rows.values)
    return Prepared(dataset, pooling, few, rough_estimate(few, n_groups), answers)


def _add_coords(model: pm.Model, dataset: Dataset) -> tuple[str, ...]:
    """Returns the groups' dim, if there is one."""
    model.add_coords(dict.fromkeys(MATRIX_DIMS, storable(dataset.roles.variables)))
    if len(dataset.covariate_means):
        model.add_coord("covariate", list(dataset.covariate_means.index))
        record_constant(model, "covariate_mean", dataset.covariate_means.to_numpy(), ("covariate",))
    if dataset.roles.ordinal:
        pairs = zip(dataset.roles.variables, dataset.levels, strict=True)
        model.add_coord("cut", [f"{x}: {a} | {b}" for x, own in pairs for a, b in pairwise(own)])
    if dataset.roles.groups is None:
        return ()
    dim = str(dataset.roles.groups).replace("/", "_")
    model.add_coord(dim := dim + "_" * (dim in _RESERVED), dataset.keys)
    return (dim,)


def _observe(dataset: Dataset, origin: Origin, margins: Declared, covariances: Tensor) -> None:
    model, rows = pm.modelcontext(None), dataset.rows
    row_record.write_rows(model, origin, rows.groups, rows.covariates)
    if dataset.clusters is not None:
        row_record.write_clusters(model, str(dataset.roles.clusters), dataset.clusters)
    slopes = np.empty((0, len(dataset.levels))) if margins.slopes is None else margins.slopes
    law = RowLaw(margins.means, rows.groups, rows.covariates, slopes, covariances, rows.groups)
    values = np.where(rows.is_seen, rows.values, np.nan).astype(pytensor.config.floatX)
    observed, dims = pt.as_tensor(values), (OBSERVATION, "row")
    model.register_rv(MvNormalRows.dist(law), ROWS, observed=observed, dims=dims)


def _declare_likelihood(
    given: Prepared, corr: Tensor, margins: Declared, cuts: Tensor | None
) -> str:
    """Returns the form in which the model has the data."""
    (means, sds, slopes), few = margins, given.few
    covariances = sds[:, :, None] * corr * sds[:, None]
    model, dataset = pm.modelcontext(None), given.dataset
    if cuts is not None:
        declare_latents(ROWS, cuts, means, slopes, covariances)
        if not (is_ordinal := dataset.n_levels > 0).all():
            continuous = dataset.rows.without(is_ordinal)
            row_record.write_units(model, continuous, np.arange(len(continuous.counts)))
        return row_record.AS_LATENTS
    if dataset.origin is not None:
        _observe(dataset, dataset.origin, margins, covariances)
        return row_record.AS_ROWS
    assert dataset.clusters is not None
    row_record.write_units(model, dataset.rows, dataset.clusters)
    pm.Potential(ROWS, log_total(few, means, slopes, covariances, few.groups))
    return row_record.AS_SUMS


def model_of(given: Prepared, prior: MatrixPrior | None) -> ReadyModel:
    dataset, pooling, few, rough, answers = given
    is_continuous = dataset.n_levels == 0
    guides = guides_for(rough, pooling)
    margins, slopes = margins_for(rough, is_continuous), slopes_for(rough, few, is_continuous)
    with ReadyModel(model=None) as model:  # So that no outer model takes its variables.
        group_dims, n_kept = _add_coords(model, dataset), round(few.counts.sum())
        cuts = None if answers is None else declare_cuts(answers, (*group_dims, "cut"))
        corr, prior_record = declare_matrices(prior, guides, group_dims)
        centers = dataset.covariate_means.to_numpy(float)
        layout = Layout(group_dims, is_continuous, centers, rough.covariate_means)
        declared = declare_margins(margins, slopes, layout, corr)
        record = RowRecord(
            form=_declare_likelihood(given, corr, declared, cuts),
            pooling=pooling,
            group_dim=next(iter(group_dims), None),
            variables=storable(dataset.roles.variables),
            groups=dataset.keys,
            covariates=tuple(dataset.covariate_means.index),
            prior=prior_record,
            n_given=n_kept if dataset.origin is None else dataset.origin.n_given,
            n_kept=n_kept,
            clusters=None if dataset.roles.clusters is None else str(dataset.roles.clusters),
        )
        row_record.write_record(model, record)
    if prior is None:
        rows = few if cuts is None else cuts.owner.op.sums.rows()
        model.posterior = row_posterior(rows, guides, margins, slopes, layout)
    return model


def correlation_model(
    data: MatrixLike,
    variables: Names | None = None,
    *,
    groups: Hashable | None = None,
    pooling: str = "partial",
    ordinal: Names | None = None,
    covariates: Names | None = None,
    clusters: Hashable | None = None,
    keep_extremes: bool = False,
    prior: MatrixPrior | None = None,
) -> pm.Model:
    """A model of the correlations in a data frame, ready for ``pm.sample``.

    The rows are multivariate normal, with means and standard deviations that are learned for each
    group. So the data need no scaling. Missing cells are taken to be missing at random.

    Parameters
    ----------
    data : DataFrame
        A row for each observation, from pandas, polars or Arrow. A lazy polars or Dask frame of
        continuous columns is read in batches, and reduced to sums.
    variables : list of str, optional
        The columns to correlate. By default those that have no other role and are plainly
        measurements. Identifiers and text are left out, and a column in doubt is an error.
    groups : str, optional
        The column that holds each row's group. The correlations are then those within the groups.
    pooling : {"partial", "none", "complete"}, default "partial"
        ``"partial"`` gives each group a matrix around a learned ``population`` matrix. ``"none"``
        gives each an unrelated one, and ``"complete"`` gives all groups the same.
    ordinal : list of str or bool, optional
        The variables that are ordered answers, or True for all. Each is an unseen normal variable,
        cut into levels, whose correlations are called polychoric. Ordered categoricals and booleans
        are ordinal without being named.
    covariates : list of str, optional
        Columns of numbers or categories that shift the means. The correlations are then those that
        remain.
    clusters : str, optional
        The column that says which rows are not independent, such as each pupil's class. The
        intervals of every report then allow for them.
    keep_extremes : bool, default False
        Accept values that look like codes for a missing answer, such as -99, or like totals.
    prior : TensorVariable or callable, optional
        That of the matrix, or with partial pooling of the population: a ``.dist()`` such as
        ``QACorrGaussian.dist(center, 0.3)``, or a function such as `compare_priors` passes. By
        default `AdaptiveCorr`.

    Returns
    -------
    Model
        Its trace holds ``corr``, and ``mean`` and ``sd`` in the data's units. Partial pooling adds
        ``population``, ``sigma`` and ``strength_sd``; covariates add ``slopes``, and ordinal
        columns ``cuts``. Of the frame it holds only the columns that the model uses.

    See Also
    --------
    summary : The table of correlations, differences between groups, and Bayes factors.
    MvNormalRows : The likelihood alone, for a model of your own.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal([170, 70], [8, 12], (30, 2))
    >>> frame = pd.DataFrame(rows, columns=["height", "weight"]).assign(site=list("abc") * 10)
    >>> idata = pm.sample(model=qa.correlation_model(frame, groups="site"), random_seed=1)
    >>> list(qa.summary(idata, "corr").index)
    [('a', 'height, weight'), ('b', 'height, weight'), ('c', 'height, weight')]
    """
    one_of(pooling, "pooling", POOLINGS)
    request = Request(variables, groups, ordinal, covariates, clusters)
    keep_extremes = flag(keep_extremes, "keep_extremes")
    dataset = read_dataset(data, request, keep_extremes, partial(order_for, prior))
    return model_of(prepared(dataset, pooling), prior)
