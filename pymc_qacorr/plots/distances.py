"""The distance from the center, under the prior and the posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from pymc_qacorr.arrays import Array, MatrixLike, in_order
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.inputs.labels import positions_in
from pymc_qacorr.inputs.matrices import one_correlation, paired
from pymc_qacorr.inputs.numbers import positive_scalar
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.sampling.independent import lkj_factors
from pymc_qacorr.plots.shared import (
    LKJ,
    POSTERIOR,
    PRIOR,
    chosen_subject,
    one_matrix,
    prior_factors,
    pyplot,
)
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.widening import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POSITIVE = np.array([0.0, np.inf])


def _learned_centers(fit: Fit, var_name: str, coords: Mapping[str, object] | None) -> Matrices:
    if var_name == "corr" and fit.rows is not None and fit.has("population"):
        return one_matrix(fit, "population", None)
    for name in (f"{var_name}_center", f"{var_name.removesuffix('_corr')}_center"):
        if name in fit.names:
            return one_matrix(fit, name, coords)
    raise ValueError(
        f"idata has no learned center '{var_name}_center', as an AdaptiveCorr would. Pass the "
        "center and sigma of the prior."
    )


def _distances(factors: Array, centers: Array) -> Array:
    """The centers are spread evenly over the factors."""
    own = centers[np.linspace(0, len(centers) - 1, len(factors)).round().astype(int)]
    return np.sqrt(squared_distances(factors, own))


def plot_distance(
    idata: Trace | Sampled,
    var_name: str | None = None,
    center: MatrixLike | None = None,
    sigma: float | None = None,
    *,
    nu: float | None = None,
    strength_sd: float = 0,
    eta: float | None = None,
    coords: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> "Axes":
    """The distance from the center under the prior and the posterior.

    A posterior to the right of the prior means that the data pull away from the center.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
        A ready model needs none.
    center : array_like or DataFrame, optional
        The prior's center. Leave it out for an `AdaptiveCorr`, or for groups around a population:
        each draw is then measured from its own.
    sigma : float, optional
        The prior's spread, which goes with `center`.
    nu, strength_sd : float, optional
        Either selects `QACorrStudentT`'s law.
    eta : float, optional
        Also draw the distance under this LKJ prior.
    coords : dict, optional
        Chooses one matrix of a batch, as in ``{"group": "north"}``.
    ax : Axes, optional
        Where to draw. By default a new figure.
    robust, clusters : optional
        As in `summary`.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> ax = qa.plot_distance(idata, "corr", center, sigma=0.2, eta=2)
    >>> len(ax.get_legend().get_texts())
    3
    """
    if (center is None) != (sigma is None):
        raise ValueError("center and sigma make the prior together. Pass both, or neither.")
    var_name, rng = (fit := decode(idata)).named(var_name), np.random.default_rng(0)
    posterior, subject, evidence = chosen_subject(fit, var_name, coords, robust, clusters)
    if center is None:
        posterior, around = paired(posterior, _learned_centers(fit, var_name, coords))
        centers, priors = around.factor, []
    else:
        posterior, around = paired(posterior, one_correlation(center, "center"))
        centers = around.factor[None]
        priors = [(prior_factors(around, sigma, nu, strength_sd), PRIOR)]
    if eta is not None:
        lkj = lkj_factors(posterior.p, positive_scalar(eta, "eta"), (500,), rng)
        priors.append((lkj, {**LKJ, "label": f"LKJ({eta:g})"}))
    if ax is None:
        ax = pyplot().subplots(figsize=(6, 3.4), layout="constrained")[1]
    own = Estimate(_distances(correlation_factor(posterior.values), centers)[:, None], _POSITIVE)
    if evidence is not None:
        # The errors are those of the distance from the mean center, in the trace's order.
        order = positions_in(posterior.labels or (), subject.labels)
        mean = correlation_factor(in_order(correlation(centers).mean(axis=0), order))[None]
        distance = Quantities(
            lambda x: _distances(correlation_factor(x), mean)[:, None],
            pd.Index([""]),
            subject.labels,
        )
        own = own._replace(errors=evidence.errors(next(subject.members), distance, own.values))
    curves = [(own.draws()[:, 0], POSTERIOR), *((_distances(x, centers), y) for x, y in priors)]
    for distances, style in curves:
        distances = distances[np.isfinite(distances)]
        grid = np.linspace(max(0, distances.min() - distances.std()), distances.max(), 200)
        draw = ax.fill_between if style is POSTERIOR else ax.plot
        draw(grid, stats.gaussian_kde(distances)(grid), **style)
    ax.set(xlabel="distance from the center", xlim=(0, None), ylim=(0, None), yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
