"""A forest plot for each pair of variables."""

import math
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import squareform

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.constraints import position_of
from pymc_qacorr.inputs.numbers import probability
from pymc_qacorr.workflow.moderators import recorded_moderators
from pymc_qacorr.workflow.plots import pyplot
from pymc_qacorr.workflow.studies import Studies, pooled_variables, recorded_studies
from pymc_qacorr.workflow.summary import pair_rows
from pymc_qacorr.workflow.table import robust_errors, table_of, wants_robust, warn_if_too_sure

#: More panels than this cannot be read, so by default the pairs that differ most are shown.
_MOST_PANELS, _MOST_COLUMNS = 15, 5
_MOST_NAMED = 60
_POOLED, _PREDICTED = "#0072B2", "#D55E00"


def _chosen(pairs: Any, labels: tuple[Hashable, ...], z: Array) -> list[tuple[int, int]]:
    if pairs is not None:
        found = [tuple(position_of(key, labels, "pairs") for key in pair) for pair in pairs]
        if not found or any(len(set(pair)) != 2 or len(pair) != 2 for pair in found):
            raise ValueError("pairs must be a list of pairs of two different variables.")
        return [(pair[0], pair[1]) for pair in found]
    every = list(combinations(range(len(labels)), 2))
    scatter = {(i, j): np.ma.filled(np.ma.masked_invalid(z[:, i, j]).var(), 0.0) for i, j in every}
    return sorted(sorted(every, key=lambda pair: -scatter[pair])[:_MOST_PANELS])


def _interval(ax: Any, row: float, mean: float, ends: Any, color: str, label: str) -> None:
    ax.hlines(row, *ends, color=color, linewidth=2.5, label=label)
    ax.plot(mean, row, "D", color=color, markersize=4.5)


def _pooled(idata: Any, studies: Studies, prob: float, robust: Any, clusters: Any) -> Array | None:
    """The mean and the interval's ends, each as a matrix. None if no center serves all studies."""
    is_robust, name = wants_robust(robust, clusters), str(studies.observed.name)
    if recorded_moderators(idata) is not None:
        studies = recorded_studies(idata, name, at={})
    if studies.parameters["center"].shape[2] > 1:
        if is_robust:
            raise ValueError(
                f"robust and clusters widen the pooled interval, but the studies of {name!r} have "
                "centers of their own. Use them in qa.summary of those centers."
            )
        return None
    draws = studies.labelled(studies.parameters["center"])
    rows = pair_rows(draws)
    errors = robust_errors(idata, draws, rows, clusters, None) if is_robust else None
    table = table_of(draws, rows, prob, errors)
    for center in (center for center, own in pooled_variables(idata).items() if own == name):
        warn_if_too_sure(idata, center, robust, clusters)
    return np.array([squareform(table[x], checks=False) for x in ("mean", "lower", "upper")])


def plot_studies(
    idata: Any,
    var_name: str = "r",
    *,
    pairs: Sequence[tuple[Hashable, Hashable]] | None = None,
    prob: float = 0.9,
    axes: Any = None,
    robust: bool | None = None,
    clusters: Any = None,
) -> Any:
    """For each pair: each study with its interval, the pooled value and the prediction interval.

    The prediction is for a new study's true correlation. Where the studies have centers of their
    own, each one's prediction interval lies behind it instead. With moderators the pooled value is
    that at their means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str, default "r"
        The name of an observed `SampleCorrelations`.
    pairs : list of tuple, optional
        The pairs of variables to show. By default all, or of many the 15 that differ most.
    prob : float, default 0.9
        The probability of the intervals.
    axes : ndarray of Axes, optional
        Where to draw, one for each pair. By default a new figure.
    robust, clusters : optional
        As in `summary`, for the pooled interval.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> with qa.pooling_model([0.21, 0.35, 0.28, 0.4], n=[120, 80, 300, 45]):
    ...     idata = pm.sample(random_seed=1)
    >>> qa.plot_studies(idata, robust=False).size
    1
    """
    studies, tail = recorded_studies(idata, var_name), (1 - probability(prob, "prob")) / 2
    observed, ends, k = studies.observed, [tail, 1 - tail], len(studies.observed)
    keys, labels = (tuple(observed[dim].values.tolist()) for dim in observed.dims[:2])
    z = np.arctanh(np.where(np.eye(len(labels)), np.nan, observed.values))
    shown, predicted = _chosen(pairs, labels, z), studies.new_study().values
    pooled = _pooled(idata, studies, prob, robust, clusters)
    title = "pooled, robust" if wants_robust(robust, clusters) else "pooled"
    if axes is None:
        n_rows = math.ceil(len(shown) / _MOST_COLUMNS)
        n_columns, height = math.ceil(len(shown) / n_rows), 1.3 + 0.15 * min(k, _MOST_NAMED)
        size = (max(6.5, 1.6 + 2.3 * n_columns), 0.5 + height * n_rows)
        axes = pyplot().subplots(
            n_rows, n_columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )[1]
    if np.size(axes) < len(shown):
        raise ValueError(
            f"axes must have a panel for each of {len(shown)} pairs, not {np.size(axes)}."
        )
    margin, gap = stats.norm.isf(tail) / np.sqrt(studies.sizes - 3), max(1.0, k / _MOST_NAMED)
    rows, names = (list(range(k)), list(map(str, keys))) if k <= _MOST_NAMED else ([], [])
    for ax, (i, j) in zip(np.ravel(axes), shown, strict=False):
        ax.hlines(
            range(k),
            np.tanh(z[:, i, j] - margin),
            np.tanh(z[:, i, j] + margin),
            color="0.3",
            linewidth=1,
            label=f"study, {prob:.0%} interval",
        )
        ax.plot(np.tanh(z[:, i, j]), range(k), "s", color="0.15", markersize=3 / gap**0.5)
        center, below = studies.parameters["center"][..., i, j], {}
        if pooled is not None:
            below["pooled"] = k + 0.5 * gap
            _interval(ax, below["pooled"], pooled[0, i, j], pooled[1:, i, j], _POOLED, title)
            ax.axvline(pooled[0, i, j], color=_POOLED, linewidth=0.6, zorder=0)
        if center.shape[-1] > 1:
            ax.plot(
                center.mean(axis=(0, 1)), range(k), "|", color=_POOLED, label="its pooled value"
            )
        if predicted.ndim == 4:
            below["new study"] = k + 1.7 * gap
            new = predicted[..., i, j]
            _interval(
                ax, below["new study"], new.mean(), np.quantile(new, ends), _PREDICTED, "prediction"
            )
        else:
            spans = np.quantile(predicted[..., i, j], ends, axis=(0, 1))
            ax.hlines(
                range(k), *spans, color=_PREDICTED, alpha=0.3, linewidth=6, label="prediction"
            )
        ax.set_yticks([*rows, *below.values()], [*names, *below], parse_math=False, fontsize=8)
        ax.set_title(f"{labels[i]}, {labels[j]}", parse_math=False, fontsize=10)
        ax.set_ylim(k + 2.7 * gap * bool(below), -gap)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in np.ravel(axes)[len(shown) :]:
        ax.set_axis_off()
    first = np.ravel(axes)[0]
    place = "outside upper center" if first.figure.get_constrained_layout() else "upper center"
    first.figure.legend(*first.get_legend_handles_labels(), loc=place, ncols=4, frameon=False)
    return axes
