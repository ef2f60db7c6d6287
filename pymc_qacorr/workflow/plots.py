"""Plots of a prior and a posterior. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.gaussian.elicitation import affordable_draws
from pymc_qacorr.gaussian.parameters import one_law
from pymc_qacorr.gaussian.sampling import independent_factors, lkj_factors
from pymc_qacorr.geometry.kernels.chart import correlation, correlation_factor
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.inputs.labels import is_numbering
from pymc_qacorr.inputs.matrices import paired
from pymc_qacorr.inputs.numbers import positive_scalar
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.workflow.draws import correlation_draws, labels_of

_MOST_DRAWS = 2000
_LARGEST_ANNOTATED = 16
_LARGEST_GRID = 30
_POSTERIOR: dict[str, Any] = {
    "color": "#0072B2",
    "alpha": 0.55,
    "linewidth": 0,
    "label": "posterior",
}
_PRIOR: dict[str, Any] = {"color": "#D55E00", "linewidth": 1.4, "label": "QA prior"}
_LKJ: dict[str, Any] = {"color": "0.35", "linewidth": 1.1, "linestyle": "--"}


def _pyplot() -> Any:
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


def _with_prior(
    posterior: Matrices, center: MatrixLike, sigma: float
) -> tuple[Matrices, Matrices, Array]:
    """The posterior thinned, the center in its order, and the factors of prior draws."""
    matrix, sigma = one_law(center, sigma)
    step = -(-len(posterior.values) // _MOST_DRAWS)
    posterior, matrix = paired(
        Matrices(posterior.values[::step], posterior.name, posterior.labels), matrix
    )
    count = min(_MOST_DRAWS, affordable_draws(matrix.p, sigma))
    return (
        posterior,
        matrix,
        independent_factors(matrix.factor, sigma, (count,), np.random.default_rng(0)),
    )


def _names(matrices: Matrices) -> list[str]:
    labels = matrices.labels or ()
    return [f"#{label}" if is_numbering(labels) else str(label) for label in labels]


def _correlation_density(draws: Array, grid: Array) -> Array:
    """A kernel estimate in Fisher's z, so that no mass leaks past ±1."""
    return stats.gaussian_kde(np.arctanh(draws), 0.35)(np.arctanh(grid)) / (1 - grid**2)


