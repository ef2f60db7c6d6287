"""Partial correlations as a network."""

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.cluster import hierarchy

from pymc_qacorr.arrays import Array, pairs_of
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Sampled, decode
from pymc_qacorr.plots.shared import chosen_subject, names_of, pyplot
from pymc_qacorr.reports.option_types import Clusters, HeldFixed
from pymc_qacorr.reports.quantities import held_fixed, pair_quantities
from pymc_qacorr.reports.table import table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = {"positive": "#0072B2", "negative": "#D55E00"}
_WIDEST = 7.0


def _places(correlations: Array) -> Array:
    """On a circle, with closely related variables side by side."""
    distances = 1 - np.abs(pairs_of(correlations))
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    angles = np.pi / 2 - 2 * np.pi * np.argsort(order) / len(order)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _draw_nodes(ax: "Axes", places: Array, names: list[str]) -> None:
    ax.scatter(
        places[:, 0],
        places[:, 1],
        s=min(120, 2400 / len(names)),
        c="white",
        edgecolors="0.2",
        zorder=3,
    )
    for (x, y), name in zip(places, names, strict=True):
        side = "center" if abs(x) < 0.05 else "left" if x > 0 else "right"
        style: dict[str, Any] = {"ha": side, "va": "center", "fontsize": min(10, 420 / len(names))}
        ax.text(1.08 * x, 1.1 * y, name, parse_math=False, **style)
    ax.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.2), aspect="equal")
    ax.set_axis_off()


def plot_network(
    idata: Trace | Sampled,
    var_name: str | None = None,
    *,
    coords: Mapping[str, object] | None = None,
    prob: float = 0.9,
    partial: HeldFixed = True,
    robust: bool | None = None,
    clusters: Clusters | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The variables, with a line for each partial correlation whose interval excludes zero.

    A line's width is the posterior mean, and its color the sign. Related variables lie side by
    side.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
        A ready model needs none.
    coords : dict, optional
        Chooses one matrix of a batch, as in ``{"group": "north"}``.
    prob : float, default 0.9
        The probability of the interval. Of many pairs that are truly zero, up to ``1 - prob`` get a
        line.
    partial : bool or list, default True
        As in `summary`. False draws the plain correlations.
    robust, clusters : optional
        As in `summary`.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on. Each line's ``get_gid()`` is the name of its pair.

    Examples
    --------
    x and y are related only through m:

    >>> chain = [[1, 0.6, 0.36], [0.6, 1, 0.6], [0.36, 0.6, 1]]
    >>> draws = qa.rvs(chain, sigma=0.1, size=(2, 500), rng=1)
    >>> import xarray as xr
    >>> names = {"row": list("xmy"), "column": list("xmy")}
    >>> posterior = xr.DataArray(draws, names, ["chain", "draw", *names], name="corr")
    >>> [line.get_gid() for line in qa.plot_network(posterior, "corr").lines]
    ['x, m', 'm, y']
    """
    var_name = (fit := decode(idata)).named(var_name)
    posterior, subject, evidence = chosen_subject(fit, var_name, coords, robust, clusters)
    labels, batch = subject.labels, fit.matrices(var_name).batch
    given = held_fixed(partial, labels)
    table = table_of(fit, subject, pair_quantities(labels, given), prob, evidence)
    kept = [i for i in range(len(labels)) if i not in (given or ())]
    # All matrices of a batch get one layout, so that their plots can be compared.
    everything = fit.matrices(var_name, {k: x for k, x in (coords or {}).items() if k not in batch})
    mean = everything.values.reshape(-1, len(labels), len(labels)).mean(axis=0)
    places = _places(mean[np.ix_(kept, kept)])
    if ax is None:
        side = float(np.clip(0.15 * len(kept) + 4, 4.5, 10.0))
        ax = pyplot().subplots(figsize=(side, side), layout="constrained")[1]
    for ends, (name, own) in zip(combinations(places, 2), table.iterrows(), strict=True):
        if own["lower"] > 0 or own["upper"] < 0:
            size, sign = abs(own["mean"]), "positive" if own["mean"] > 0 else "negative"
            style = {
                "linewidth": _WIDEST * size,
                "alpha": min(1, 0.35 + 2 * size),
                "zorder": 1 + size,
            }
            ax.plot(*np.transpose(ends), color=_COLORS[sign], gid=name, **style)
    _draw_nodes(ax, places, [names_of(posterior)[i] for i in kept])
    keys = [
        pyplot().Line2D([], [], color=color, linewidth=_WIDEST * 0.3, label=label)
        for color, label in zip(_COLORS.values(), ("+0.3", "−0.3"), strict=True)
    ]
    ax.legend(handles=keys, loc="lower center", ncols=2, frameon=False)
    kind = "Correlations" if given == [] else "Partial correlations"
    which = ", ".join(
        [var_name, *(f"{dim} = {key}" for dim, key in (coords or {}).items() if dim in batch)]
    )
    ax.set_title(f"{which}\n{kind} whose {100 * prob:g}% interval excludes zero", parse_math=False)
    return ax
