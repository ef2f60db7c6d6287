"""A ready model for pooling reported correlation matrices."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_qacorr import math
from pymc_qacorr.arrays import Array, MatrixLike, NumbersLike, n_pairs
from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.distributions.guided import declare_guided
from pymc_qacorr.distributions.sample_correlations import SampleCorrelations
from pymc_qacorr.distributions.scales import is_dist
from pymc_qacorr.distributions.starts import mean_matrix
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.inputs.reported import attenuation_of
from pymc_qacorr.laws.coordinates.steps import Guide
from pymc_qacorr.laws.studies.whitening import center_guide, whitened_slopes
from pymc_qacorr.models.pool import Pool, read_pool
from pymc_qacorr.models.pool_plan import (
    SCALES_SD_PRIOR,
    SPREAD_PRIORS,
    pool_posterior,
    scales_precision,
    slope_sd,
)
from pymc_qacorr.models.ready_model import ReadyModel
from pymc_qacorr.ops.law_ops import PairScales
from pymc_qacorr.ops.random import DefaultStudiesRV
from pymc_qacorr.records.moderator_design import Moderators, write_moderators
from pymc_qacorr.records.named_entries import MODERATOR, write_order
from pymc_qacorr.records.study_coords import write_coords
from pymc_qacorr.records.study_record import slope_names, write_pooling
from pymc_qacorr.transforms.linear_coordinates import LinearTransform
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

_DIMS = ("study", "row", "column")
#: Whitening takes O(p⁶) for each study, once.
_MOST_WHITENED = 30


class _UnderDefaultPriors(SampleCorrelations):
    rv_type = DefaultStudiesRV


def _adds_no_spread(
    sigma: Parameter | None, strength_sd: Parameter | None, nu: Parameter | None
) -> bool:
    """Whether the user has left each of these alone, or turned it off."""
    pairs = ((sigma, 0), (strength_sd, 0), (nu, np.inf))
    return all(x is None or (np.isscalar(x) and x == off) for x, off in pairs)


def _declared(
    model: pm.Model, name: str, given: Parameter, dims: Dims | None = None, **options: object
) -> Tensor:
    """A prior becomes a variable, and a value becomes data."""
    if not isinstance(given, Variable):
        return pm.Data(name, given, dims=dims)
    if given.owner is None or given.name is not None or not hasattr(given.owner.op, "ndim_supp"):
        raise TypeError(
            f"{name} must be a value, or a prior made with .dist(), such as "
            "pm.HalfNormal.dist(0.3). To use a model's own variables, call qa.SampleCorrelations "
            "in that model."
        )
    return model.register_rv(given.owner.clone().default_output(), name, dims=dims, **options)


def _guide(given: Pool) -> Guide | None:
    if len(given.labels) > _MOST_WHITENED:
        return None
    spreads = (given.spreads[name] for name in ("sigma", "strength_sd"))
    known = tuple(None if isinstance(x, Variable) else float(np.median(x)) for x in spreads)
    return center_guide(given.corrected, given.sizes, mean_matrix(given.corrected), known)


def _has_plain_chart(center: Parameter) -> bool:
    if not isinstance(center, Variable) or center.owner is None:
        return False
    return default_transform_dispatch(center.owner.op, center) == NormalizedCholeskyTransform()


def _add_pairs(model: pm.Model) -> str:
    model.add_coord("pair", slope_names(model.coords["row"]))
    return "pair"


def _slope_prior(slopes: Tensor | None, p: int) -> tuple[Tensor, float | None]:
    """The prior of one slope, and its spread unless it has a transform of its own."""
    if slopes is None:
        return pm.Normal.dist(0, slope_sd(p)), slope_sd(p)
    if not is_dist(slopes) or slopes.ndim or slopes.name is not None:
        raise TypeError(
            "slopes must be the prior of a single slope, made with .dist(), such as "
            f"pm.Normal.dist(0, 0.1), not {slopes!r}."
        )
    if default_transform_dispatch(slopes.owner.op, slopes) is not None:
        return slopes, None
    ends = np.quantile(pm.draw(slopes, 200, random_seed=0, mode="FAST_COMPILE"), [0.16, 0.84])
    return slopes, float(np.ptp(ends)) / 2


def _moderated(
    model: pm.Model,
    center: Tensor,
    moderators: Moderators,
    slopes: Tensor | None,
    guide: Guide | None,
) -> Tensor:
    """Each study's own center."""
    write_moderators(model, moderators)
    write_order(model, "r", MODERATOR, model.coords["moderator"])
    design, dims = moderators.design, ("moderator", _add_pairs(model))
    prior, sd = _slope_prior(slopes, len(model.coords["row"]))
    options = {}
    if guide and sd:
        own = whitened_slopes(design, guide, sd)
        options["default_transform"] = LinearTransform(
            own.right, own.left, own.scales, is_guided=False
        )
    prior = change_dist_size(prior, tuple(model.dim_lengths[dim] for dim in dims))
    steps = model.register_rv(prior, "slopes", dims=dims, **options)
    distinct, index = np.unique(design, axis=0, return_inverse=True)
    return math.exp_map(center, math.tangent(center, distinct @ steps))[index.ravel()]


