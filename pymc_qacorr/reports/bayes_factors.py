"""Bayes factors against zero: Savage and Dickey's ratio of prior to posterior density."""

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.distributions.group_priors import draw_groups, draw_prior, spread_priors
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import Labels, listing, positions_in
from pymc_qacorr.reports.densities_at_zero import Density, density_at_zero
from pymc_qacorr.reports.evidence import Evidence
from pymc_qacorr.reports.option_types import At, Contrast
from pymc_qacorr.reports.quantities import Quantities
from pymc_qacorr.reports.subjects import Member, Subject, subject_of
from pymc_qacorr.reports.table import index_of
from pymc_qacorr.reports.widening import UNBOUNDED, estimate_of

#: Beyond this, a density would be extrapolated too far from the draws.
LARGEST_FACTOR = 10_000.0
#: A factor from the far tail is good to a factor of about two, so only more noise counts there.
_LARGEST_ERROR, _LARGEST_ERROR_IN_TAIL = 0.25, 0.7
_LEAST_DRAWS = 50
_MOST_PRIOR_DRAWS, _LEAST_PRIOR_DRAWS, _PRIOR_ENTRIES = 20_000, 2000, 2_000_000


def _densities(
    subject: Subject, quantities: Quantities, labels: Labels, evidence: Evidence | None = None
) -> pd.DataFrame:
    """For the variables `labels`, on Fisher's z.

    That leaves a correlation's density at zero as it is. But two strong correlations are close for
    being near 1 alone, which their plain difference would count as evidence that they are equal.
    """
    positions, parts = positions_in(subject.labels, labels), []
    on_z = quantities._replace(
        function=lambda x: np.arctanh(quantities.function(in_order(x, positions)))
    )
    for member in subject.members:
        if len(member.matrices) < _LEAST_DRAWS:
            raise ValueError(
                f"bayes_factor needs thousands of draws of the posterior and of the prior, but one "
                f"has {len(member.matrices)}. Sample more."
            )
        estimate = estimate_of(member, on_z, UNBOUNDED, evidence)
        parts.append(density_at_zero(estimate.draws_toward_zero()))
    columns = Density(*map(np.concatenate, zip(*parts, strict=True)))._asdict()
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
    idata: Trace | Sampled, fit: Fit, var_name: str, at: At | None, contrast: Contrast | None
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
    idata: Trace | Sampled,
    fit: Fit,
    var_name: str,
    quantities: Quantities,
    at: At | None,
    contrast: Contrast | None,
    evidence: Evidence | None,
) -> pd.DataFrame:
    """With the rows of `summary`."""
    subject = subject_of(fit, var_name, at, contrast)
    prior = _densities(
        _prior_subject(idata, fit, var_name, at, contrast), quantities, subject.labels
    )
    posterior = _densities(subject, quantities, subject.labels, evidence)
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
    log = (prior["log"] - posterior["log"]).mask(has_none)
    is_bound = log > np.log(LARGEST_FACTOR)
    error = np.hypot(prior["error"], posterior["error"]).mask(is_bound | has_none)
    largest = np.where(posterior["is_beyond"], _LARGEST_ERROR_IN_TAIL, _LARGEST_ERROR)
    if (is_rough := error > largest).any():
        warn(
            f"The Bayes factors of {_named(prior, is_rough)} have a Monte Carlo error above "
            f"{_LARGEST_ERROR:.0%}. Sample more draws: four times as many halve the error.",
            AccuracyWarning,
        )
    factors = np.exp(log.mask(is_bound)).mask(is_bound, LARGEST_FACTOR)
    return pd.DataFrame({"bf10": factors, "bf10_error": error, "bf10_is_bound": is_bound})
