"""A forest plot for each pair of variables."""

import math
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import squareform

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.constraints import position_of
from pymc_qacorr.inputs.labels import Labels, positions_in
from pymc_qacorr.laws.studies.pattern import fishers_size
from pymc_qacorr.plots.shared import pyplot
from pymc_qacorr.reports.evidence import Evidence, pooled_evidence
from pymc_qacorr.reports.new_study import predictions, true_laws
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import pair_quantities
from pymc_qacorr.reports.subjects import Member, Subject
from pymc_qacorr.reports.table import tail_of
from pymc_qacorr.reports.widening import estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More panels than this cannot be read, so by default the pairs that differ most are shown.
_MOST_PANELS, _MOST_COLUMNS = 15, 5
_MOST_NAMED = 60
_POOLED, _PREDICTED = "#0072B2", "#D55E00"


def _named_pairs(pairs: Any, labels: Labels) -> list[tuple[int, int]]:
    """A list of pairs, or one. Each is two variables, or its name in a table."""
    places = range(len(labels))
    by_name: dict[Hashable, tuple[int, ...]] = {
        f"{labels[i]}, {labels[j]}": (i, j) for i in places for j in places if i != j
    }
    pairs, found = [pairs] if isinstance(pairs, str) else list(pairs), []
    if len(pairs) == 2 and all(np.ndim(x) == 0 and x not in by_name for x in pairs):
        pairs = [pairs]
    for pair in pairs or [()]:
        if np.ndim(pair) == 0:
            both = by_name.get(pair, ())
        else:
            both = tuple(position_of(key, labels, "pairs") for key in pair)
        if len(both) != 2 or both[0] == both[1]:
            raise ValueError(
                f"pairs has {pair!r}, but must list pairs of two different variables, as in "
                f"{[labels[:2]]}."
            )
        found.append((both[0], both[1]))
    return found


def _most_scattered(z: Array) -> list[tuple[int, int]]:
    every = list(combinations(range(z.shape[-1]), 2))
    scatter = {(i, j): np.ma.filled(np.ma.masked_invalid(z[:, i, j]).var(), 0.0) for i, j in every}
    return sorted(sorted(every, key=lambda pair: -scatter[pair])[:_MOST_PANELS])


class _Forest(NamedTuple):
    """Intervals have the axes (mean and two ends, ..., p, p), in the trace's order."""

    studies: Array
    #: None if no center serves all studies.
    pooled: Array | None
    #: For one new study, or for each study.
    predicted: Array
    #: (study, p, p), if the studies have their own.
    centers: Array | None


def _reported(studies: Studies, tail: float) -> Array:
    """Corrected for unreliability, if the center is."""
    z = np.arctanh(np.where(np.eye(len(studies.labels)), np.nan, studies.observed))
    margin = stats.norm.isf(tail) / np.sqrt(fishers_size(studies.sizes))[:, None, None]
    shrinkage = 1.0 if studies.attenuation is None else studies.attenuation
    return np.tanh([z, z - margin, z + margin]) / shrinkage


def _forest(fit: Fit, studies: Studies, prob: float, evidence: Evidence | None) -> _Forest:
    labels, tail = studies.shown_labels, tail_of(prob)
    positions, pairs = positions_in(studies.labels, labels), pair_quantities(labels, [])

    def intervals(subject: Subject) -> Array:
        """(member, mean and two ends, p, p)."""
        found = (
            [x.values.mean(axis=0), *x.interval(tail)] for x in estimates(subject, pairs, evidence)
        )
        return np.array([[squareform(x, checks=False) for x in three] for three in found])

    pooled, predicted = None, intervals(predictions(studies, None))
    if (center := studies.law["center"]).shape[1] == 1:
        [pooled] = intervals(Subject({}, labels, iter([Member(in_order(center[:, 0], positions))])))
    centers = None
    if pooled is None or studies.moderators is not None:
        laws = true_laws(studies, None).laws
        centers = in_order(np.array([law.center.mean(axis=0) for law in laws]), positions)
    return _Forest(
        studies=in_order(_reported(studies, tail)[:, studies.shown], positions),
        pooled=pooled,
        predicted=np.swapaxes(predicted, 0, 1),
        centers=centers,
    )


