"""`correlate` and `pool`."""

from collections.abc import Hashable

import numpy as np

from pymc_qacorr.arrays import MatrixLike, NumbersLike, Seed
from pymc_qacorr.checks.check import findings_of
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.inputs.labels import Names
from pymc_qacorr.inputs.numbers import whole_number
from pymc_qacorr.models.correlation import correlation_model
from pymc_qacorr.models.pooling import pooling_model
from pymc_qacorr.models.ready_model import ReadyModel
from pymc_qacorr.models.row_priors import MatrixPrior
from pymc_qacorr.one_call.result import Result
from pymc_qacorr.one_call.runs import sampled

#: What is left to do once the sampler's own remedies are spent.
_LAST_ADVICE = {
    "divergences": (
        "That is so even with the smallest steps that were tried. A few do little harm. Many come "
        "from variables that are nearly copies, in few rows: drop one, or merge small groups."
    ),
    "convergence": (
        "That is so even after more draws were tried. Raise draws, or compare the chains with "
        "az.plot_trace(result.idata): one may be stuck."
    ),
}


def _result(model: ReadyModel, draws: int, chains: int, random_seed: Seed) -> Result:
    draws, chains = whole_number(draws, "draws", 10), whole_number(chains, "chains")
    if not isinstance(random_seed, np.random.Generator | np.random.SeedSequence | None):
        random_seed = whole_number(random_seed, "random_seed", 0)
    run = sampled(model, draws, chains, np.random.default_rng(random_seed))
    findings = findings_of(run.fit, model, run.mixing)
    findings[:] = [x._replace(advice=_LAST_ADVICE.get(x.kind, x.advice)) for x in findings]
    return Result(run.idata, model, findings)


def correlate(
    data: MatrixLike,
    variables: Names | None = None,
    *,
    groups: Hashable | None = None,
    pooling: str = "partial",
    ordinal: Names | None = None,
    covariates: Names | None = None,
    clusters: Hashable | None = None,
    keep_extremes: bool = False,
    prior: MatrixPrior | None = None,
    draws: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Result:
    """Estimate the correlations in a data frame: build `correlation_model`, sample it and check it.

    After divergences it samples again with smaller steps, and after too few effective draws with
    more of them. It makes at most three runs, of at most eight times `draws`. What is then still
    wrong is among the findings.

    Parameters
    ----------
    data : DataFrame
        A row for each observation, in any units, with any missing cells.
    variables : list of str, optional
        The columns to correlate. By default those that are plainly measurements.
    groups, pooling, ordinal, covariates, clusters, keep_extremes, prior : optional
        As in `correlation_model`. Ordinal columns or a `prior` add some seconds of compiling.
    draws : int, default 1000
        The least number of draws in each chain.
    chains : int, default 4
        They run side by side, on as many cores as there are.
    random_seed : int or Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    Result
        It prints as a short report, and holds the trace ``idata``, the ``model``, and the
        ``findings`` of `check`. Every report and plot takes it in place of a trace.

    See Also
    --------
    summary : The whole table, partial correlations, and differences between groups.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal([170, 70], [8, 12], (30, 2))
    >>> result = qa.correlate(pd.DataFrame(rows, columns=["height", "weight"]), random_seed=1)
    >>> list(qa.summary(result).index)
    ['height, weight']
    """
    model = correlation_model(
        data,
        variables,
        groups=groups,
        pooling=pooling,
        ordinal=ordinal,
        covariates=covariates,
        clusters=clusters,
        keep_extremes=keep_extremes,
        prior=prior,
    )
    return _result(model, draws, chains, random_seed)


def pool(
    matrices: MatrixLike,
    n: NumbersLike | None = None,
    *,
    center: Parameter | None = None,
    sigma: Parameter | None = None,
    strength_sd: Parameter | None = None,
    nu: Parameter | None = None,
    moderators: MatrixLike | None = None,
    pair_scales: MatrixLike | None = None,
    reliabilities: MatrixLike | None = None,
    slopes: Tensor | None = None,
    draws: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Result:
    """Pool reported correlation matrices: build `pooling_model`, sample it and check it.

    It deals with the sampler's troubles as `correlate` does.

    Parameters
    ----------
    matrices : DataArray, array_like, or list or dict of DataFrame
        The result of `read_correlations`, or another stack. NaN is a gap.
    n : int, array_like, dict or Series, optional
        The sample sizes, unless `matrices` has them.
    center, sigma, strength_sd, nu, moderators, pair_scales, reliabilities, slopes : optional
        As in `pooling_model`. A prior of your own adds some seconds of compiling.
    draws, chains, random_seed : optional
        As in `correlate`.

    Returns
    -------
    Result
        As for `correlate`.

    See Also
    --------
    heterogeneity : How much the studies differ.
    plot_studies : A forest plot.

    Examples
    --------
    >>> result = qa.pool([0.31, 0.22, 0.35, 0.18, 0.44], [120, 85, 240, 60, 150], random_seed=1)
    >>> print(qa.summary(result, robust=False)["mean"].round(1).item())
    0.3
    """
    model = pooling_model(
        matrices,
        n,
        center=center,
        sigma=sigma,
        strength_sd=strength_sd,
        nu=nu,
        moderators=moderators,
        pair_scales=pair_scales,
        reliabilities=reliabilities,
        slopes=slopes,
    )
    return _result(model, draws, chains, random_seed)