def _chosen_scales(
    pair_scales: MatrixLike | None, sigma: Parameter | None
) -> tuple[bool, MatrixLike | None]:
    """Whether they are learned, and else their matrix, which is None if all are 1."""
    if pair_scales is None:
        return not (np.isscalar(sigma) and sigma == 0), None
    if np.isscalar(pair_scales) and pair_scales in ("learn", 1):
        return pair_scales == "learn", None
    return False, pair_scales


def _learned_scales(model: pm.Model, studies: Array) -> Tensor | None:
    """Their logs are normal with a learned sd.

    The sampler moves the logs in units of a rough posterior sd: non-centered for few studies, and
    more centered for many.
    """
    if (p := studies.shape[-1]) == 2:
        return None
    sd, d = pm.LogNormal("pair_scales_sd", *SCALES_SD_PRIOR), n_pairs(p)
    unit, transform = (sd**-2 + scales_precision(studies)) ** -0.5, LinearTransform()
    prior = pm.Normal.dist(0, sd, shape=d)
    logs = declare_guided("pair_logs", prior, transform, 0.0, unit, (_add_pairs(model),))
    scales = PairScales()(logs, np.zeros(p)).astype(logs.dtype)
    return pm.Deterministic("pair_scales", scales, dims=("row", "column"))


def _centers(model: pm.Model, given: Pool, slopes: Tensor | None, guide: Guide | None) -> Tensor:
    """The pooled center, and from it the one of each study's reported matrix."""
    options = {}
    if guide is not None and _has_plain_chart(given.center):
        options["default_transform"] = NormalCoordinatesTransform.fixed(guide)
    centers, parts = _declared(model, "center", given.center, _DIMS[1:], **options), []
    if given.moderators is not None:
        centers = _moderated(model, centers, given.moderators, slopes, guide)
        parts.append("slopes")
    if given.reliabilities is not None:
        record_constant(model, "reliabilities", given.reliabilities, _DIMS[:2])
        centers = centers * attenuation_of(given.reliabilities).astype(centers.dtype)
        parts.append("reliabilities")
    write_pooling(model, "r", {name: name for name in ["center", *parts]})
    return centers


