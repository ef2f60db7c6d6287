"""Plain-language findings about a fitted model."""

from collections.abc import Iterable, Iterator

import pymc as pm

from pymc_qacorr.checks.findings import Finding, Findings
from pymc_qacorr.checks.misfit import misfits
from pymc_qacorr.checks.mixing import Mixing, divergences, mixing_of, poor_mixing
from pymc_qacorr.checks.normalizer_error import normalizer_errors
from pymc_qacorr.checks.prior_conflict import conflicts, constrained_conflicts
from pymc_qacorr.checks.row_shape import recorded_shapes, shapes
from pymc_qacorr.checks.solver_doubts import solver_doubts
from pymc_qacorr.checks.wrong_margins import wrong_margins
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.fits.fitted import Fitted, from_model, from_studies, has_our_law
from pymc_qacorr.fits.normal_terms import is_normal_term, normal_term
from pymc_qacorr.ops.constrained_ops import ConstrainedRV
from pymc_qacorr.ops.random import QARV, StudiesRV
from pymc_qacorr.ops.row_ops import RowsRV
from pymc_qacorr.reports.doubts import Doubt
from pymc_qacorr.reports.overconfidence import duplicates, too_sure


def _run(report: Findings, title: str, results: Iterable[Finding | str | Unanswerable]) -> bool:
    """Add one check, with its remarks and any part that it left. True if it found something."""
    try:
        results = list(results)
    except Unanswerable as cause:
        report.skipped += (f"{title}. {cause}",)
        return False
    found = [x for x in results if isinstance(x, Finding)]
    report.checked += (title + "".join(f" ({x})" for x in results if isinstance(x, str)),)
    report.skipped += tuple(str(x) for x in results if isinstance(x, Unanswerable))
    report.extend(found)
    return bool(found)


def _findings(kind: str, variable: str, doubts: Iterable[Doubt]) -> Iterator[Finding]:
    return (Finding(kind, variable, *doubt) for doubt in doubts)


def _examine(report: Findings, one: Fitted, are_pooled_groups: bool) -> None:
    name, is_qa = repr(one.name), isinstance(one.op, QARV)
    has_normalizer = is_qa and one.law.nu is None and one.learned and len(one.labels) > 2
    scatter = f"The scatter of {name}, and outlying or reverse-scored matrices"
    if has_normalizer and _run(
        report, f"The normalizing constant of {name}", normalizer_errors(one)
    ):
        report.skipped += (f"{scatter}. Mend the normalizing constant first.",) * one.is_observed
    elif one.is_observed:
        _run(report, scatter, misfits(one))
    conflict = f"Conflict between the prior of {name} and the data"
    if is_qa and (one.law.nu is None or not one.is_observed):
        _run(report, conflict, conflicts(one, are_pooled_groups))
    if isinstance(one.op, ConstrainedRV) and one.centers is not None:
        _run(report, conflict, constrained_conflicts(one))
    if is_qa:
        _run(report, f"The numerical accuracy of the density of {name}", solver_doubts(one))
    if one.is_observed and isinstance(one.op, StudiesRV) and one.keys:
        copies = duplicates(one.matrices[0], one.parameters["n"][0], one.keys)
        _run(report, f"Studies that {name} has twice", _findings("duplicates", one.name, copies))


def _fitted(report: Findings, fit: Fit, model: pm.Model | None) -> list[Fitted]:
    """Each of our variables that can be examined."""
    if model is None:
        report.skipped += ("The priors. Pass the model too: qa.check(idata, model).",)
        names = [*fit.studies, *fit.unreadable]
    else:
        names = [rv.name for rv in model.free_RVs + model.observed_RVs if has_our_law(rv)]
        free = [rv.name for rv in model.free_RVs]
        if free and not any(map(fit.has, free)) and not fit.has_matrices():
            wanted = [name for name in free if name in names] or free
            raise ValueError(f"idata has no draws of {wanted}. Pass the model that was sampled.")
    found = []
    for name in names:
        try:
            if name in fit.studies or name in fit.unreadable:
                found.append(from_studies(fit.studies_named(name, model)))
            elif model is not None:
                found.append(from_model(fit, model, model[name]))
        except Unanswerable as cause:
            report.skipped += (f"All of {name!r}. {cause}",)
    return found


def _own_likelihood(fit: Fit, model: pm.Model, rv: Tensor) -> Iterator[Finding | str]:
    yield from wrong_margins(term := normal_term(fit, model, rv))
    if isinstance(rv.owner.op, RowsRV):
        yield from shapes(term)


def _examine_rows(report: Findings, fit: Fit, model: pm.Model | None) -> None:
    if fit.rows is not None:
        _run(report, "Whether the rows look normal and continuous", recorded_shapes(fit.rows))
    elif model is not None:
        for rv in filter(is_normal_term, model.observed_RVs):
            title = f"The means and scales of {rv.name!r} against its data"
            _run(report, title, _own_likelihood(fit, model, rv))


def check(idata: Trace | Sampled, model: pm.Model | None = None) -> Findings:
    """Look for problems with a fitted model, and say what to do.

    It covers R-hat, ESS and divergences; prior-data conflict; rows that are far from normal, look
    ordinal, or have other means and scales than the model says; observed matrices that do not
    scatter as their law says; outlying, reverse-scored and repeated studies; pooled values of your
    own model that are too sure; doubtful distances; non-centered draws past the cut locus; and the
    error of a learned normalizer. Components of a ``pm.Mixture`` are not examined.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    model : Model, optional
        By default the result's, or the one in context. Without one, the priors are not examined.

    Returns
    -------
    Findings
        A list of named tuples ``(kind, variable, message, advice)``, which prints as a report.
        Its attributes ``checked`` and ``skipped`` say what was examined, and what was not and why.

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
    fit = decode(idata)
    model = idata.model if model is None and isinstance(idata, Sampled) else model
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if model is None and not fit.studies and not fit.has_matrices():
        raise TypeError(
            "idata shows no correlation matrix, so model is needed. Call qa.check(idata, model)."
        )
    return findings_of(fit, model, mixing_of(fit))


def findings_of(fit: Fit, model: pm.Model | None, mixing: Mixing) -> Findings:
    variables = _fitted(report := Findings(), fit, model)
    is_pooled = fit.rows is not None and fit.has("population")
    for one in variables:
        _examine(report, one, is_pooled and one.name == "corr")
    _examine_rows(report, fit, model)
    own_studies = [x for x in fit.studies.values() if "center" in x.names and not x.is_ready_made]
    for center in dict.fromkeys(x.names["center"] for x in own_studies):
        doubts = _findings("too_sure", center, too_sure(fit, center))
        _run(report, f"Whether the intervals of {center!r} are too narrow", doubts)
    _run(report, "Convergence", poor_mixing(fit, mixing))
    _run(report, "Divergences", divergences(fit.n_divergences, variables))
    return report
