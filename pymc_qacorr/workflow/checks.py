"""Plain-language findings about a fitted model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import traces
from pymc_qacorr.geometry.metric import FULL_TOLERANCE, solution
from pymc_qacorr.geometry.restarts import AUTOMATIC
from pymc_qacorr.inputs.numbers import largest_sigma
from pymc_qacorr.laws.density import pull_of
from pymc_qacorr.laws.normalizer import tables
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean
from pymc_qacorr.laws.parameters import distinct_laws
from pymc_qacorr.laws.student import root_times
from pymc_qacorr.ops.constrained_ops import ConstrainedRV
from pymc_qacorr.ops.random import QARV, StudiesRV
from pymc_qacorr.workflow.conflicts import conflicts, constrained_conflicts
from pymc_qacorr.workflow.findings import Finding, Findings
from pymc_qacorr.workflow.fitted import Fitted, fitted
from pymc_qacorr.workflow.misfit import misfits
from pymc_qacorr.workflow.overconfidence import duplicates, too_sure
from pymc_qacorr.workflow.studies import fitted_from_trace, pooled_variables

#: In posterior standard deviations.
_HARMLESS_SHIFT = 0.1
_HARMLESS_SHARE = 0.01
_NORMALIZER_DRAWS = 24
# Above this condition number of the center, the chart's geometry is hard for NUTS.
_STRONG_CONDITION = 30.0


def _solver_doubts(fit: Fitted, solved: Any) -> Iterator[Finding]:
    squares, _, residual, gap, _ = solved
    if fit.op.parametrization == "noncentered" and not fit.is_observed:
        if fit.unconstrained is not None:
            lengths = np.sum(root_times(fit.unconstrained, fit.law, pull_of(fit.law)) ** 2, axis=-1)
            passed, verb = lengths > squares * (1 + 1e-4) + 1e-8, "passed"
        else:
            # Without the sampler's coordinates: is there a longer geodesic that it could have used?
            rival_weight = np.exp(-gap * (2 * np.sqrt(squares) + gap) / (2 * fit.sigmas**2))
            passed, verb = (gap > 0) & (rival_weight > _HARMLESS_SHARE), "may have passed"
        if passed.any():
            yield Finding(
                "cut_locus",
                fit.name,
                f"{passed.any(axis=1).sum()} of {len(passed)} draws checked"
                f"{fit.naming(passed.any(axis=0))} {verb} the point where "
                "the non-centered form stops being one-to-one (the cut locus), so they get too "
                "much weight.",
                'Use parametrization="chart", which is exact there, or a smaller sigma.',
            )
    elif (doubtful := (gap > 0) | ~(residual < 1e-3)).any():
        yield Finding(
            "distance",
            fit.name,
            f"In {doubtful.any(axis=1).sum()} of {len(doubtful)} draws checked"
            f"{fit.naming(doubtful.any(axis=0))}, the distance to "
            "the center had several local solutions or did not converge, so the density may be "
            "off.",
            "This happens when both matrices are nearly singular and far apart. Drop a redundant "
            "variable, or use a center that is nearer the data or less extreme.",
        )


def _excess(fit: Fitted, center: Array, sigma: Any, n_nodes: int) -> Any:
    p, scale = len(center), np.asarray(sigma)
    if "center" not in fit.learned:
        return tables.tabulated_excess(tables.sigma_table(center, n_nodes), scale, p)
    return tables.learned_excess(center, scale, p, n_nodes, lambda *x: log_sphere_mean(*x)[0], np)


def _normalizer_errors(fit: Fitted) -> Iterator[Finding]:
    p = fit.factors.shape[-1]
    if p == 2 or fit.law.nu is not None or not fit.learned:
        return
    limit = min(tables.largest_learned_sigma(p), float(np.median(largest_sigma(fit.centers[:, 0]))))
    too_wide = fit.sigmas > limit
    if (share := too_wide.any(axis=1).mean()) > _HARMLESS_SHARE:
        yield Finding(
            "normalizer",
            fit.name,
            f"In {share:.0%} of the draws sigma is above {limit:.2g}"
            f"{fit.naming(too_wide.any(axis=0))}, where the normalizing "
            "constant is only an upper bound, so large values of sigma get too little weight.",
            "Give sigma a prior that stays below that, or model these matrices with LKJ.",
        )
        return
    used = fit.op.normalizer_nodes or tables.default_nodes(p)
    finer = max(used * 4, tables.default_nodes(p) * (24 if p <= 10 else 6))
    errors = []
    for draw in np.linspace(0, len(fit.sigmas) - 1, _NORMALIZER_DRAWS).astype(int):
        laws, index = distinct_laws(fit.centers[draw], fit.sigmas[draw])
        exact = np.array([_excess(fit, *law, finer) for law in laws])[index]
        if len(laws) > 1 and not np.ptp(fit.centers[draw], axis=0).any():  # As the graph has it.
            found = _excess(fit, fit.centers[draw, 0], fit.sigmas[draw], used)
        else:
            found = np.array([_excess(fit, *law, used) for law in laws])[index]
        errors.append(np.sum(found - exact))
    # Reweighting by exp(error) moves no posterior mean by more than about sd(error) of its own sd.
    if (shift := np.std(errors, ddof=1)) > _HARMLESS_SHIFT:
        yield Finding(
            "normalizer",
            fit.name,
            "The error of the normalizing constant could move the learned center or sigma by "
            f"{shift:.2g} posterior standard deviations.",
            f"Sample again with normalizer_nodes={finer}.",
        )


def _divergences(fits: list[Fitted], count: int) -> Iterator[Finding]:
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
            f"The sampler diverged {count} times, probably because {cause}.",
            'Declare it with parametrization="noncentered", which has the same posterior.',
        )
    if not curable:
        yield Finding(
            "divergences",
            "the model",
            f"The sampler diverged {count} times; non-centering a QA prior is unlikely to help.",
            "Raise target_accept, and look for funnels among the other variables.",
        )


def check(idata: Any, model: pm.Model | None = None) -> Findings:
    """Look for problems with every QA variable of a fitted model, and say what to do.

    It covers prior-data conflict, observed matrices that do not scatter as their law says, outlying
    and repeated studies, pooled values that are too sure, doubtful distances, non-centered draws
    past the cut locus, the error of a learned normalizer, and divergences. It reads up to 2,000
    evenly spaced draws, and does not replace R-hat and ESS. Components of a ``pm.Mixture`` are not
    examined.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    model : Model, optional
        By default the one in context. The trace of a `pooling_model` needs none, but then its
        priors are not examined.

    Returns
    -------
    Findings
        A list of named tuples ``(kind, variable, message, advice)``, which prints as a report.

    Examples
    --------
    A tight prior at 0.8, and data that say -0.8:

    >>> rows = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 50)
    >>> with pm.Model() as model:
    ...     corr = qa.QACorrGaussian("corr", [[1, 0.8], [0.8, 1]], sigma=0.1)
    ...     y = pm.MvNormal("y", mu=0, cov=corr, observed=rows)
    ...     idata = pm.sample(random_seed=1)
    >>> qa.check(idata, model)[0].kind
    'conflict'
    """
    pooled = pooled_variables(idata)
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        if not pooled:
            raise TypeError("model is needed to know the priors. Call qa.check(idata, model).")
        fits = [fitted_from_trace(idata, name) for name in pooled.values()]
    else:
        model = pm.modelcontext(model)
        found = (fitted(idata, model, rv) for rv in model.free_RVs + model.observed_RVs)
        fits = [fit for fit in found if fit is not None]
    if not fits:
        raise ValueError("model has no QACorrGaussian or other variable of pymc_qacorr to check.")
    findings = Findings()
    for fit in fits:
        normalizer = list(_normalizer_errors(fit)) if isinstance(fit.op, QARV) else []
        if fit.is_observed and not normalizer:  # Otherwise the fitted spread itself is in doubt.
            findings += misfits(fit)
        if isinstance(fit.op, QARV):
            findings += conflicts(fit) if fit.law.nu is None or not fit.is_observed else ()
            solved = solution(fit.factors, fit.centers, FULL_TOLERANCE, AUTOMATIC)
            findings += [*_solver_doubts(fit, solved), *normalizer]
        elif isinstance(fit.op, ConstrainedRV) and fit.centers is not None:
            findings += constrained_conflicts(fit)
    for fit in fits:
        if fit.is_observed and isinstance(fit.op, StudiesRV) and fit.keys:
            findings += duplicates(fit.name, fit.matrices[0], fit.parameters["n"][0], fit.keys)
    for center in pooled:
        findings += too_sure(idata, center)
    stats = traces.group(idata, "sample_stats")
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        findings += _divergences(fits, count)
    return findings
