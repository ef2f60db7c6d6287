"""Whether the sampler has done its job: R-hat, effective sample sizes and divergences."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.fitted import Fitted
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.reports.convergence import convergence

#: Past these a result is not to be trusted. Chance alone passes the ideal ones in short chains.
LARGEST_R_HAT, _LEAST_BULK_ESS, _LEAST_TAIL_ESS = 1.05, 100, 50
_IDEAL_R_HAT, IDEAL_ESS = 1.01, 400
_MOST_ENTRIES = 1000
_COLUMNS = ["ess_bulk", "ess_tail", "r_hat"]
#: The sampler's own coordinates, and an adaptive prior's weights, which may rotate freely.
_NOT_IDENTIFIED = ("__", "_weights_z", "_weights_scale", "_factors_z")
_OF_THE_PRIOR = ("corr_", "population_")
# Above this condition number of the center, the chart's geometry is hard for NUTS.
_STRONG_CONDITION = 30.0


class Mixing(NamedTuple):
    #: The worst entry's ESS and R-hat, for each variable that varies.
    worst: pd.DataFrame
    #: The same without a ready model's prior's own parameters, which are in no table.
    reported: pd.DataFrame

    @property
    def ess(self) -> pd.Series:
        return self.reported[["ess_bulk", "ess_tail"]].min(axis=1)

    @property
    def slow(self) -> pd.DataFrame:
        bulk, tail = self.worst["ess_bulk"], self.worst["ess_tail"]
        return self.worst[(bulk < _LEAST_BULK_ESS) | (tail < _LEAST_TAIL_ESS)]

    @property
    def largest_r_hat(self) -> float:
        return self.worst["r_hat"].max()


def mixing_of(fit: Fit) -> Mixing:
    rows = {}
    for name, draws in fit.scalars():
        draws = draws[:: max(1, math.ceil(len(draws) / _MOST_ENTRIES))].astype(float)
        # A unit diagonal may differ in its last digit.
        varies = np.ptp(draws, axis=(1, 2)) > 1e-6 * np.abs(draws).max(axis=(1, 2), initial=0)
        if varies.any() and not name.endswith(_NOT_IDENTIFIED):
            found = pd.DataFrame(convergence(draws[varies]), columns=_COLUMNS, dtype=float)
            rows[name] = found["ess_bulk"].min(), found["ess_tail"].min(), found["r_hat"].max()
    worst = pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).sort_index()
    of_the_prior = [x for x in rows if fit.rows is not None and x.startswith(_OF_THE_PRIOR)]
    return Mixing(worst, worst.drop(of_the_prior))


def poor_mixing(fit: Fit, mixing: Mixing) -> Iterator[Finding | str]:
    if (worst := mixing.worst).empty and fit.n_draws > 1:
        message = "No variable changes from draw to draw, so the sampler is stuck."
        yield Finding(
            "convergence", "the model", message, "Look at model.debug(), and sample again."
        )
        return
    r_hat, ess, slow = mixing.reported["r_hat"].max(), mixing.ess.min(), mixing.slow
    if np.isnan(ess):
        raise Unanswerable(f"Each chain has only {fit.shape[1]} draws.")
    if apart := list(worst.index[worst["r_hat"] > LARGEST_R_HAT]):
        yield Finding(
            "convergence",
            listing(apart),
            f"The chains disagree: R-hat is up to {mixing.largest_r_hat:.2f}, where it should be "
            f"below {_IDEAL_R_HAT}. No table of this fit can be trusted yet.",
            "Sample with more tune and more draws. If that does not help, compare the chains with "
            "az.plot_trace: one may be stuck, or the posterior may have several modes.",
        )
    elif len(slow):
        worth = slow[["ess_bulk", "ess_tail"]].min().min()
        yield Finding(
            "convergence",
            listing(list(slow.index)),
            f"The draws are worth only {worth:.0f} independent ones (the effective sample size, "
            f"ESS), where intervals need about {IDEAL_ESS}.",
            "Sample more draws.",
        )
    figures = "one chain has no R-hat" if np.isnan(r_hat) else f"R-hat is at most {r_hat:.3f}"
    figures += f", and ESS is at least {ess:.0f}"
    if r_hat > _IDEAL_R_HAT or ess < IDEAL_ESS:
        figures += f" for {mixing.ess.idxmin()!r}"
        if not (apart or len(slow)):
            figures += ", which is enough to explore"
        figures += f"; for a final report, sample until they reach {_IDEAL_R_HAT} and {IDEAL_ESS}"
    yield figures


def divergences(count: int | None, fits: list[Fitted]) -> Iterator[Finding]:
    if count is None:
        raise Unanswerable("idata has no record of them.")
    if not count:
        return
    diverged = "The sampler diverged once" if count == 1 else f"The sampler diverged {count} times"
    curable = [
        fit
        for fit in fits
        if getattr(fit.op, "parametrization", None) == "chart"
        and not fit.is_observed
        and (
            "sigma" in fit.learned or np.linalg.cond(fit.centers[0]).max() ** 2 > _STRONG_CONDITION
        )
    ]
    for fit in curable:
        cause = (
            "a learned sigma makes a funnel"
            if "sigma" in fit.learned
            else "its center is strongly correlated"
        )
        yield Finding(
            "divergences",
            fit.name,
            f"{diverged}, probably because {cause}.",
            'Declare it with parametrization="noncentered", which has the same posterior.',
        )
    if not curable:
        yield Finding(
            "divergences",
            "the model",
            f"{diverged}.",
            "Raise target_accept, as in pm.sample(target_accept=0.95). In a model of your own, "
            "also look for funnels among the other variables.",
        )
