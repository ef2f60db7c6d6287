"""A ready model for pooling reported correlation matrices."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_qacorr import math
from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.distributions.arguments import Symbolic, numbers
from pymc_qacorr.distributions.checked_law import center_argument
from pymc_qacorr.distributions.declaration import as_coordinate
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.sample_correlations import CHECKS, SampleCorrelations, read_scales
from pymc_qacorr.distributions.starts import mean_matrix
from pymc_qacorr.distributions.study_checks import check_sizes, warn_of_nearly_singular
from pymc_qacorr.distributions.study_coords import coords_of, record_coords
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.inputs.alignment import Argument, aligned
from pymc_qacorr.inputs.constraints import name_pairs
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.inputs.reported import as_stack, read_sizes, read_studies
from pymc_qacorr.laws.studies.whitening import posterior_root
from pymc_qacorr.ops.random import DefaultStudiesRV
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform
from pymc_qacorr.transforms.slopes import WhitenedSlopes
from pymc_qacorr.transforms.whitened import WhitenedTransform
from pymc_qacorr.workflow.draws import pairs_of
from pymc_qacorr.workflow.moderators import (
    Moderators,
    moderator_rows,
    moderator_table,
    read_moderators,
)

#: Whitening takes O(p⁶) for each study, once.
_MOST_WHITENED = 30
#: Studies that give a log scale a precision of 1. This suits pairs whose spread drowns in sampling
#: noise, since those mix worst.
_STUDIES_PER_PRECISION = 30


class _UnderDefaultPriors(SampleCorrelations):
    rv_type = DefaultStudiesRV


def _adds_no_spread(sigma: Any, strength_sd: Any, nu: Any) -> bool:
    """Whether the user has left each of these alone, or turned it off."""
    pairs = ((sigma, 0), (strength_sd, 0), (nu, np.inf))
    return all(x is None or (np.isscalar(x) and x == off) for x, off in pairs)


def _given(argument: Argument) -> Any:
    return argument.given if isinstance(argument, Symbolic) else argument.values


def _declared(model: pm.Model, name: str, given: Any, dims: Any = None, **options: Any) -> Any:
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


def _rough_posterior(studies: Array, sizes: Array, spreads: tuple[Any, Any]) -> Any:
    """A matrix near the center and a root of its covariance, by which the sampler moves."""
    if studies.shape[-1] > _MOST_WHITENED:
        return None
    given = tuple(None if isinstance(x, Variable) else float(np.median(x)) for x in spreads)
    anchor = mean_matrix(studies)
    return anchor, posterior_root(studies, sizes, anchor, given)


def _has_plain_chart(center: Any) -> bool:
    is_learned = isinstance(center, Variable) and center.owner is not None
    chart = default_transform_dispatch(center.owner.op, center) if is_learned else None
    return chart == NormalizedCholeskyTransform()


def _add_pairs(model: pm.Model) -> str:
    """A dimension in the order of `qa.math.tangent`."""
    labels = model.coords["row"]
    pairs = zip(*np.tril_indices(len(labels), -1), strict=True)
    model.add_coord("pair", [f"{labels[j]}, {labels[i]}" for i, j in pairs])
    return "pair"


def _moderated(model: pm.Model, center: Any, moderators: Moderators, rough: Any) -> Any:
    """Each study's own center."""
    moderators.record(model)
    design, sd = moderators.design, min(0.3, 3 / len(model.coords["row"]))
    transform = None if rough is None else WhitenedSlopes(design, rough[1], sd)
    dims = ("moderator", _add_pairs(model))
    slopes = pm.Normal("slopes", 0, sd, dims=dims, default_transform=transform)
    distinct, index = np.unique(design, axis=0, return_inverse=True)
    return math.exp_map(center, math.tangent(center, distinct @ slopes))[index.ravel()]


def _learned_scales(model: pm.Model, studies: Array) -> Any:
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


def _vague_center(p: int) -> Any:
    """Heavy tails leave the overall strength to the data.

    A light-tailed prior on many correlations knows their root mean square almost exactly. It then
    moves the center along the line from the identity, and `strength_sd` grows to make up for it.
    """
    return QACorrStudentT.dist(10, np.eye(p), min(1.5, 6 / p))


