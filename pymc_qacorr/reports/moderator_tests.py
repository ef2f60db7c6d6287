"""A Wald test of each moderator over all pairs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_qacorr.arrays import Array, pairs_of
from pymc_qacorr.exceptions import warn
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.records.moderator_design import Moderators
from pymc_qacorr.reports.points import is_supported
from pymc_qacorr.reports.quantities import pair_quantities
from pymc_qacorr.reports.rough_errors import warn_if_doubtful
from pymc_qacorr.reports.subjects import Comparison, moderated_members, slopes_at
from pymc_qacorr.reports.term_evidence import TermEvidence, errors_of

#: With fewer draws for each effect, their covariance is too noisy to invert.
_LEAST_DRAWS_EACH = 10
#: With fewer clusters for each effect, so is their own covariance.
_LEAST_CLUSTERS_EACH = 2


class _Test(NamedTuple):
    wald: float
    df: int
    #: The denominator's, of the robust test's F. Infinite for the posterior's χ².
    df_error: float
    p: float


def _effects(studies: Studies, slopes: list[Comparison]) -> Iterator[tuple[Comparison, Array]]:
    """Differences that are zero without the moderator, each with the pairs that it counts for."""
    if len(slopes) > 1:  # Each level against the earlier ones, for the pairs that both report.
        rounds = [[x._replace(baseline=y.point) for y in slopes[:i]] for i, x in enumerate(slopes)]
    else:
        rounds = [slopes]
    for candidates in rounds:
        is_open = np.True_
        for one in candidates:
            is_known = pairs_of(is_supported(studies.observed, studies.design, one.row[None]))[0]
            if (counts := is_open & is_known).any():
                yield one, counts
            is_open = is_open & ~is_known


def _wald(mean: Array, covariance: Array) -> float:
    scales = np.sqrt(np.diag(covariance))  # The units of the moderators do not matter.
    return float(
        mean / scales @ np.linalg.solve(covariance / np.outer(scales, scales), mean / scales)
    )


def _hotelling(mean: Array, moves: Array, n_free: float) -> _Test:
    """With the clusters' own covariance, which `moves` give as (cluster, effect)."""
    wald, df = _wald(mean, moves.T @ moves), len(mean)
    df_error = n_free - df + 1
    return _Test(wald, df, df_error, scipy.stats.f.sf(wald / df * df_error / n_free, df, df_error))


def _rescaled(plain: _Test, covariance: Array, moves: Array, n_free: float) -> _Test:
    """The posterior's statistic over the clusters' mean inflation of the variance (Rao and Scott).

    It needs only two traces of the clusters' covariance, so few clusters serve any number of
    effects. Where the inflation is uneven, fewer degrees of freedom are left.
    """
    scales, count = np.sqrt(np.diag(covariance)), len(moves)
    whitened = moves / scales
    products = whitened @ np.linalg.solve(covariance / np.outer(scales, scales), whitened.T)
    trace = np.trace(products)
    # A cluster's product with itself would overstate the trace of the square.
    square = (np.sum(products**2) - np.sum(np.diag(products) ** 2)) * count / (count - 1)
    df = float(np.clip(trace**2 / square, 1, plain.df))
    p = scipy.stats.f.sf(plain.wald / trace, df, df * n_free)
    return _Test(plain.wald * plain.df / trace, plain.df, df * n_free, p)


def _test(studies: Studies, slopes: list[Comparison], evidence: TermEvidence | None) -> _Test:
    quantities = pair_quantities(studies.labels, [])
    values, moves, dfs, found = [], [], [], []
    for one, counts in _effects(studies, slopes):
        [member] = moderated_members(studies, studies.labels, [one])
        values.append((own := quantities.of(member))[:, counts])
        if evidence is not None:
            errors, influence = errors_of(evidence, member, quantities, own)
            moves.append(influence.moves[:, counts])
            dfs.append(errors.df[counts])
            found.append(errors._replace(variance=errors.variance * counts))
    if not values:
        return _Test(np.nan, 0, np.nan, np.nan)
    draws = np.hstack(values)
    mean, df = draws.mean(axis=0), draws.shape[1]
    if len(draws) < _LEAST_DRAWS_EACH * df:
        raise ValueError(
            f"test needs at least {_LEAST_DRAWS_EACH * df} draws for the {df} effects of a "
            f"moderator, but idata has {len(draws)}. Sample more draws."
        )
    wald = _wald(mean, covariance := np.atleast_2d(np.cov(draws.T)))
    plain = _Test(wald, df, np.inf, scipy.stats.chi2.sf(wald, df))
    if evidence is None:
        return plain
    warn_if_doubtful(found, quantities.names, evidence)
    n_free = scipy.stats.hmean(np.concatenate(dfs))
    if n_free >= _LEAST_CLUSTERS_EACH * df:
        robust = _hotelling(mean, np.hstack(moves), n_free)
    else:
        robust = _rescaled(plain, covariance, np.hstack(moves), n_free)
    return max(plain, robust, key=lambda test: test.p)  # As an interval, it is never the surer.


def moderator_tests(
    studies: Studies, moderators: Moderators, evidence: TermEvidence | None
) -> pd.DataFrame:
    """`evidence` has the variables in the studies' order."""
    slopes = slopes_at(moderators, np.zeros(len(moderators.mean)))
    tests = {
        name: _test(studies.uncut(), [one for one in slopes if one.name in own], evidence)
        for name, own in moderators.columns.items()
    }
    if confounded := [repr(name) for name, test in tests.items() if not test.df]:
        warn(f"{listing(confounded)} cannot be told from the other moderators, and has no test.")
    return pd.DataFrame(tests.values(), pd.Index(tests, name="moderator"))
