"""A ready model for pooling reported correlation matrices."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat import default_transform_dispatch
from pymc_qacorr.distributions.declaration import labels_of_dist, mean_matrix
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.studies import CHECKS, SampleCorrelations, check_sizes
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.inputs.constraints import name_pairs
from pymc_qacorr.inputs.labels import is_numbering, listing
from pymc_qacorr.inputs.matrices import one_correlation
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.inputs.studies import own_sizes, read_sizes, read_studies, widened_to
from pymc_qacorr.laws.studies.whitening import posterior_root
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform
from pymc_qacorr.transforms.whitened import WhitenedTransform

#: Whitening takes O(p⁶) for each study, once.
_MOST_WHITENED = 30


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


def _whitening(center: Any, studies: Array, sizes: Array, spreads: tuple[Any, Any]) -> dict:
    """The option that replaces a learned center's plain chart, if it has that."""
    is_learned = isinstance(center, Variable) and center.owner is not None
    chart = default_transform_dispatch(center.owner.op, center) if is_learned else None
    if chart != NormalizedCholeskyTransform() or studies.shape[-1] > _MOST_WHITENED:
        return {}
    given = tuple(None if isinstance(x, Variable) else float(np.median(x)) for x in spreads)
    anchor = mean_matrix(studies)
    root = posterior_root(studies, sizes, anchor, given)
    return {"default_transform": WhitenedTransform(anchor, root)}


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
) -> pm.Model:
    """A random-effects model of reported correlation matrices, ready for ``pm.sample``.

    Its variables are ``center``, ``sigma``, ``strength_sd``, ``nu`` and the observed
    `SampleCorrelations` ``r``. Each keyword takes a ``.dist()`` or a fixed value.

    Parameters
    ----------
    matrices
        The result of `read_correlations`, a stack, or a list or dict of frames. NaN is a gap.
    n
        The sample sizes, unless `matrices` has them.
    center
        The pooled matrix. By default ``QACorrStudentT.dist(10, identity, min(1.5, 6 / p))``, which
        learns how strong the correlations are overall. With many variables LKJ would bias that.
    sigma
        By default log-normal, with a median of 0.15 and 90% between 0.03 and 0.8.
    strength_sd
        By default log-normal, with a median of 0.1 and 90% between 0.03 and 0.4.
    nu
        By default log-normal, with a median of 15 and 90% between 4 and 56.

    Examples
    --------
    >>> with qa.pooling_model(qa.read_correlations("studies.csv")):
    ...     idata = pm.sample()
    >>> qa.summary(idata, "center")
    """
    studies = read_studies(matrices, "matrices")
    if len(studies.batch_shape) != 1:
        raise ValueError(
            f"matrices must be a stack of shape (studies, p, p), but has shape "
            f"{studies.values.shape}. Pass a list with a matrix for each study."
        )
    sizes = read_sizes(own_sizes(matrices) if n is None else n, studies.keys, "matrices")
    check_sizes(sizes, studies)
    if isinstance(center, Variable):
        labels = labels_of_dist(center)
    elif center is not None:
        fixed = one_correlation(center, "center")
        center, labels = fixed.values, fixed.labels
    else:
        center, labels = _vague_center(studies.p), None
    studies = widened_to(studies, labels, "center")
    labels = studies.labels if labels is None or is_numbering(labels) else labels
    labels = labels or tuple(range(studies.p))
    if center.ndim != 2 or getattr(center, "type", center).shape[-1] != studies.p:
        raise ValueError(f"center must be one {studies.p}×{studies.p} matrix, like the studies.")
    _warn_of_unreported(studies, labels)
    keys = [
        str(key) if isinstance(key, tuple) else key
        for key in studies.keys or range(len(studies.values))
    ]
    # Log-normal, since a half-normal's steep tail makes NUTS diverge now and then by itself.
    given = {
        "sigma": pm.LogNormal.dist(np.log(0.15), 1.0) if sigma is None else sigma,
        "strength_sd": pm.LogNormal.dist(np.log(0.1), 0.8) if strength_sd is None else strength_sd,
        "nu": pm.LogNormal.dist(np.log(15), 0.8) if nu is None else nu,
    }
    with pm.Model(coords={"study": keys, "row": labels, "column": labels}, model=None) as model:
        numbers = {
            name: _declared(model, name, x if isinstance(x, Variable) else CHECKS[name](x, name))
            for name, x in given.items()
        }
        options = _whitening(center, studies.values, sizes, (given["sigma"], given["strength_sd"]))
        pooled = _declared(model, "center", center, ("row", "column"), **options)
        dims = ("study", "row", "column")
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # Given above.
            SampleCorrelations("r", pooled, sizes, **numbers, observed=studies.values, dims=dims)
    return model
