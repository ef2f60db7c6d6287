"""The table of `summary` and `paths`: a row for each quantity, and for each matrix of a batch."""

from itertools import chain, product

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.inputs.numbers import probability
from pymc_qacorr.reports.convergence import convergence
from pymc_qacorr.reports.doubts import warn_of
from pymc_qacorr.reports.evidence import evidence_for
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.overconfidence import warn_if_too_sure
from pymc_qacorr.reports.quantities import Quantities, warn_if_unsupported
from pymc_qacorr.reports.reversed_items import reversed_items
from pymc_qacorr.reports.robust import Errors, errors_of, wants_robust, warn_if_doubtful
from pymc_qacorr.reports.sandwich import Evidence
from pymc_qacorr.reports.subjects import Subject
from pymc_qacorr.reports.weak_population import weak_population


def tail_of(prob: float) -> float:
    return (1 - probability(prob, "prob")) / 2


def _widened(end: Array, mean: Array, ratio: Array, bounds: Array | None) -> Array:
    """A correlation's interval is widened on Fisher's z, and so stays within ±1."""
    if bounds is None:
        wider = np.tanh(np.arctanh(mean) + ratio * (np.arctanh(end) - np.arctanh(mean)))
    else:
        least, most = np.minimum(bounds[0], end), np.maximum(bounds[1], end)
        wider = np.clip(mean + ratio * (end - mean), least, most)
    return np.where(ratio > 1, wider, end)


def index_of(batch: dict[str, pd.Index], rows: pd.Index) -> pd.Index:
    if not batch:
        return rows
    own = list(rows) if rows.nlevels > 1 else [(x,) for x in rows]
    keys = [(*key, *row) for *key, row in product(*batch.values(), own)]
    return pd.MultiIndex.from_tuples(keys, names=[*batch, *rows.names])


def _columns(
    draws: Array, tail: float, errors: Errors | None, bounds: Array | None
) -> dict[str, Array]:
    """From (quantity, chain, draw)."""
    flat = draws.reshape(len(draws), -1)
    is_constant, is_gap = np.ptp(flat, axis=1) == 0, np.isnan(flat[:, 0])
    # A chain that is stuck has all its entries constant, and must not look perfect.
    is_fixed = is_constant & ~is_constant.all()
    mean = np.where(is_fixed, flat[:, 0], flat.mean(axis=1))
    sd = np.where(is_fixed, 0.0, flat.std(axis=1, ddof=1))
    lower, upper = np.quantile(np.sort(flat), [tail, 1 - tail], axis=1)
    if errors is not None:
        sd = np.where(is_fixed, 0.0, np.maximum(sd, np.sqrt(errors.robust_variance)))
        lower, upper = (_widened(x, mean, errors.widening(tail), bounds) for x in (lower, upper))
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    varies = ~(is_fixed | is_gap)
    for name, found in convergence(draws[varies]).items():
        columns[name] = np.where(is_gap, np.nan, 1.0 if name == "r_hat" else flat.shape[1])
        columns[name][varies] = found
    return columns


def table_of(
    fit: Fit,
    subject: Subject,
    quantities: Quantities,
    prob: float,
    evidence: Evidence | None = None,
) -> pd.DataFrame:
    warn_if_unsupported(subject, quantities.labels)
    tail, parts, found = tail_of(prob), [], []
    bounds = np.array([-np.inf, np.inf]) if subject.is_difference else quantities.bounds
    for member in subject.members:
        values, errors = quantities.of(member), None
        if evidence is not None:
            found.append(errors := errors_of(evidence, member, quantities, values)[0])
        draws = np.ascontiguousarray(values.T).reshape(-1, *fit.shape)
        parts.append(_columns(draws, tail, errors, bounds))
    if evidence is not None:
        places = [f" in group {key}" for keys in subject.batch.values() for key in keys]
        is_by_group = fit.rows is not None and evidence.is_batch and bool(places)
        warn_if_doubtful(found, quantities.names, evidence, places if is_by_group else [""])
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns, index_of(subject.batch, quantities.index))


def evidence_if_asked(
    fit: Fit, var_name: str, labels: Labels, robust: bool | None, clusters: Clusters | None
) -> Evidence | None:
    if not wants_robust(robust, clusters):
        return None
    if fit.group != "posterior":
        raise ValueError(f"robust and clusters apply to the posterior, not to group={fit.group!r}.")
    return evidence_for(fit, var_name, labels, clusters)


def estimates_of(
    fit: Fit,
    var_name: str,
    subject: Subject,
    quantities: Quantities,
    prob: float,
    robust: bool | None,
    clusters: Clusters | None,
) -> pd.DataFrame:
    """With robust errors if they are asked for, or else a warning if they should have been."""
    evidence = evidence_if_asked(fit, var_name, subject.labels, robust, clusters)
    table = table_of(fit, subject, quantities, prob, evidence)
    warn_if_too_sure(fit, var_name, robust, clusters)
    if fit.rows is not None and fit.group == "posterior":
        of_population = weak_population(fit.rows) if var_name == "population" else ()
        warn_of(chain(reversed_items(fit.rows), of_population))
    return table