def plot_pairs(
    idata: Any,
    var_name: str,
    center: MatrixLike,
    sigma: float,
    *,
    eta: float | None = 2.0,
    coords: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """A grid with each correlation's prior and posterior, the center marked, and LKJ(`eta`).

    `coords` chooses one matrix of a batch. Takes and returns a ``(p-1, p-1)`` array of axes.
    """
    posterior, matrix, factors = _with_prior(_posterior(idata, var_name, coords), center, sigma)
    prior, n, names = correlation(factors), matrix.p - 1, _names(posterior)
    if matrix.p > _LARGEST_GRID:
        raise ValueError(f"{var_name!r} has too many pairs for a grid. Use qa.plot_heatmap.")
    if axes is None:
        size = (max(5.0, min(2.9 * n, 15.0)), max(3.2, min(2.0 * n, 11.0)))
        axes = _pyplot().subplots(n, n, figsize=size, squeeze=False, layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (n, n):
        raise ValueError(f"axes must have shape {(n, n)} for {n + 1} variables, not {axes.shape}.")
    both = np.concatenate([prior, posterior.values])[(..., *np.tril_indices(n + 1, -1))]
    low, high = np.quantile(both, [0.002, 0.998], axis=0)
    for panel, (i, j) in enumerate(zip(*np.tril_indices(n + 1, -1), strict=True)):
        # A large grid has room for one scale only; a small one can zoom in on each pair.
        span = (low[panel], high[panel]) if n <= 4 else (low.min(), high.max())
        ax, grid = axes[i - 1, j], np.linspace(*span, 200)
        fitted, before = (_correlation_density(x[:, i, j], grid) for x in (posterior.values, prior))
        ax.fill_between(grid, fitted, **_POSTERIOR)
        ax.plot(grid, before, **_PRIOR)
        if eta is not None:
            shape = positive_scalar(eta, "eta") - 1 + matrix.p / 2
            ax.plot(grid, stats.beta.pdf(grid, shape, shape, -1, 2), label=f"LKJ({eta:g})", **_LKJ)
        ax.axvline(matrix.values[i, j], color="black", linewidth=0.8, label="center")
        ax.set(xlim=span, ylim=(0, 1.08 * max(fitted.max(), before.max())), yticks=[])
        ax.spines[["left", "top", "right"]].set_visible(False)
        ax.locator_params(axis="x", nbins=4 if n <= 4 else 3)
        ax.tick_params(labelbottom=bool(n <= 4 or i == n), labelsize=9 if n <= 4 else 8)
        ax.set_xlabel(names[j] if i == n else "")
        ax.set_ylabel(names[i] if j == 0 else "", rotation=0, ha="right", va="center")
    for ax in axes[np.triu_indices(n, 1)]:
        ax.set_axis_off()
    legend = axes[0, -1].legend(
        *axes[0, 0].get_legend_handles_labels(), frameon=False, loc="upper right"
    )
    legend.set_in_layout(False)
    return axes


def plot_heatmap(
    idata: Any, var_name: str, *, coords: Mapping[str, Any] | None = None, ax: Any = None
) -> Any:
    """The posterior mean below the diagonal, and its standard deviation above."""
    posterior = _posterior(idata, var_name, coords)
    p, names = posterior.p, _names(posterior)
    if ax is None:
        side = float(np.clip(0.55 * p + 1.5, 4.0, 10.0))
        ax = _pyplot().subplots(figsize=(side + 2, side), layout="constrained")[1]
    below, sd = np.tri(p, k=-1, dtype=bool), posterior.values.std(axis=0)
    layers = (
        (sd, below.T, "Greys", (0, 2.5 * sd.max()), "posterior sd (upper)"),
        (posterior.values.mean(axis=0), below, "RdBu_r", (-1, 1), "posterior mean (lower)"),
    )
    for values, shown, colors, (low, high), title in layers:
        image = ax.imshow(np.where(shown, values, np.nan), cmap=colors, vmin=low, vmax=high)
        ax.figure.colorbar(image, ax=ax, shrink=0.7, label=title)
        for i, j in np.argwhere(shown & (p <= _LARGEST_ANNOTATED)):
            text = f"{values[i, j]:.2f}" if i > j else f"±{values[i, j]:.{2 + (sd.max() < 0.1)}f}"
            color = "white" if abs(values[i, j]) > 0.6 * high else "black"
            text = text.replace("0.", ".") if p > 6 else text
            ax.text(j, i, text, ha="center", va="center", color=color, fontsize=10 if p <= 6 else 8)
    ax.set_xticks(range(p), names, rotation=45, ha="right")
    ax.set_yticks(range(p), names)
    return ax


def plot_distance(
    idata: Any,
    var_name: str,
    center: MatrixLike,
    sigma: float,
    *,
    eta: float | None = None,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """The distance from the center under the prior, the posterior and, if given, LKJ(`eta`).

    A posterior to the right of the prior means that the data pull away from the center.
    """
    posterior, matrix, prior = _with_prior(_posterior(idata, var_name, coords), center, sigma)
    if ax is None:
        ax = _pyplot().subplots(figsize=(6, 3.4), layout="constrained")[1]
    curves = [
        (correlation_factor(posterior.values), ax.fill_between, _POSTERIOR),
        (prior, ax.plot, _PRIOR),
    ]
    if eta is not None:
        lkj = lkj_factors(matrix.p, positive_scalar(eta, "eta"), (500,), np.random.default_rng(0))
        curves.append((lkj, ax.plot, {**_LKJ, "label": f"LKJ({eta:g})"}))
    for factors, draw, style in curves:
        distances = np.sqrt(squared_distances(factors, matrix.factor))
        distances = distances[np.isfinite(distances)]
        grid = np.linspace(max(0, distances.min() - distances.std()), distances.max(), 200)
        draw(grid, stats.gaussian_kde(distances)(grid), **style)
    ax.set(xlabel="distance from the center", xlim=(0, None), ylim=(0, None), yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