def _warn_of_unreported(studies: Matrices, labels: Any) -> None:
    if len(pairs := np.argwhere(np.tril(np.isnan(studies.values).all(axis=0), -1))):
        warnings.warn(
            f"No study reports {listing(name_pairs(pairs, labels))}. There the pooled value comes "
            "from the prior, and from the need for a valid matrix.",
            stacklevel=3,
        )


def pooling_model(
    matrices: MatrixLike,
    n: Any = None,
    *,
    center: Any = None,
    sigma: Any = None,
    strength_sd: Any = None,
    nu: Any = None,
    moderators: Any = None,
    pair_scales: Any = None,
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
        Names of the studies' coordinates, or a data frame indexed by study. Numbers are centered
        and scaled, and text or a ``category`` has an effect for each level. This adds ``slopes``,
        and ``center`` is then the matrix at the moderators' means. See `at` in `summary`.
    pair_scales : "learn", array_like or DataFrame, optional
        ``"learn"`` lets some pairs differ more between studies than others, which sharpens
        predictions. A matrix fixes these factors of `sigma`.

    Returns
    -------
    Model
        Its variables are those four and the observed `SampleCorrelations` ``r``.

    See Also
    --------
    summary : Report the pooled values with ``robust=True``.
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
    ['center', 'nu', 'sigma', 'strength_sd']
    """
    matrices = as_stack(matrices)
    studies = read_studies(matrices, "matrices")
    if len(studies.batch_shape) != 1:
        raise ValueError(
            f"matrices must be a stack of shape (studies, p, p), but has shape "
            f"{studies.values.shape}. Pass a list with a matrix for each study."
        )
    prior = center_argument(_vague_center(studies.p) if center is None else center)
    # Log-normal, since a half-normal's steep tail makes NUTS diverge now and then by itself.
    given = {
        "sigma": pm.LogNormal.dist(np.log(0.15), 1.0) if sigma is None else sigma,
        "strength_sd": pm.LogNormal.dist(np.log(0.1), 0.8) if strength_sd is None else strength_sd,
        "nu": pm.LogNormal.dist(np.log(15), 0.8) if nu is None else nu,
    }
    with pm.Model(model=None) as model:  # Inside it, so that no outer model lends its labels.
        spreads = [numbers(value, name, CHECKS[name]) for name, value in given.items()]
        learns_scales = isinstance(pair_scales, str) and pair_scales == "learn"
        has_scales = pair_scales is not None and not learns_scales
        by_pair = read_scales(pair_scales, "pair_scales") if has_scales else None
        rows = moderator_rows(moderators)
        lined_up = aligned(prior, studies, read_sizes(n, matrices), *spreads, by_pair, rows)
        prior, studies, sizes = lined_up["center"], lined_up["matrices"], lined_up["n"].values
        if prior.shape != (studies.p,) * 2:
            raise ValueError(
                f"center must be one {studies.p}×{studies.p} matrix, like the studies."
            )
        check_sizes(sizes, studies)
        warn_of_nearly_singular(studies, sizes)
        labels = lined_up.labels or tuple(range(studies.p))
        _warn_of_unreported(studies, labels)
        keys = as_coordinate(studies.keys or tuple(range(len(studies.values))))
        model.add_coords({"study": keys, "row": labels, "column": labels})
        coords = coords_of(matrices, studies.keys)
        table = moderator_table(moderators, coords, lined_up)
        given = {name: _given(lined_up[name]) for name in given}
        declared = {name: _declared(model, name, value) for name, value in given.items()}
        center, dims = _given(prior), ("study", "row", "column")
        rough = _rough_posterior(studies.values, sizes, (given["sigma"], given["strength_sd"]))
        is_whitened = rough is not None and _has_plain_chart(center)
        options = {"default_transform": WhitenedTransform(*rough)} if is_whitened else {}
        center = _declared(model, "center", center, dims[1:], **options)
        if table.shape[1]:
            center = _moderated(model, center, read_moderators(table, tuple(keys)), rough)
        if learns_scales:
            declared["pair_scales"] = _learned_scales(model, studies.values)
        elif has_scales:
            scales = lined_up["pair_scales"].values
            declared["pair_scales"] = pm.Data("pair_scales", scales, dims=dims[-scales.ndim :])
        law = _UnderDefaultPriors if _adds_no_spread(sigma, strength_sd, nu) else SampleCorrelations
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # Given above.
            r = law("r", center, sizes, **declared, observed=studies.values, dims=dims)
        record_coords(model, r, coords.assign(**dict(table.items())))
    return model
