"""Fit one model under several priors."""

import time
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import MatrixLike
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.traces import Trace, compare_by_loo
from pymc_qacorr.distributions.adaptive import AdaptiveCorr
from pymc_qacorr.distributions.keywords import check_keywords
from pymc_qacorr.distributions.lkj import LKJCorrMatrix
from pymc_qacorr.distributions.qa import QACorrGaussian
from pymc_qacorr.fits.fit import decode
from pymc_qacorr.inputs.matrices import one_correlation, variable_count
from pymc_qacorr.inputs.numbers import positive
from pymc_qacorr.laws.parameters import one_law
from pymc_qacorr.reports.convergence import convergence


class Comparison(NamedTuple):
    """The result of `compare_priors`."""

    #: ArviZ's comparison table, best first, with ``ess_bulk``, ``divergences`` and ``seconds``.
    table: pd.DataFrame
    traces: dict[str, Any]


def _model_under(
    build_model: Callable[[Callable[..., Tensor]], pm.Model],
    prior: Callable[..., Tensor],
    var_name: str | None,
) -> pm.Model:
    model = build_model(prior)
    if not isinstance(model, pm.Model):
        raise TypeError(f"build_model must return its pm.Model, but returned {model!r}.")
    observed = [rv.name for rv in model.observed_RVs]
    if not observed:
        raise ValueError(
            "build_model's model has no observed variable, so LOO has nothing to score. A "
            "correlation_model has one unless its data are ordinal or lazy."
        )
    if (var_name is None and len(observed) != 1) or var_name not in (None, *observed):
        raise ValueError(f"var_name must name the observed variable to score, one of {observed}.")
    return model


def _sampled(model: pm.Model, options: Mapping[str, object]) -> tuple[Trace, dict[str, float]]:
    began = time.perf_counter()
    trace = pm.sample(model=model, **options)
    seconds = time.perf_counter() - began
    fit, free = decode(trace), {rv.name for rv in model.free_RVs}
    sizes = [np.nanmin(convergence(x)["ess_bulk"]) for name, x in fit.scalars() if name in free]
    if not fit.has_group("log_likelihood"):
        pm.compute_log_likelihood(trace, model=model, progressbar=False)
    return trace, {
        "ess_bulk": min(sizes),
        "divergences": fit.n_divergences or 0,
        "seconds": seconds,
    }


def _size(center: MatrixLike | None, n: int | None) -> int:
    if center is None and n is None:
        raise TypeError("compare_priors needs a center, or else n, the number of variables.")
    p = variable_count(n, "n") if center is None else one_correlation(center, "center").p
    if n not in (None, p):
        raise ValueError(f"n={n}, but center has {p} variables. Give the same number.")
    return p


def compare_priors(
    build_model: Callable[[Callable[..., Tensor]], pm.Model],
    center: MatrixLike | None = None,
    sigmas: ArrayLike = (0.1, 0.25, 0.5),
    etas: ArrayLike = (2.0,),
    *,
    n: int | None = None,
    parametrization: str = "chart",
    other_priors: Mapping[str, Callable[..., Tensor]] | None = None,
    var_name: str | None = None,
    **sample_options: object,
) -> Comparison:
    """Fit a model under our priors and under LKJ, and rank them by LOO.

    Parameters
    ----------
    build_model : callable
        A function of one argument, `prior`, that returns a ``pm.Model``. It declares its
        correlation matrix as ``prior("corr")``, with `dims` or `size` if it needs them.
    center : array_like or DataFrame, optional
        The center of the `QACorrGaussian` priors.
    sigmas : array_like, default (0.1, 0.25, 0.5)
        One `QACorrGaussian` prior for each.
    etas : array_like, default (2.0,)
        One `LKJCorrMatrix` prior for each.
    n : int, optional
        The number of variables. It adds `AdaptiveCorr`, by default and exchangeable, and needs no
        `center`.
    parametrization : {"chart", "noncentered"}, default "chart"
        That of the `QACorrGaussian` priors.
    other_priors : dict of callable, optional
        More priors by name, each called like `prior`.
    var_name : str, optional
        The observed variable to score, if there are several.
    **sample_options
        For ``pm.sample``.

    Returns
    -------
    table : DataFrame
        ``az.compare``'s, with the least bulk ESS, the divergences, and the seconds including
        compilation.
    traces : dict
        The trace under each prior, by the table's names.

    Examples
    --------
    >>> center = [[1, 0.6], [0.6, 1]]
    >>> rows = np.random.default_rng(1).multivariate_normal([0, 0], center, 30)
    >>> def build_model(prior):
    ...     with pm.Model() as model:
    ...         pm.MvNormal("y", mu=0, cov=prior("corr"), observed=rows)
    ...     return model
    >>> table, traces = qa.compare_priors(build_model, center, sigmas=[0.2], random_seed=1)
    >>> sorted(table.index)
    ['LKJ(eta=2)', 'QA(sigma=0.2)']
    """
    # pm.sample may ignore a keyword, so a near miss of one of ours is refused here.
    own = ("sigmas", "etas", "parametrization", "other_priors")
    check_keywords(
        "compare_priors", (x for x in sample_options if get_close_matches(x, own, 1, 0.8)), own
    )
    p, priors = _size(center, n), dict(other_priors or {})
    if center is not None:
        around = partial(QACorrGaussian, center=center, parametrization=parametrization)
        for sigma in positive(sigmas, "sigmas").ravel():
            priors[f"QA(sigma={sigma:g})"] = partial(around, sigma=one_law(center, sigma)[1].sigma)
    for structure in () if n is None else ("factors", "exchangeable"):
        priors[f"Adaptive({structure})"] = partial(AdaptiveCorr, n=p, structure=structure)
    for eta in positive(etas, "etas").ravel():
        priors[f"LKJ(eta={eta:g})"] = partial(LKJCorrMatrix, n=p, eta=eta)
    if len(priors) < 2:
        raise ValueError("sigmas and etas must give at least two priors to compare.")
    # Every model is built first, so that a mistake shows before any time is spent sampling.
    models = {name: _model_under(build_model, prior, var_name) for name, prior in priors.items()}
    traces, costs = {}, {}
    for name, model in models.items():
        traces[name], costs[name] = _sampled(model, sample_options)
    table = compare_by_loo(traces, var_name)
    return Comparison(table.join(pd.DataFrame.from_dict(costs, orient="index")), traces)
