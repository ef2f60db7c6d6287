"""The table of `summary` and `paths`: a row for each quantity, and for each matrix of a batch."""

from itertools import product

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.inputs.numbers import probability
from pymc_qacorr.reports.convergence import convergence
from pymc_qacorr.reports.evidence import Evidence
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.subjects import Subject
from pymc_qacorr.reports.widening import Estimate, estimates


def tail_of(prob: float) -> float:
    return (1 - probability(prob, "prob")) / 2


def index_of(batch: dict[str, pd.Index], rows: pd.Index) -> pd.Index:
    if not batch:
        return rows
    own = list(rows) if rows.nlevels > 1 else [(x,) for x in rows]
    keys = [(*key, *row) for *key, row in product(*batch.values(), own)]
    return pd.MultiIndex.from_tuples(keys, names=[*batch, *rows.names])


def _columns(estimate: Estimate, tail: float, shape: tuple[int, int]) -> dict[str, Array]:
    """`shape` has the numbers of chains and of draws in each."""
    flat = np.ascontiguousarray(estimate.values.T)
    is_constant, is_gap = np.ptp(flat, axis=1) == 0, np.isnan(flat[:, 0])
    # A chain that is stuck has all its entries constant, and must not look perfect.
    is_fixed = is_constant & ~is_constant.all()
    mean = np.where(is_fixed, flat[:, 0], flat.mean(axis=1))
    sd, (lower, upper) = np.where(is_fixed, 0.0, estimate.sd()), estimate.interval(tail)
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    varies = ~(is_fixed | is_gap)
    for name, found in convergence(flat[varies].reshape(-1, *shape)).items():
        columns[name] = np.where(is_gap, np.nan, 1.0 if name == "r_hat" else flat.shape[1])
        columns[name][varies] = found
    return columns


def table_of(
    fit: Fit, subject: Subject, quantities: Quantities, prob: float, evidence: Evidence | None
) -> pd.DataFrame:
    tail = tail_of(prob)
    parts = [_columns(x, tail, fit.shape) for x in estimates(subject, quantities, evidence)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns, index_of(subject.batch, quantities.index))