def pooling_model(
    matrices: MatrixLike,
    n: NumbersLike | None = None,
    *,
    center: Parameter | None = None,
    sigma: Parameter | None = None,
    strength_sd: Parameter | None = None,
    nu: Parameter | None = None,
    moderators: MatrixLike | None = None,
    pair_scales: MatrixLike | None = None,
    reliabilities: MatrixLike | None = None,
    slopes: Tensor | None = None,
) -> pm.Model:
    """A random-effects model of reported correlation matrices, ready for ``pm.sample``.

    Each of `center`, `sigma`, `strength_sd` and `nu` takes a ``.dist()`` or a fixed value.

    Parameters
    ----------
    matrices : DataArray, array_like, or list or dict of DataFrame
        The result of `read_correlations`, or another stack. NaN is a gap. For one pair of
        variables, a vector of correlations will do.
    n : int, array_like, dict or Series, optional
        The sample sizes, unless `matrices` has them.
    center : TensorVariable, array_like or DataFrame, optional
        The pooled matrix. By default ``QACorrStudentT.dist(10, identity, min(1.5, 6 / p))``, which
        learns how strong the correlations are overall. With many variables LKJ would bias that.
    sigma : TensorVariable or float, optional
        The differences between studies. By default log-normal, with a median of 0.15 and 90%
        between 0.03 and 0.8.
    strength_sd : TensorVariable or float, optional
        The share by which a study's correlations are all larger or smaller. By default log-normal,
        with a median of 0.1 and 90% between 0.03 and 0.4.
    nu : TensorVariable or float, optional
        The smaller, the more outlying studies. By default log-normal, with a median of 15 and 90%
        between 4 and 56.
    moderators : list of str, or DataFrame, optional
        Names of the studies' coordinates, or a data frame by study. Numbers are centered
        and scaled, and text or a ``category`` has an effect for each level. This adds ``slopes``,
        and ``center`` is then the matrix at the moderators' means. See `at` in `summary`.
    pair_scales : "learn", 1, array_like or DataFrame, optional
        Each pair's factor on `sigma`. By default they are learned, so that each pair has its own
        heterogeneity. A matrix fixes them, and 1 gives all pairs the same spread, which is faster.
    reliabilities : DataFrame or dict, optional
        A row for each study and a column for each variable; or for some variables one number, or
        the name of a coordinate. ``center`` is then corrected for measurement error. A variable
        that is left out is taken to have none.
    slopes : TensorVariable, optional
        The prior of each slope, made with ``.dist()``. A slope of s moves a Fisher z by about
        ``s / √2`` for one standard deviation of a moderator. By default normal, with an sd of
        ``min(0.3, 3 / p)``.

    Returns
    -------
    Model
        Its variables are those four, ``pair_scales``, and the observed `SampleCorrelations` ``r``.

    See Also
    --------
    summary : The pooled values.
    plot_studies : A forest plot.

    Examples
    --------
    >>> sheet = '''
    ... study,n,stress_sleep,stress_mood,sleep_mood
    ... Alder,120,-.31,-.42,.45
    ... Birch,85,-.22,,.38
    ... Cedar,240,-.35,-.47,.51
    ... '''
    >>> model = qa.pooling_model(qa.read_correlations(sheet))
    >>> sorted(variable.name for variable in model.free_RVs)
    ['center', 'nu', 'pair_logs', 'pair_scales_sd', 'sigma', 'strength_sd']
    """
    chosen = {"sigma": sigma, "strength_sd": strength_sd, "nu": nu}
    spreads = {
        name: pm.LogNormal.dist(*SPREAD_PRIORS[name]) if x is None else x
        for name, x in chosen.items()
    }
    learns_scales, fixed_scales = _chosen_scales(pair_scales, sigma)
    with ReadyModel(model=None) as model:  # Inside it, so that no outer model lends its labels.
        given = read_pool(matrices, n, center, spreads, fixed_scales, moderators, reliabilities)
        if slopes is not None and given.moderators is None:
            raise ValueError("slopes is the prior of the moderators' effects. Pass moderators too.")
        model.add_coords({"study": given.keys, "row": given.labels, "column": given.labels})
        declared: dict[str, Any] = {
            name: _declared(model, name, x) for name, x in given.spreads.items()
        }
        centers = _centers(model, given, slopes, guide := _guide(given))
        if learns_scales:
            declared["pair_scales"] = _learned_scales(model, given.studies)
        elif (scales := given.pair_scales) is not None:
            declared["pair_scales"] = pm.Data("pair_scales", scales, dims=_DIMS[-scales.ndim :])
        law = _UnderDefaultPriors if _adds_no_spread(sigma, strength_sd, nu) else SampleCorrelations
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # Given above.
            r = law("r", centers, given.sizes, **declared, observed=given.studies, dims=_DIMS)
        write_coords(model, r, given.coords)
    has_defaults = center is None and slopes is None and fixed_scales is None
    if guide and has_defaults and all(x is None or np.isscalar(x) for x in chosen.values()):
        model.posterior = pool_posterior(model, given, guide)
    return model
