"""Plots of a prior and a posterior. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.geometry.chart import correlation, correlation_factor
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.inputs.labels import is_numbering
from pymc_qacorr.inputs.matrices import one_correlation, paired
from pymc_qacorr.inputs.numbers import positive_scalar
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.elicitation import draws_for
from pymc_qacorr.laws.parameters import one_law
from pymc_qacorr.laws.sampling.draws import draw_factors
from pymc_qacorr.laws.sampling.independent import lkj_factors
from pymc_qacorr.workflow.draws import (
    correlation_draws,
    dataset_of,
    labels_of,
    partial_correlations,
)

_MOST_DRAWS = 2000
_LARGEST_ANNOTATED = 16
_LARGEST_GRID = 30
#: Up to this many rows of panels, each has a scale of its own.
_LARGEST_ZOOMED = 4
_N_BINS = 100
_POSTERIOR: dict[str, Any] = {
    "color": "#0072B2",
    "alpha": 0.55,
    "linewidth": 0,
    "label": "posterior",
}
_PRIOR: dict[str, Any] = {"color": "#D55E00", "linewidth": 1.4, "label": "QA prior"}
_LKJ: dict[str, Any] = {"color": "0.35", "linewidth": 1.1, "linestyle": "--"}


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt


def _posterior(idata: Any, var_name: str, coords: Mapping[str, Any] | None) -> Matrices:
    draws = correlation_draws(idata, var_name).sel(coords or {})
    if batch := draws.dims[2:-2]:
        example = {batch[0]: draws[batch[0]].values.tolist()[0]}
        raise ValueError(f"{var_name!r} is a batch of matrices. Choose one with coords={example}.")
    return Matrices(draws.values.reshape(-1, *draws.shape[-2:]), var_name, labels_of(draws))


def _learned_centers(idata: Any, var_name: str, coords: Mapping[str, Any] | None) -> Matrices:
    posterior = dataset_of(idata, "posterior")
    for name in (f"{var_name}_center", f"{var_name.removesuffix('_corr')}_center"):
        if name in posterior:
            own = {dim: x for dim, x in (coords or {}).items() if dim in posterior[name].dims}
            return _posterior(idata, name, own)
    raise ValueError(
        f"idata has no learned center '{var_name}_center', as an AdaptiveCorr would. Pass the "
        "center and sigma of the prior."
    )


def _thinned(posterior: Matrices) -> Matrices:
    return replace(posterior, values=posterior.values[:: -(-len(posterior.values) // _MOST_DRAWS)])


def _prior_factors(center: Matrices, *numbers: Any, most: int = _MOST_DRAWS) -> Array:
    law = one_law(center, *numbers)[1]
    return draw_factors(law, (min(most, draws_for(law)),), np.random.default_rng(0))


def names_of(matrices: Matrices) -> list[str]:
    labels = matrices.labels or ()
    return [f"#{label}" if is_numbering(labels) else str(label) for label in labels]


def _correlation_density(draws: Array, grid: Array) -> Array:
    """A kernel estimate in Fisher's z, so that no mass leaks past ±1."""
    z = np.arctanh(draws)
    counts, edges = np.histogram(z, _N_BINS)
    width = 0.35 * z.std() + 1e-9
    kernels = np.exp(
        -0.5 * ((np.arctanh(grid)[:, None] - (edges[1:] + edges[:-1]) / 2) / width) ** 2
    )
    return kernels @ counts / (len(z) * width * np.sqrt(2 * np.pi) * (1 - grid**2))


def _pair_grid(names: list[str]) -> Any:
    """Axes at fixed margins: a layout engine would take a minute over several hundred."""
    n = len(names) - 1
    if n <= _LARGEST_ZOOMED:
        size = (max(5.0, 2.9 * n), max(3.2, 2.0 * n))
        return pyplot().subplots(n, n, figsize=size, squeeze=False, layout="constrained")[1]
    width, height = np.clip([0.75 * n, 0.55 * n], [11, 7.5], None)
    text = 0.075 * min(max(map(len, names)), 40)
    left, bottom = 0.35 + text, 0.7 + 0.72 * text
    width, height = width + left, height + bottom
    margins = {"left": left / width, "bottom": bottom / height, "right": 0.99, "top": 0.99}
    margins |= {"wspace": 0.18, "hspace": 0.18}
    return pyplot().subplots(n, n, figsize=(width, height), squeeze=False, gridspec_kw=margins)[1]


