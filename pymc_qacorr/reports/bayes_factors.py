"""Bayes factors against zero: Savage and Dickey's ratio of prior to posterior density."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.distributions.group_priors import draw_groups, draw_prior, spread_priors
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.fits.fit import Fit, decode
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import Labels, listing, positions_in
from pymc_qacorr.reports.option_types import At, Contrast
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.subjects import Member, Subject, subject_of
from pymc_qacorr.reports.table import index_of

#: With fewer draws on one side of zero, the density there is a guess.
_LEAST_BEYOND = 5
_LEAST_DRAWS, _N_BLOCKS, _LARGEST_ERROR = 50, 10, 0.25
_MOST_PRIOR_DRAWS, _LEAST_PRIOR_DRAWS, _PRIOR_ENTRIES = 20_000, 2000, 2_000_000


class _Density(NamedTuple):
    """Each has an entry for each quantity, and is NaN for a constant one."""

    log: Array
    error: Array
    #: Whether zero lies beyond the draws. `log` is then an upper bound.
    is_beyond: Array


def _local_normal(count: Array, sums: Array, width: Array) -> Array:
    """The log density at zero of the normal curve that fits best under a Gaussian kernel there.

    From the kernel's sums of 1, x and x². Unlike a plain kernel estimate, it is exact for a normal
    law even in its tail (Hjort and Jones, 1996).
    """
    mean = sums[1] / sums[0]
    variance = sums[2] / sums[0] - mean**2
    return np.log(sums[0] / count * width / np.sqrt(variance)) - mean**2 / (2 * variance)


def _density_at_zero(draws: Array) -> _Density:
    """From (draw, quantity). The error is a jackknife over blocks of consecutive draws."""
    n, ordered = len(draws), np.sort(draws, axis=0)
    edge = np.clip(0.0, ordered[_LEAST_BEYOND - 1], ordered[-_LEAST_BEYOND])
    spread = stats.iqr(draws, axis=0, scale="normal")
    width = np.where(spread > 1e-12, 3 * spread * n ** (-1 / 6), np.nan)
    blocks = np.array_split(draws - edge, _N_BLOCKS)
    kernels = [stats.norm.pdf(x / width) / width for x in blocks]
    pairs = list(zip(kernels, blocks, strict=True))
    sums = np.array([[(w * x**power).sum(axis=0) for w, x in pairs] for power in range(3)])
    sizes = np.array(list(map(len, blocks)))[:, None]
    with np.errstate(all="ignore"):
        without_one = _local_normal(n - sizes, sums.sum(axis=1, keepdims=True) - sums, width)
        log = _local_normal(np.array(n), sums.sum(axis=1), width)
        # The density falls from the edge to zero, so the few draws out there limit it too.
        log = np.minimum(log, np.log(_LEAST_BEYOND / n / np.abs(edge)))
    return _Density(log, np.sqrt((_N_BLOCKS - 1) * without_one.var(axis=0)), edge != 0)


def _densities(subject: Subject, quantities: Quantities, labels: Labels) -> pd.DataFrame:
    """For the variables `labels`, on Fisher's z.

    That leaves a correlation's density at zero as it is. But two strong correlations are close for
    being near 1 alone, which their plain difference would count as evidence that they are equal.
    """
    positions, parts = positions_in(subject.labels, labels), []
    on_z = quantities._replace(function=lambda matrices: np.arctanh(quantities.function(matrices)))
    for member in subject.members:
        if len(member.matrices) < _LEAST_DRAWS:
            raise ValueError(
                f"bayes_factor needs thousands of draws of the posterior and of the prior, but one "
                f"has {len(member.matrices)}. Sample more."
            )
        baseline = None if member.baseline is None else in_order(member.baseline, positions)
        values = on_z.of(Member(in_order(member.matrices, positions), baseline, member.step))
        parts.append(_density_at_zero(values))
    columns = _Density(*map(np.concatenate, zip(*parts, strict=True)))._asdict()
    return pd.DataFrame(columns, index_of(subject.batch, quantities.index))


def _recorded_prior(rows: RowFit, var_name: str, is_difference: bool) -> Subject:
    """One member stands for all groups, which are alike before the data."""
    record, p = rows.record, len(rows.record.variables)
    count = int(np.clip(_PRIOR_ENTRIES // p**2, _LEAST_PRIOR_DRAWS, _MOST_PRIOR_DRAWS))
    law = record.prior, rows.constant("rows_prior_center"), p, count
    seeds = range(1 + is_difference)
    if record.pooling == "partial" and var_name == "corr":
        population, rng = draw_prior(*law, seed=2), np.random.default_rng(3)
        sigma, strength_sd = (rng.lognormal(*x, count) for x in spread_priors(p).values())
        sides = [draw_groups(population, sigma, strength_sd, seed) for seed in seeds]
    else:
        sides = [draw_prior(*law, seed=seed) for seed in seeds]
    member = Member(sides[0], sides[1] if is_difference else None)
    return Subject({}, record.variables, iter([member]), is_difference)


def _prior_subject(
    idata: Trace, fit: Fit, var_name: str, at: At | None, contrast: Contrast | None
) -> Subject:
    rows = fit.rows
    if rows is not None and rows.record.prior["law"] and var_name in ("corr", "population"):
        return _recorded_prior(rows, var_name, contrast is not None)
    if not fit.has_group("prior"):
        raise ValueError(
            "bayes_factor compares the posterior with the prior, of which idata has no draws. Add "
            "them: prior = pm.sample_prior_predictive(4000, model=model), and then "
            "idata.update(prior), or on PyMC 5 idata.extend(prior)."
        )
    return subject_of(decode(idata, "prior"), var_name, at, contrast)


def _named(table: pd.DataFrame, flags: Array) -> str:
    keys = (x if isinstance(x, tuple) else (x,) for x in table.index[np.asarray(flags)])
    return listing([f"({': '.join(map(str, key))})" for key in keys])


def bayes_factors(
    idata: Trace,
    fit: Fit,
    var_name: str,
    quantities: Quantities,
    at: At | None,
    contrast: Contrast | None,
) -> pd.DataFrame:
    """With the rows of `summary`."""
    subject = subject_of(fit, var_name, at, contrast)
    prior = _densities(
        _prior_subject(idata, fit, var_name, at, contrast), quantities, subject.labels
    )
    posterior = _densities(subject, quantities, subject.labels)
    is_shared = prior.index.nlevels == 1
    keys = posterior.index.get_level_values("pair") if is_shared else posterior.index
    if not prior.index.equals(keys):
        prior = prior.loc[keys]
    prior = prior.set_axis(posterior.index)
    has_none = prior["is_beyond"] | prior["log"].isna()
    cause = (
        f"There is no Bayes factor against zero for {_named(prior, has_none)}: the prior fixes it, "
        "ends at zero, or has hardly a draw on one side of zero."
    )
    if has_none.all():
        raise ValueError(f"{cause} Use a prior that allows both signs, or more draws of it.")
    if has_none.any():
        warn(cause)
    is_bound = posterior["is_beyond"] & ~has_none
    error = np.hypot(prior["error"], posterior["error"])
    log = (prior["log"] - posterior["log"] - 2 * error * is_bound).mask(has_none)
    error = error.mask(is_bound | has_none)
    if (is_rough := error > _LARGEST_ERROR).any():
        warn(
            f"The Bayes factors of {_named(prior, is_rough)} have a Monte Carlo error above "
            f"{_LARGEST_ERROR:.0%}. Sample more draws: four times as many halve the error.",
            AccuracyWarning,
        )
    return pd.DataFrame({"bf10": np.exp(log), "bf10_error": error, "bf10_is_bound": is_bound})