def _interval(ax: "Axes", row: float, interval: Array, color: str, label: str) -> None:
    ax.hlines(row, *interval[1:], color=color, linewidth=2.5, label=label)
    ax.plot(interval[0], row, "D", color=color, markersize=4.5)


def _panel(
    ax: "Axes", forest: _Forest, i: int, j: int, keys: Labels, titles: tuple[str, str]
) -> None:
    k, below = len(keys), {}
    gap, (r, *ends) = max(1.0, k / _MOST_NAMED), forest.studies[..., i, j]
    ax.hlines(range(k), *ends, color="0.3", linewidth=1, label=titles[0])
    ax.plot(r, range(k), "s", color="0.15", markersize=3 / gap**0.5)
    if forest.pooled is not None:
        below["pooled"] = k + 0.5 * gap
        _interval(ax, below["pooled"], forest.pooled[:, i, j], _POOLED, titles[1])
        ax.axvline(forest.pooled[0, i, j], color=_POOLED, linewidth=0.6, zorder=0)
    if forest.centers is not None:
        label = "expected for this study"
        ax.plot(forest.centers[:, i, j], range(k), "|", color=_POOLED, label=label)
    if (predicted := forest.predicted[..., i, j]).shape[1] == 1:
        below["new study"] = k + 1.7 * gap
        _interval(ax, below["new study"], predicted[:, 0], _PREDICTED, "prediction")
    else:
        style: dict[str, Any] = {
            "color": _PREDICTED,
            "alpha": 0.3,
            "linewidth": 6,
            "label": "prediction",
        }
        ax.hlines(range(k), *predicted[1:], **style)
    rows, names = (list(range(k)), list(map(str, keys))) if k <= _MOST_NAMED else ([], [])
    ax.set_yticks([*rows, *below.values()], [*names, *below], parse_math=False, fontsize=8)
    ax.set_ylim(k + 2.7 * gap * bool(below), -gap)
    ax.spines[["top", "right"]].set_visible(False)


def plot_studies(
    idata: Trace | Sampled,
    var_name: str = "r",
    *,
    pairs: Sequence[Hashable | Sequence[Hashable]] | None = None,
    prob: float = 0.9,
    axes: Array | None = None,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> Array:
    """For each pair: each study with its interval, the pooled value and the prediction interval.

    The prediction is for a new study's true correlation. Where the studies have centers of their
    own, each one's prediction interval lies behind it instead. With moderators the pooled value is
    that at their means. With reliabilities, each study is shown corrected for them.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, default "r"
        The name of an observed `SampleCorrelations`.
    pairs : list of tuple, optional
        The pairs to show, or one pair. By default all, or of many the 15 that differ most.
    prob : float, default 0.9
        The probability of the intervals.
    axes : ndarray of Axes, optional
        Where to draw, one for each pair. By default a new figure.
    robust, clusters : optional
        As in `summary`, for the pooled interval and the predictions.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> with qa.pooling_model([0.21, 0.35, 0.28, 0.4], n=[120, 80, 300, 45]):
    ...     idata = pm.sample(random_seed=1)
    >>> qa.plot_studies(idata).size
    1
    """
    fit = decode(idata)
    studies = fit.studies_named(var_name).uncut()
    keys, labels, k = studies.shown_keys, studies.shown_labels, len(studies.keys)
    named = None if pairs is None else _named_pairs(pairs, labels)
    evidence = pooled_evidence(fit, studies, robust, clusters)
    forest = _forest(fit, studies, prob, evidence)
    shown = named or _most_scattered(np.arctanh(np.clip(forest.studies[0], -0.999, 0.999)))
    titles = (
        f"{'study' if studies.attenuation is None else 'corrected study'}, {prob:.0%} interval",
        "pooled" if evidence is None else "pooled, robust",
    )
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
    for ax, (i, j) in zip(np.ravel(axes), shown, strict=False):
        _panel(ax, forest, i, j, keys, titles)
        ax.set_title(f"{labels[i]}, {labels[j]}", parse_math=False, fontsize=10)
    for ax in np.ravel(axes)[len(shown) :]:
        ax.set_axis_off()
    first = np.ravel(axes)[0]
    place = "outside upper center" if first.figure.get_constrained_layout() else "upper center"
    first.figure.legend(*first.get_legend_handles_labels(), loc=place, ncols=4, frameon=False)
    return axes
