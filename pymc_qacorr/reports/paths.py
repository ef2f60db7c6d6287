"""Regressions and path models on the draws of a correlation matrix."""

import pandas as pd
import xarray as xr

from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.reports.evidence import evidence_for
from pymc_qacorr.reports.option_types import At, Clusters, Contrast
from pymc_qacorr.reports.path_model import path_quantities
from pymc_qacorr.reports.subjects import subject_of
from pymc_qacorr.reports.table import table_of
from pymc_qacorr.reports.widening import draws_of

_TERMS = {"r2": "{}", "covariance": "{} ~~ {}", "srmr": "srmr"}


def _in_order_of_appearance(index: pd.Index) -> pd.MultiIndex:
    """With its levels in this order, pandas takes ``table.loc["r2", "mean"]`` without a warning."""
    factorized = [index.get_level_values(i).factorize() for i in range(index.nlevels)]
    codes, levels = zip(*factorized, strict=True)
    return pd.MultiIndex(levels, codes, names=index.names)


def _name_and_model(fit: Fit, var_name: str | None, model: str | None) -> tuple[str, str]:
    """Where the name is left out, the regressions take its place."""
    if model is not None:
        return fit.named(var_name), model
    if var_name is None or "~" not in var_name:
        raise TypeError('model is missing, or has no ~. Write it as in "m ~ x; y ~ m + x".')
    return fit.named(None), var_name


def path_draws(
    idata: Trace | Sampled,
    var_name: str | None = None,
    model: str | None = None,
    *,
    group: str = "posterior",
    at: At | None = None,
    contrast: Contrast | None = None,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> xr.Dataset:
    """The draws behind `paths`, for ArviZ or for effects of your own.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
        A ready model needs none.
    model : str
        The regressions, as in `paths`.
    group : str, default "posterior"
        The group of the trace to read.
    at, contrast, robust, clusters : optional
        As in `summary`. Robust draws are spread out, so that their quantiles are those of `paths`.

    Returns
    -------
    Dataset
        A variable for each kind, with a dimension such as ``direct_term`` whose labels read
        ``"y ~ x"``.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> direct = qa.path_draws(idata, "corr", "m ~ x; y ~ m + x")["direct"]
    >>> through_m = direct.sel(direct_term="m ~ x") * direct.sel(direct_term="y ~ m")
    >>> through_m.dims
    ('chain', 'draw')
    """
    fit, variables = decode(idata, group), {}
    var_name, model = _name_and_model(fit, var_name, model)
    subject = subject_of(fit, var_name, at, contrast)
    quantities = path_quantities(model, subject.labels)
    evidence = evidence_for(fit, var_name, subject.labels, robust, clusters)
    values = draws_of(subject, quantities, evidence)
    kinds = quantities.index.get_level_values("kind")
    for kind in kinds.unique():
        rows = quantities.index[kinds == kind]
        terms = pd.Index([_TERMS.get(kind, "{} ~ {}").format(y, x) for _, y, x in rows])
        axes = subject.batch | {f"{kind}_term": terms}
        variables[kind] = fit.labelled(values[..., kinds == kind], axes)
    return xr.Dataset(variables)


def paths(
    idata: Trace | Sampled,
    var_name: str | None = None,
    model: str | None = None,
    prob: float = 0.9,
    robust: bool | None = None,
    clusters: Clusters | None = None,
    at: At | None = None,
    *,
    group: str = "posterior",
    contrast: Contrast | None = None,
) -> pd.DataFrame:
    """Standardized regressions and path models, for any correlation matrix in a trace.

    The model is fitted to every draw by maximum likelihood, as lavaan would fit it to that matrix.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
        A ready model needs none.
    model : str
        Regressions in lavaan's syntax, apart by newlines or semicolons: ``"m ~ x; y ~ m + x"``.
        ``"y1 ~~ y2"`` lets the errors of two outcomes correlate, which they otherwise do not.
        Labels may hold spaces. Loops and latent variables are refused.
    prob : float, default 0.9
        The probability of the equal-tailed interval.
    robust, clusters, at : optional
        As in `summary`.
    group : str, default "posterior"
        The group of the trace to read.
    contrast : dict, optional
        As in `summary`.

    Returns
    -------
    DataFrame
        `summary`'s columns, indexed by ``(kind, outcome, predictor)``. The kinds are ``"direct"``,
        ``"indirect"`` (over all paths through other variables), ``"total"``, ``"covariance"``
        (for each ``~~``), ``"r2"``, ``"residual"`` (the correlation minus the one that the model
        implies) and ``"srmr"`` (the residuals' root mean square). A label that does not apply is
        ``""``.

    See Also
    --------
    path_draws : The draws behind the table.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> list(qa.paths(idata, "corr", "m ~ x; y ~ m + x").loc["indirect"].index)
    [('y', 'x')]
    """
    fit = decode(idata, group)
    var_name, model = _name_and_model(fit, var_name, model)
    subject = subject_of(fit, var_name, at, contrast)
    quantities = path_quantities(model, subject.labels)
    evidence = evidence_for(fit, var_name, subject.labels, robust, clusters)
    table = table_of(fit, subject, quantities, prob, evidence)
    return table.set_axis(_in_order_of_appearance(table.index))
