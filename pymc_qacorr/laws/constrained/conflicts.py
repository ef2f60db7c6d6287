"""Whether any positive definite matrix meets the constraints, and if not, a few that conflict."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Matrix, Vector, kernel
from pymc_qacorr.laws.constrained.log_chart import Constraints
from pymc_qacorr.laws.constrained.solver import problem_of, solved
from pymc_qacorr.linalg.basics import new_vector

#: The chart's origin is far inside the constraints. If even it has a smaller eigenvalue, only
#: singular matrices meet them.
_LEAST_EIGENVALUE = 1e-9
#: A larger set of pairs is reported as it is: thinning it would take a solve for each.
_MOST_THINNED = 120


class _Origin(NamedTuple):
    is_solved: float
    logs: Vector
    ut: Matrix


@kernel("(p,p),(p,p)->(),(p),(p,p)")
def origin_of(lower: Matrix, upper: Matrix) -> _Origin:
    trial, is_solved = solved(problem_of(new_vector(lower.size, 0.0), lower, upper))
    return _Origin(1.0 if is_solved else 0.0, trial.logarithm.values, trial.logarithm.ut)


def _is_met(origin: _Origin) -> bool:
    return bool(origin.is_solved and origin.logs.min() > np.log(_LEAST_EIGENVALUE))


def _can_meet(constraints: Constraints, pairs: Array) -> bool:
    """With only these pairs constrained, among only their variables."""
    variables, places = np.unique(pairs, return_inverse=True)
    lower, upper = np.full((2, len(variables), len(variables)), [[[-1.0]], [[1.0]]])
    own, given = tuple(places.reshape(-1, 2).T), tuple(pairs.T)
    lower[own], upper[own] = constraints.lower[given], constraints.upper[given]
    return len(pairs) == 0 or _is_met(origin_of(lower, upper))


def conflicting_pairs(constraints: Constraints) -> Array:
    """Rows (i, j), none if the constraints can be met. No pair of a small set can be left out."""
    origin, pairs = origin_of(*constraints), np.argwhere(constraints.is_constrained)
    if _is_met(origin):
        return pairs[:0]
    # The solver has run off along a proof of the conflict: M's lowest axis weighs the variables.
    axis = np.abs(origin.ut[np.argmin(origin.logs)])
    pairs, count = pairs[np.argsort(-axis[pairs].min(axis=1), kind="stable")], 3
    while count < len(pairs) and _can_meet(constraints, pairs[:count]):
        count += count // 2
    pairs = pairs[:count]
    for drop in reversed(range(len(pairs) if len(pairs) <= _MOST_THINNED else 0)):
        if not _can_meet(constraints, fewer := np.delete(pairs, drop, axis=0)):
            pairs = fewer
    return pairs[np.lexsort(pairs.T)]
