"""The distance from the center, under the prior and the posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import MatrixLike
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Fit, decode
from pymc_qacorr.geometry.chart import correlation_factor
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.inputs.matrices import one_correlation, paired
from pymc_qacorr.inputs.numbers import positive_scalar
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.sampling.independent import lkj_factors
from pymc_qacorr.plots.shared import (
    LKJ,
    POSTERIOR,
    PRIOR,
    one_matrix,
    prior_factors,
    pyplot,
    thinned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _learned_centers(fit: Fit, var_name: str, coords: Mapping[str, object] | None) -> Matrices:
    for name in (f"{var_name}_center", f"{var_name.removesuffix('_corr')}_center"):
        if name in fit.names:
            return one_matrix(fit, name, coords)
    raise ValueError(
        f"idata has no learned center '{var_name}_center', as an AdaptiveCorr would. Pass the "
        "center and sigma of the prior."
    )


def plot_distance(
    idata: Trace,
    var_name: str,
    center: MatrixLike | None = None,
    sigma: float | None = None,
    *,
    nu: float | None = None,
    strength_sd: float = 0,
    eta: float | None = None,
    coords: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The distance from the center under the prior and the posterior.

    A posterior to the right of the prior means that the data pull away from the center.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
    center : array_like or DataFrame, optional
        The prior's center. Leave it out for an `AdaptiveCorr`: each draw is then measured from its
        own.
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
    fit = decode(idata)
    posterior, rng = thinned(one_matrix(fit, var_name, coords)), np.random.default_rng(0)
    if center is None:
        posterior, learned = paired(posterior, thinned(_learned_centers(fit, var_name, coords)))
        centers, priors = learned.factor, []
    else:
        posterior, matrix = paired(posterior, one_correlation(center, "center"))
        centers = matrix.factor[None]
        priors = [(prior_factors(matrix, sigma, nu, strength_sd), PRIOR)]
    if eta is not None:
        lkj = lkj_factors(posterior.p, positive_scalar(eta, "eta"), (500,), rng)
        priors.append((lkj, {**LKJ, "label": f"LKJ({eta:g})"}))
    if ax is None:
        ax = pyplot().subplots(figsize=(6, 3.4), layout="constrained")[1]
    for factors, style in [(correlation_factor(posterior.values), POSTERIOR), *priors]:
        own_centers = centers[np.linspace(0, len(centers) - 1, len(factors)).round().astype(int)]
        distances = np.sqrt(squared_distances(factors, own_centers))
        distances = distances[np.isfinite(distances)]
        grid = np.linspace(max(0, distances.min() - distances.std()), distances.max(), 200)
        draw = ax.fill_between if style is POSTERIOR else ax.plot
        draw(grid, stats.gaussian_kde(distances)(grid), **style)
    ax.set(xlabel="distance from the center", xlim=(0, None), ylim=(0, None), yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
