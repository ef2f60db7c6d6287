"""A matrix's posterior means and standard deviations, as colors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import squareform

from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Sampled, decode
from pymc_qacorr.plots.shared import chosen_subject, names_of, pyplot
from pymc_qacorr.reports.option_types import Clusters, HeldFixed
from pymc_qacorr.reports.quantities import held_fixed, pair_quantities
from pymc_qacorr.reports.widening import estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_ANNOTATED = 16


def plot_heatmap(
    idata: Trace | Sampled,
    var_name: str | None = None,
    *,
    coords: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
    partial: HeldFixed = False,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> "Axes":
    """The posterior mean below the diagonal, and its standard deviation above, on its own scale.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
        A ready model needs none.
    coords : dict, optional
        Chooses one matrix of a batch, as in ``{"group": "north"}``.
    ax : Axes, optional
        Where to draw. By default a new figure.
    partial : bool or list, default False
        Show partial correlations, as in `summary`.
    robust, clusters : optional
        As in `summary`, for the standard deviations.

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
    var_name = (fit := decode(idata)).named(var_name)
    posterior, subject, evidence = chosen_subject(fit, var_name, coords, robust, clusters)
    given = held_fixed(partial, subject.labels)
    [pairs] = estimates(subject, pair_quantities(subject.labels, given), evidence)
    mean, sd = (squareform(x, checks=False) for x in (pairs.values.mean(axis=0), pairs.sd()))
    spread = "posterior sd" if evidence is None else "robust sd"
    p, names = len(mean), [x for i, x in enumerate(names_of(posterior)) if i not in (given or ())]
    if ax is None:
        side = float(np.clip(0.55 * p + 1.5, 4.0, 10.0))
        ax = pyplot().subplots(figsize=(side + 3, side), layout="compressed")[1]
    below = np.tri(p, k=-1, dtype=bool)
    least, most = sd[below].min(), sd[below].max()
    margin = 0.1 * (most - least) or 0.1 * most or 0.01  # The least sd must not look empty.
    layers = (
        (sd, below.T, "Greens", (max(least - margin, 0), most + margin), f"{spread} (upper)"),
        (mean, below, "RdBu", (-1, 1), "posterior mean (lower)"),
    )
    for values, shown, colors, (low, high), title in layers:
        image = ax.imshow(np.where(shown, values, np.nan), cmap=colors, vmin=low, vmax=high)
        ax.figure.colorbar(image, ax=ax, shrink=0.7, label=title)
        for i, j in np.argwhere(shown & (p <= _LARGEST_ANNOTATED)):
            text = f"{values[i, j]:.2f}" if i > j else f"±{values[i, j]:.{2 + (most < 0.1)}f}"
            color = "white" if np.mean(image.to_rgba(values[i, j])[:3]) < 0.5 else "black"
            text = text.replace("0.", ".") if p > 6 else text
            ax.text(j, i, text, ha="center", va="center", color=color, fontsize=10 if p <= 6 else 8)
    style: dict[str, Any] = {"parse_math": False, "fontsize": min(10, 480 / p)}
    ax.set_xticks(range(p), names, rotation=45, ha="right", rotation_mode="anchor", **style)
    ax.set_yticks(range(p), names, **style)
    if given != []:
        ax.set_title("partial correlations")
    return ax
