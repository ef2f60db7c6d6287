"""The maximum-likelihood estimates of a path model, for each of many correlation matrices.

The model is y = B y + e, where the errors e have the covariance Ω. An exogenous variable is its own
error. Without correlated errors, least squares gives each row of B. With them, each outcome in turn
is also regressed on what the others' errors say about its own, until nothing changes: residual
iterative conditional fitting (Drton, Eichler and Richardson, 2009).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.reports.equations import PathModel, read_model
from pymc_qacorr.reports.quantities import Quantities, check_complete

#: A smaller residual is zero by the model's structure, but for rounding.
_ROUNDING = 1e-9
_TOLERANCE, _MOST_SWEEPS = 1e-12, 2000
#: So many stay in the processor's cache.
_MATRICES_AT_ONCE = 200
_BOUNDS = {"r2": (0, 1), "srmr": (0, np.inf)}


def _solved(a: Array, b: Array) -> Array:
    return np.linalg.solve(a, b[..., None])[..., 0]


def _least_squares(c: Array, model: PathModel) -> tuple[Array, Array]:
    direct, errors = np.zeros_like(c), c.copy()
    for y, xs in model.equations.items():
        direct[:, y, xs] = _solved(in_order(c, xs), c[:, xs, y])
        errors[:, y, :] = errors[:, :, y] = 0.0
        errors[:, y, y] = 1 - np.sum(direct[:, y] * c[:, y], axis=-1)
    return direct, errors


def _sweep(c: Array, direct: Array, errors: Array, model: PathModel) -> tuple[Array, Array]:
    direct, errors, identity = direct.copy(), errors.copy(), np.eye(c.shape[-1])
    partners = model.partners
    for y, own in partners.items():
        xs, others = model.equations[y], [other for other in partners if other != y]
        inverse = np.linalg.inv(in_order(errors, others))
        places = [others.index(partner) for partner in own]
        # Each regressor is a row of weights on the variables.
        of_errors = inverse[:, places] @ (identity - direct)[:, others]
        of_causes = np.broadcast_to(identity[xs], (len(c), len(xs), len(identity)))
        regressors = np.concatenate([of_causes, of_errors], axis=1)
        with_all = regressors @ c
        b = _solved(with_all @ regressors.mT, with_all[..., y])
        direct[:, y, xs], covariances = b[:, : len(xs)], b[:, len(xs) :]
        errors[:, y, own] = errors[:, own, y] = covariances
        shared = np.einsum("ni,nij,nj->n", covariances, in_order(inverse, places), covariances)
        errors[:, y, y] = 1 - np.sum(b * with_all[..., y], axis=-1) + shared
    return direct, errors


def _estimates(c: Array, model: PathModel) -> tuple[Array, Array, int]:
    """B and Ω, and the number of matrices for which they have not settled."""
    direct, errors = _least_squares(c, model)
    moving = np.arange(len(c) if model.partners else 0)
    for _ in range(_MOST_SWEEPS):
        if not len(moving):
            break
        before = direct[moving], errors[moving]
        direct[moving], errors[moving] = after = _sweep(c[moving], *before, model)
        changes = np.abs(np.subtract(after, before)) / (1 + np.abs(before))
        moving = moving[changes.max(axis=(0, 2, 3)) > _TOLERANCE]
    return direct, errors, len(moving)


class _Effects(NamedTuple):
    """Each has the axes (matrix, outcome, predictor). R² lies on a diagonal, SRMR anywhere."""

    direct: Array
    indirect: Array
    total: Array
    covariance: Array
    r2: Array
    residual: Array
    srmr: Array


def _effects(c: Array, direct: Array, errors: Array) -> _Effects:
    p = c.shape[-1]
    reach = np.linalg.inv(np.eye(p) - direct)
    residual = c - reach @ errors @ reach.mT
    residual = np.where(np.abs(residual) < _ROUNDING, 0.0, residual)
    srmr = np.sqrt(np.mean(residual[:, *np.tril_indices(p)] ** 2, axis=-1))
    return _Effects(
        direct=direct,
        indirect=reach - np.eye(p) - direct,
        total=reach - np.eye(p),
        covariance=errors,
        r2=1 - errors,
        residual=residual,
        srmr=np.broadcast_to(srmr[:, None, None], c.shape),
    )


def _entries(model: PathModel) -> dict[str, list[tuple[int, int]]]:
    """For each kind, the outcomes and predictors that have it."""
    equations, order = model.equations, range(len(model.used))
    causes: dict[int, set[int]] = {x: set() for x in order}
    remote: dict[int, set[int]] = {}
    for y, xs in equations.items():
        remote[y] = {cause for x in xs for cause in causes[x]}
        causes[y] = remote[y] | set(xs)
    return {
        "direct": [(y, x) for y, xs in equations.items() for x in xs],
        "indirect": [(y, x) for y in equations for x in order if x in remote[y]],
        "total": [(y, x) for y in equations for x in order if x in causes[y]],
        "covariance": sorted(model.covariances, key=lambda pair: (pair[0] not in equations, pair)),
        "r2": [(y, y) for y in equations],
        "residual": [(y, x) for y in equations for x in range(y)],
        "srmr": [(0, 0)],
    }


def _values(model: PathModel, matrices: Array) -> Array:
    """The table's rows. Only the model's own variables take part."""
    check_complete(matrices, "A path model")
    places = {kind: np.transpose(entries) for kind, entries in _entries(model).items() if entries}
    chunks, n_unsettled = [], 0
    for start in range(0, len(matrices), _MATRICES_AT_ONCE):
        c = in_order(matrices[start : start + _MATRICES_AT_ONCE], model.used)
        direct, errors, count = _estimates(c, model)
        effects, n_unsettled = _effects(c, direct, errors)._asdict(), n_unsettled + count
        chunks.append(np.hstack([effects[kind][:, ys, xs] for kind, (ys, xs) in places.items()]))
    if n_unsettled:
        warn(
            f"The estimates of model did not settle in {n_unsettled} of {len(matrices)} draws, "
            "where it is barely identified. Remove a ~~, or an arrow beside one.",
            AccuracyWarning,
        )
    return np.vstack(chunks)


def _check_identified(model: PathModel) -> None:
    """At typical parameters, each must move the implied matrix in a way that no others can."""
    rng, p = np.random.default_rng(0), len(model.used)
    arrows = [(y, x) for y, xs in model.equations.items() for x in xs]
    links = [(y, x) for y, xs in model.partners.items() for x in xs if x < y]
    links += [(y, x) for y in range(p) for x in range(y + 1) if x == y or y not in model.equations]
    direct, errors = np.zeros((p, p)), np.eye(p)
    direct[*np.transpose(arrows)] = rng.uniform(0.3, 1, len(arrows)) / np.sqrt(p)
    errors[*np.transpose(links)] += rng.uniform(0.3, 1, len(links)) / p
    reach = np.linalg.inv(np.eye(p) - direct)
    implied = reach @ (errors + errors.T) @ reach.T
    moves = [np.outer(reach[:, y], implied[x]) for y, x in arrows]
    moves += [np.outer(reach[:, y], reach[:, x]) for y, x in links]
    if np.linalg.matrix_rank([(move + move.T).ravel() for move in moves]) < len(moves):
        raise ValueError(
            "model is not identified: the correlations cannot tell its arrows from its correlated "
            "errors. Between two variables keep either ~ or ~~, or add a predictor of the cause "
            "that does not predict the outcome."
        )


def path_quantities(text: str, labels: Labels) -> Quantities:
    model = read_model(text, labels)
    if model.partners:
        _check_identified(model)
    used = tuple(labels[i] for i in model.used)
    names = [
        (kind, "" if kind == "srmr" else used[y], "" if kind in _BOUNDS else used[x])
        for kind, entries in _entries(model).items()
        for y, x in entries
    ]
    index = pd.MultiIndex.from_tuples(names, names=["kind", "outcome", "predictor"])
    bounds = np.transpose([_BOUNDS.get(kind, (-np.inf, np.inf)) for kind, *_ in names])
    return Quantities(partial(_values, model), index, used, bounds)
