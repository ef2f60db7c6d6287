"""Regressions and path models on the draws of a correlation matrix."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.workflow.draws import check_complete, correlation_draws, labels_of, with_rows
from pymc_qacorr.workflow.equations import Equations, read_equations
from pymc_qacorr.workflow.moderators import center_at
from pymc_qacorr.workflow.table import (
    Rows,
    robust_errors,
    table_of,
    wants_robust,
    warn_if_too_sure,
)

#: A smaller residual is zero by the model's structure, but for rounding.
_ROUNDING = 1e-10
#: So many stay in the processor's cache.
_MATRICES_AT_ONCE = 200


class _Effects(NamedTuple):
    """Each has the axes (..., outcome, predictor). R² lies on a diagonal."""

    direct: Array
    indirect: Array
    total: Array
    r2: Array
    residual: Array


def _exogenous(equations: Equations) -> list[int]:
    predictors = (x for own in equations.values() for x in own if x not in equations)
    return list(dict.fromkeys(predictors))


def _effects(c: Array, equations: Equations) -> _Effects:
    """The outcomes come in causal order, so each row needs only those before it."""
    direct, indirect, total, r2 = np.zeros((4, *c.shape))
    implied = c.copy()  # The entries among exogenous variables stay as they are.
    for y, xs in equations.items():
        covariances = c[..., xs, y]
        b = np.linalg.solve(c[..., xs, :][..., xs], covariances[..., None])[..., 0]
        direct[..., y, xs] = b
        r2[..., y, y] = np.sum(b * covariances, axis=-1)
        weights = direct[..., None, y, :]
        indirect[..., y, :] = (weights @ total)[..., 0, :]
        total[..., y, :] = direct[..., y, :] + indirect[..., y, :]
        row = (weights @ implied)[..., 0, :]
        row[..., y] = np.sum(b * row[..., xs], axis=-1) + 1 - r2[..., y, y]
        implied[..., y, :] = implied[..., :, y] = row
    residual = c - implied
    return _Effects(
        direct=direct,
        indirect=indirect,
        total=total,
        r2=r2,
        residual=np.where(np.abs(residual) < _ROUNDING, 0.0, residual),
    )


def _entries(equations: Equations) -> dict[str, list[tuple[int, int]]]:
    """For each kind, the outcomes and predictors that have it."""
    order = _exogenous(equations) + list(equations)
    causes: dict[int, set[int]] = {x: set() for x in order}
    remote: dict[int, set[int]] = {}
    for y, xs in equations.items():
        remote[y] = {cause for x in xs for cause in causes[x]}
        causes[y] = remote[y] | set(xs)
    return {
        "direct": [(y, x) for y, xs in equations.items() for x in xs],
        "indirect": [(y, x) for y in equations for x in order if x in remote[y]],
        "total": [(y, x) for y in equations for x in order if x in causes[y]],
        "r2": [(y, y) for y in equations],
        "residual": [(y, x) for y in equations for x in order[: order.index(y)]],
    }


def _values(equations: Equations, matrices: Array) -> Array:
    """The table's rows. Only the model's own variables take part."""
    used = _exogenous(equations) + list(equations)
    own = {used.index(y): [used.index(x) for x in xs] for y, xs in equations.items()}
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    places = {kind: np.transpose(entries) for kind, entries in _entries(own).items() if entries}
    chunks = []
    for start in range(0, len(flat), _MATRICES_AT_ONCE):
        chunk = flat[start : start + _MATRICES_AT_ONCE].take(used, -1).take(used, -2)
        effects = _effects(chunk, own)._asdict()
        chunks.append(np.hstack([effects[kind][:, ys, xs] for kind, (ys, xs) in places.items()]))
    return np.vstack(chunks).reshape(*matrices.shape[:-2], -1)


def _rows(model: str, labels: Labels) -> Rows:
    equations = read_equations(model, labels)
    names = [
        (kind, labels[y], "" if kind == "r2" else labels[x])
        for kind, entries in _entries(equations).items()
        for y, x in entries
    ]
    index = pd.MultiIndex.from_tuples(names, names=["kind", "outcome", "predictor"])
    return Rows(partial(_values, equations), index, are_correlations=False)


def _in_order_of_appearance(index: pd.Index) -> pd.MultiIndex:
    """With its levels in this order, pandas takes ``table.loc["r2", "mean"]`` without a warning."""
    factorized = [index.get_level_values(i).factorize() for i in range(index.nlevels)]
    codes, levels = zip(*factorized, strict=True)
    return pd.MultiIndex(levels, codes, names=index.names)


def _draws(idata: Any, var_name: str, group: str, at: Any) -> xr.DataArray:
    if at is not None:
        return center_at(idata, var_name, group, at)
    draws = correlation_draws(idata, var_name, group)
    check_complete(draws.values, "A path model")
    return draws


def path_draws(
    idata: Any, var_name: str, model: str, *, group: str = "posterior", at: Any = None
) -> xr.Dataset:
    """The draws behind `paths`, for ArviZ or for effects of your own.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
    model : str
        The regressions, as in `paths`.
    group : str, default "posterior"
        The group of the trace to read.
    at : dict or list of dict, optional
        As in `summary`.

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
    draws = _draws(idata, var_name, group, at)
    function, index, _ = _rows(model, labels_of(draws))
    values, kinds, variables = function(draws.values), index.get_level_values("kind"), {}
    for kind in kinds.unique():
        terms = [f"{y}" if kind == "r2" else f"{y} ~ {x}" for _, y, x in index[kinds == kind]]
        own = values[..., kinds == kind]
        variables[kind] = with_rows(draws, own, pd.Index(terms, name=f"{kind}_term"))
    return xr.Dataset(variables)


def paths(
    idata: Any,
    var_name: str,
    model: str,
    prob: float = 0.9,
    robust: bool | None = None,
    clusters: Any = None,
    at: Any = None,
    *,
    group: str = "posterior",
) -> pd.DataFrame:
    """Standardized regressions and path models, for any correlation matrix in a trace.

    Each equation is solved by least squares in every draw. That is lavaan's maximum likelihood for
    a model whose errors are uncorrelated.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
    model : str
        Regressions in lavaan's syntax, apart by newlines or semicolons: ``"m ~ x; y ~ m + x"``.
        Labels may hold spaces. Loops, latent variables and correlated errors are refused.
    prob : float, default 0.9
        The probability of the equal-tailed interval.
    robust, clusters, at : optional
        As in `summary`.
    group : str, default "posterior"
        The group of the trace to read.

    Returns
    -------
    DataFrame
        `summary`'s columns, indexed by ``(kind, outcome, predictor)``. The kinds are ``"direct"``,
        ``"indirect"`` (over all paths through other variables), ``"total"``, ``"r2"`` (whose
        predictor is ``""``) and ``"residual"``: the correlation less the one that the model
        implies.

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
    is_robust = wants_robust(robust, clusters)
    if is_robust and group != "posterior":
        raise ValueError(f"robust and clusters apply to the posterior, not to group={group!r}.")
    draws = _draws(idata, var_name, group, at)
    rows = _rows(model, labels_of(draws))
    errors = robust_errors(idata, draws, rows, clusters, at) if is_robust else None
    table = table_of(draws, rows, prob, errors)
    table.index = _in_order_of_appearance(table.index)
    is_share = table.index.get_level_values(-3) == "r2"
    table.loc[is_share, ["lower", "upper"]] = table.loc[is_share, ["lower", "upper"]].clip(0, 1)
    if group == "posterior":
        warn_if_too_sure(idata, var_name, robust, clusters)
    return table