def _label_panel(ax: Any, i: int, j: int, names: list[str]) -> None:
    n = len(names) - 1
    is_zoomed = n <= _LARGEST_ZOOMED
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)
    if is_zoomed:
        ax.locator_params(axis="x", nbins=4)
        ax.tick_params(labelsize=9)
    elif i == n:
        ax.set_xticks([-0.5, 0, 0.5], ["−.5", "0", ".5"], fontsize=7)
    else:
        ax.set_xticks([])
    text = {"parse_math": False} | ({} if is_zoomed else {"fontsize": 9})
    if i == n:
        slant = {} if is_zoomed else {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xlabel(names[j], **text, **slant)
    if j == 0:
        ax.set_ylabel(names[i], rotation=0, ha="right", va="center", **text)


def plot_pairs(
    idata: Any,
    var_name: str,
    center: MatrixLike | None = None,
    sigma: float | None = None,
    *,
    nu: float | None = None,
    strength_sd: float = 0,
    eta: float | None = 2.0,
    coords: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """A grid with each correlation's posterior, beside its prior and LKJ.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it. It has at
        most 30 variables.
    center : array_like or DataFrame, optional
        The prior's center, which is marked.
    sigma : float, optional
        With it, the prior is drawn too.
    nu, strength_sd : float, optional
        Either selects `QACorrStudentT`'s law.
    eta : float or None, default 2.0
        That of the LKJ prior to draw, or None for none.
    coords : dict, optional
        Chooses one matrix of a batch, as in ``{"group": "north"}``.
    axes : ndarray of Axes, optional
        Where to draw, of shape ``(p-1, p-1)``. By default a new figure.

    Returns
    -------
    ndarray of Axes
        The grid.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> qa.plot_pairs(idata, "corr", center, sigma=0.2).shape
    (2, 2)
    """
    posterior = _thinned(_posterior(idata, var_name, coords))
    if posterior.p > _LARGEST_GRID:
        raise ValueError(f"{var_name!r} has too many pairs for a grid. Use qa.plot_heatmap.")
    if center is None and sigma is not None:
        raise ValueError("sigma needs a center to make a prior. Pass both, or neither.")
    shape = None if eta is None else positive_scalar(eta, "eta") - 1 + posterior.p / 2
    n, matrix, priors = posterior.p - 1, None, []
    if center is not None:
        posterior, matrix = paired(posterior, one_correlation(center, "center"))
        if sigma is not None:
            most = _MOST_DRAWS if n <= _LARGEST_ZOOMED else _MOST_DRAWS // 5
            priors = [correlation(_prior_factors(matrix, sigma, nu, strength_sd, most=most))]
    names = names_of(posterior)
    axes = np.atleast_2d(_pair_grid(names) if axes is None else axes)
    if axes.shape != (n, n):
        raise ValueError(f"axes must have shape {(n, n)} for {n + 1} variables, not {axes.shape}.")
    for j, i in combinations(range(n + 1), 2):
        ax, samples = axes[i - 1, j], [x[:, i, j] for x in (posterior.values, *priors)]
        if np.ptp(samples[0]) == 0:
            ax.text(
                0.5,
                0.4,
                f"fixed at {samples[0][0]:g}",
                ha="center",
                transform=ax.transAxes,
                fontsize=9 - 3 * (n > _LARGEST_ZOOMED),
            )
            ax.set_xlim(-1, 1)
            _label_panel(ax, i, j, names)
            continue
        # A large grid has room for one scale only; a small one can zoom in on each pair.
        zoomed = np.quantile(np.concatenate(samples), [0.002, 0.998])
        low, high = zoomed if n <= _LARGEST_ZOOMED else (-0.999, 0.999)
        fine = np.linspace(samples[0].min(), samples[0].max(), 100)
        grid = np.union1d(np.linspace(low, high, 100), fine)
        densities = [_correlation_density(sample, grid) for sample in samples]
        ax.set(xlim=(low, high), ylim=(0, 1.08 * np.max(densities)))
        ax.fill_between(grid, densities[0], **_POSTERIOR)
        for density in densities[1:]:
            ax.plot(grid, density, **_PRIOR)
        if shape is not None:
            ax.plot(grid, stats.beta.pdf(grid, shape, shape, -1, 2), label=f"LKJ({eta:g})", **_LKJ)
        if matrix is not None:
            ax.axvline(matrix.values[i, j], color="black", linewidth=0.8, label="center")
        _label_panel(ax, i, j, names)
    for ax in axes[np.triu_indices(n, 1)]:
        ax.set_axis_off()
    keys = max((ax.get_legend_handles_labels() for ax in axes.flat), key=lambda both: len(both[0]))
    legend = axes[0, -1].legend(*keys, frameon=False, loc="upper right")
    legend.set_in_layout(False)
    return axes


def plot_heatmap(
    idata: Any,
    var_name: str,
    *,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
    partial: bool = False,
) -> Any:
    """The posterior mean below the diagonal, and its standard deviation above, on its own scale.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
    coords : dict, optional
        Chooses one matrix of a batch, as in ``{"group": "north"}``.
    ax : Axes, optional
        Where to draw. By default a new figure.
    partial : bool, default False
        Show each pair's correlation given all other variables.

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
    >>> ax = qa.plot_heatmap(idata, "corr")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['x', 'm', 'y']
    """
    posterior = _posterior(idata, var_name, coords)
    if partial:
        posterior = replace(posterior, values=partial_correlations(posterior.values))
    p, names = posterior.p, names_of(posterior)
    if ax is None:
        side = float(np.clip(0.55 * p + 1.5, 4.0, 10.0))
        ax = pyplot().subplots(figsize=(side + 3, side), layout="compressed")[1]
    below, sd = np.tri(p, k=-1, dtype=bool), posterior.values.std(axis=0)
    least, most = sd[below].min(), sd[below].max()
    margin = 0.1 * (most - least) or 0.1 * most or 0.01  # The least sd must not look empty.
    layers = (
        (sd, below.T, "Greens", (max(least - margin, 0), most + margin), "posterior sd (upper)"),
        (posterior.values.mean(axis=0), below, "RdBu_r", (-1, 1), "posterior mean (lower)"),
    )
    for values, shown, colors, (low, high), title in layers:
        image = ax.imshow(np.where(shown, values, np.nan), cmap=colors, vmin=low, vmax=high)
        ax.figure.colorbar(image, ax=ax, shrink=0.7, label=title)
        for i, j in np.argwhere(shown & (p <= _LARGEST_ANNOTATED)):
            text = f"{values[i, j]:.2f}" if i > j else f"±{values[i, j]:.{2 + (most < 0.1)}f}"
            color = "white" if np.mean(image.to_rgba(values[i, j])[:3]) < 0.5 else "black"
            text = text.replace("0.", ".") if p > 6 else text
            ax.text(j, i, text, ha="center", va="center", color=color, fontsize=10 if p <= 6 else 8)
    style = {"parse_math": False, "fontsize": min(10, 480 / p)}
    ax.set_xticks(range(p), names, rotation=45, ha="right", rotation_mode="anchor", **style)
    ax.set_yticks(range(p), names, **style)
    if partial:
        ax.set_title("partial correlations")
    return ax


def plot_distance(
    idata: Any,
    var_name: str,
    center: MatrixLike | None = None,
    sigma: float | None = None,
    *,
    nu: float | None = None,
    strength_sd: float = 0,
    eta: float | None = None,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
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
    posterior, rng = _thinned(_posterior(idata, var_name, coords)), np.random.default_rng(0)
    if center is None:
        centers, priors = _thinned(_learned_centers(idata, var_name, coords)).factor, []
    else:
        posterior, matrix = paired(posterior, one_correlation(center, "center"))
        centers = matrix.factor[None]
        priors = [(_prior_factors(matrix, sigma, nu, strength_sd), _PRIOR)]
    if eta is not None:
        lkj = lkj_factors(posterior.p, positive_scalar(eta, "eta"), (500,), rng)
        priors.append((lkj, {**_LKJ, "label": f"LKJ({eta:g})"}))
    if ax is None:
        ax = pyplot().subplots(figsize=(6, 3.4), layout="constrained")[1]
    for factors, style in [(correlation_factor(posterior.values), _POSTERIOR), *priors]:
        own_centers = centers[np.linspace(0, len(centers) - 1, len(factors)).round().astype(int)]
        distances = np.sqrt(squared_distances(factors, own_centers))
        distances = distances[np.isfinite(distances)]
        grid = np.linspace(max(0, distances.min() - distances.std()), distances.max(), 200)
        draw = ax.fill_between if style is _POSTERIOR else ax.plot
        draw(grid, stats.gaussian_kde(distances)(grid), **style)
    ax.set(xlabel="distance from the center", xlim=(0, None), ylim=(0, None), yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
