"""A ready model for pooling reported correlation matrices."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_qacorr import math
from pymc_qacorr.arrays import Array, MatrixLike, NumbersLike, pairs_of
from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.distributions.sample_correlations import SampleCorrelations
from pymc_qacorr.distributions.scales import is_dist
from pymc_qacorr.distributions.starts import mean_matrix
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.inputs.reported import attenuation_of
from pymc_qacorr.laws.studies.whitening import posterior_root
from pymc_qacorr.models.pool import Pool, read_pool
from pymc_qacorr.ops.random import DefaultStudiesRV
from pymc_qacorr.records.moderator_design import Moderators, write_moderators
from pymc_qacorr.records.named_entries import MODERATOR, write_order
from pymc_qacorr.records.study_coords import write_coords
from pymc_qacorr.records.study_record import slope_names, write_pooling
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform
from pymc_qacorr.transforms.slopes import WhitenedSlopes
from pymc_qacorr.transforms.whitened import WhitenedTransform

_DIMS = ("study", "row", "column")
#: Whitening takes O(p⁶) for each study, once.
_MOST_WHITENED = 30
#: Studies that give a log scale a precision of 1. This suits pairs whose spread drowns in sampling
#: noise, since those mix worst.
_STUDIES_PER_PRECISION = 30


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


def _rough_posterior(given: Pool) -> tuple[Array, Array] | None:
    """A matrix near the center and a root of its covariance, by which the sampler moves."""
    if len(given.labels) > _MOST_WHITENED:
        return None
    spreads = (given.spreads[name] for name in ("sigma", "strength_sd"))
    known = tuple(None if isinstance(x, Variable) else float(np.median(x)) for x in spreads)
    anchor = mean_matrix(given.corrected)
    return anchor, posterior_root(given.corrected, given.sizes, anchor, known)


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
        return pm.Normal.dist(0, sd := min(0.3, 3 / p)), sd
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
    rough: tuple[Array, Array] | None,
) -> Tensor:
    """Each study's own center."""
    write_moderators(model, moderators)
    write_order(model, "r", MODERATOR, model.coords["moderator"])
    design, dims = moderators.design, ("moderator", _add_pairs(model))
    prior, sd = _slope_prior(slopes, len(model.coords["row"]))
    options = {"default_transform": WhitenedSlopes(design, rough[1], sd)} if rough and sd else {}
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
    """Their logs are normal with a learned sd, and their root mean square is 1.

    So sigma follows the pairs with the most spread, which the studies know best. The sampler moves
    the logs in units of a rough posterior sd: non-centered for few studies, more centered for many.
    """
    if (p := studies.shape[-1]) == 2:
        return None
    n_reporting = float(np.sum(~np.isnan(pairs_of(studies)), axis=0).mean())
    sd = pm.LogNormal("pair_scales_sd", np.log(0.25), 0.6)
    sd_in_units = pt.sqrt(1 + n_reporting / _STUDIES_PER_PRECISION * sd**2)
    z = pm.ZeroSumNormal("pair_scales_z", sd_in_units, dims=_add_pairs(model))
    logs = sd * z / sd_in_units
    logs = logs - pt.log(pt.exp(2 * logs).mean()) / 2
    lower = pt.zeros((p, p), logs.dtype)[np.tril_indices(p, -1)].set(logs)
    return pm.Deterministic("pair_scales", pt.exp(lower + lower.T), dims=("row", "column"))


def _centers(model: pm.Model, given: Pool, slopes: Tensor | None) -> Tensor:
    """The pooled center, and from it the one of each study's reported matrix."""
    rough = _rough_posterior(given)
    options = {}
    if rough is not None and _has_plain_chart(given.center):
        options["default_transform"] = WhitenedTransform(*rough)
    centers, parts = _declared(model, "center", given.center, _DIMS[1:], **options), []
    if given.moderators is not None:
        centers = _moderated(model, centers, given.moderators, slopes, rough)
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
    ['center', 'nu', 'pair_scales_sd', 'pair_scales_z', 'sigma', 'strength_sd']
    """
    # Log-normal, since a half-normal's steep tail makes NUTS diverge now and then by itself.
    spreads = {
        "sigma": pm.LogNormal.dist(np.log(0.15), 1.0) if sigma is None else sigma,
        "strength_sd": pm.LogNormal.dist(np.log(0.1), 0.8) if strength_sd is None else strength_sd,
        "nu": pm.LogNormal.dist(np.log(15), 0.8) if nu is None else nu,
    }
    learns_scales, fixed_scales = _chosen_scales(pair_scales, sigma)
    with pm.Model(model=None) as model:  # Inside it, so that no outer model lends its labels.
        given = read_pool(matrices, n, center, spreads, fixed_scales, moderators, reliabilities)
        if slopes is not None and given.moderators is None:
            raise ValueError("slopes is the prior of the moderators' effects. Pass moderators too.")
        model.add_coords({"study": given.keys, "row": given.labels, "column": given.labels})
        declared: dict[str, Any] = {
            name: _declared(model, name, x) for name, x in given.spreads.items()
        }
        centers = _centers(model, given, slopes)
        if learns_scales:
            declared["pair_scales"] = _learned_scales(model, given.studies)
        elif (scales := given.pair_scales) is not None:
            declared["pair_scales"] = pm.Data("pair_scales", scales, dims=_DIMS[-scales.ndim :])
        law = _UnderDefaultPriors if _adds_no_spread(sigma, strength_sd, nu) else SampleCorrelations
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # Given above.
            r = law("r", centers, given.sizes, **declared, observed=given.studies, dims=_DIMS)
        write_coords(model, r, given.coords)
    return model
