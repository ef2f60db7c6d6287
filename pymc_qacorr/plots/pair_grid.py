"""A grid with each correlation's posterior and its priors."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Sampled, decode
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.inputs.matrices import one_correlation, paired
from pymc_qacorr.inputs.numbers import positive_scalar
from pymc_qacorr.plots.shared import (
    LKJ,
    MOST_DRAWS,
    POSTERIOR,
    PRIOR,
    chosen_subject,
    names_of,
    prior_factors,
    pyplot,
    thinned,
)
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import pair_quantities
from pymc_qacorr.reports.widening import estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_GRID = 30
#: Up to this many rows of panels, each has a scale of its own.
_LARGEST_ZOOMED = 4
_N_BINS = 100
#: Robust draws from very few clusters can round to ±1.
_NEARLY_ONE = 1 - 1e-12


def _correlation_density(draws: Array, grid: Array) -> Array:
    """A kernel estimate in Fisher's z, so that no mass leaks past ±1."""
    z = np.arctanh(np.clip(draws, -_NEARLY_ONE, _NEARLY_ONE))
    counts, edges = np.histogram(z, _N_BINS)
    width = 0.35 * z.std() + 1e-9
    kernels = np.exp(
        -0.5 * ((np.arctanh(grid)[:, None] - (edges[1:] + edges[:-1]) / 2) / width) ** 2
    )
    return kernels @ counts / (len(z) * width * np.sqrt(2 * np.pi) * (1 - grid**2))


def _pair_grid(names: list[str]) -> Array:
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


def _label_panel(ax: "Axes", i: int, j: int, names: list[str]) -> None:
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
    text: dict[str, Any] = {"parse_math": False} | ({} if is_zoomed else {"fontsize": 9})
    if n == 1:
        ax.set_xlabel(f"Correlation of {names[0]} and {names[1]}", **text)
        return
    if i == n:
        slant: dict[str, Any] = {}
        if not is_zoomed:
            slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xlabel(names[j], **text, **slant)
    if j == 0:
        ax.set_ylabel(names[i], rotation=0, ha="right", va="center", **text)


def plot_pairs(
    idata: Trace | Sampled,
    var_name: str | None = None,
    center: MatrixLike | None = None,
    sigma: float | None = None,
    *,
    nu: float | None = None,
    strength_sd: float = 0,
    eta: float | None = 2.0,
    coords: Mapping[str, object] | None = None,
    axes: Array | None = None,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> Array:
    """A grid with each correlation's posterior, beside its prior and LKJ.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it. It has at
        most 30 variables.
        A ready model needs none.
    center : array_like or DataFrame, optional
        The prior's center, which is marked.
    sigma : float, optional
        With it, the prior is drawn too.
    nu, strength_sd : float, optional
        Those of the prior, if it is a `QACorrStudentT`. They are not read from the trace.
    eta : float or None, default 2.0
        That of the LKJ prior to draw, or None for none.
    coords : dict, optional
        Chooses one matrix of a batch, as in ``{"group": "north"}``.
    axes : ndarray of Axes, optional
        Where to draw, of shape ``(p-1, p-1)``. By default a new figure.
    robust, clusters : optional
        As in `summary`.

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
    var_name = (fit := decode(idata)).named(var_name)
    posterior, subject, evidence = chosen_subject(fit, var_name, coords, robust, clusters)
    if posterior.p > _LARGEST_GRID:
        raise ValueError(f"{var_name!r} has too many pairs for a grid. Use qa.plot_heatmap.")
    [pairs] = estimates(subject, pair_quantities(subject.labels, []), evidence)
    widened, upper = posterior.values.copy(), np.triu_indices(posterior.p, 1)
    widened[:, *upper] = widened.mT[:, *upper] = pairs.draws()
    posterior = thinned(replace(posterior, values=widened))
    if center is None and sigma is not None:
        raise ValueError("sigma needs a center to make a prior. Pass both, or neither.")
    shape = None if eta is None else positive_scalar(eta, "eta") - 1 + posterior.p / 2
    n, matrix, priors = posterior.p - 1, None, []
    if center is not None:
        posterior, matrix = paired(posterior, one_correlation(center, "center"))
        if sigma is not None:
            most = MOST_DRAWS if n <= _LARGEST_ZOOMED else MOST_DRAWS // 5
            priors = [correlation(prior_factors(matrix, sigma, nu, strength_sd, most=most))]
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
        fine = np.linspace(samples[0].min(), samples[0].max(), 100).clip(-_NEARLY_ONE, _NEARLY_ONE)
        grid = np.union1d(np.linspace(low, high, 100), fine)
        densities = [_correlation_density(sample, grid) for sample in samples]
        ax.set(xlim=(low, high), ylim=(0, 1.08 * np.max(densities)))
        ax.fill_between(grid, densities[0], **POSTERIOR)
        for density in densities[1:]:
            ax.plot(grid, density, **PRIOR)
        if shape is not None:
            ax.plot(grid, stats.beta.pdf(grid, shape, shape, -1, 2), label=f"LKJ({eta:g})", **LKJ)
        if matrix is not None:
            ax.axvline(matrix.values[i, j], color="black", linewidth=0.8, label="center")
        _label_panel(ax, i, j, names)
    for ax in axes[np.triu_indices(n, 1)]:
        ax.set_axis_off()
    keys = max((ax.get_legend_handles_labels() for ax in axes.flat), key=lambda both: len(both[0]))
    legend = axes[0, -1].legend(*keys, frameon=False, loc="upper right")
    legend.set_in_layout(False)
    return axes
