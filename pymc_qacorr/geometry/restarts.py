"""The lowest minimum of the alignment objective: when one start may miss it, and the search.

Outside the region of `convexity`, the search restarts if the minimum `_is_risky` or `_is_soft`.
The thresholds come from searches over random pairs; `tests/long/stress.py` measures what they miss.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, inlined, routine
from pymc_qacorr.geometry.convexity import is_proved_convex, stiffness_of
from pymc_qacorr.geometry.hessian import Ray, pair_weights, quarter_hessian
from pymc_qacorr.geometry.newton import Minimum, minimize, natural_start
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.linalg.basics import combined, hadamard, new_vector, spread
from pymc_qacorr.linalg.streams import hashed_uniform
from pymc_qacorr.linalg.triangular import cholesky, is_factor

#: As `starts`: restart only where several minima are plausible.
AUTOMATIC = 0
#: A restart is solved well enough to tell minima apart that differ by this share of f.
ROUGH_TOLERANCE, DISTINCT_SHARE = 3e-4, 1e-7


@routine
def _inflation(orbit: Orbit) -> float:
    largest = 1.0
    for i in range(len(orbit.matrix)):
        largest = max(largest, orbit.matrix[i, i] * orbit.precision[i, i])
    return largest


@inlined
def _is_risky(width: float, stiffness: float) -> bool:
    """Whether a firm minimum may still hide a lower one.

    That was seen from a spread of 10.2 at a stiffness of 27, down to 7.9 at 1e8.
    """
    return (stiffness > 10.0) & (width > 7.0 + 10.0 / stiffness**0.5)


@inlined
def _soft_share(width: float, inflation: float) -> float:
    """A minimum is soft where H/4 falls below this share of N.

    `inflation` is the largest diagonal entry of S∘S⁻¹. No second minimum was seen below a spread
    of 6.4 + 10/√inflation, but with many variables the share is often 0.2 there.
    """
    return 0.1 + 0.2 * (width > 6.2 + 10.0 / inflation**0.5)


@inlined
def _first_restarts(width: float, stiffness: float) -> int:
    """How many restarts to plan. Once one finds a second minimum, `most_restarts` are made.

    Above a stiffness of 1,000, as few as one restart in 30 may reach the lowest.
    """
    return 8 + 56 * (stiffness > 50.0) + 200 * ((width > 13.0) | (stiffness > 1e3))


@inlined
def most_restarts(p: int) -> int:
    """200 up to p = 10. Each costs more with p, so the cap then falls like 1/p², to 8."""
    return max(8, min(200, 2 * (10000 // (p * p))))


@routine
def _is_soft(center: Orbit, ray: Ray, share: float) -> bool:
    """A second minimum is born where H turns singular: look for a loss of curvature against N."""
    hessian = quarter_hessian(ray, pair_weights(ray.logs, ray.roots))
    margin = combined(1.0, hessian, -share, hadamard(center.matrix, center.precision))
    for i in range(len(margin)):
        margin[i, i] -= share
    return not is_factor(cholesky(margin))


@routine
def _restarts_needed(center: Orbit, factor: Matrix, ray: Ray) -> int:
    """Zero, unless the minimum with this ray might not be the lowest."""
    width = spread(ray.logs)
    if is_proved_convex(center, factor, width):
        return 0
    own, stiffness, inflation = orbit_of(factor), stiffness_of(center), _inflation(center)
    if own.is_valid:
        stiffness, inflation = min(stiffness, stiffness_of(own)), min(inflation, _inflation(own))
    if not (_is_risky(width, stiffness) or _is_soft(center, ray, _soft_share(width, inflation))):
        return 0
    return min(_first_restarts(width, stiffness), most_restarts(len(factor)))


@routine
def restart_from(origin: Vector, number: int) -> Vector:
    """`origin` plus a fixed displacement: dense and short, or sparse and long, in turn.

    Opposite pairs make the search the same when the two matrices swap places.
    """
    p, pair, sign = len(origin), number // 2, 1.0 - 2.0 * (number % 2)
    reach, power = ((3.0, 1.0), (6.0, 5.0), (1.0, 1.0), (5.0, 3.0), (8.0, 9.0))[pair % 5]
    start = new_vector(p, 0.0)
    for k in range(p):
        u = 2.0 * hashed_uniform(0, pair * p + k) - 1.0
        start[k] = origin[k] + sign * reach * u**power
    return start


class Search(NamedTuple):
    best: Minimum
    #: How much farther the next-best minimum is; zero if there is none.
    gap: float
    n_starts: int


@routine
def lowest_minimum(center: Orbit, factor: Matrix, tolerance: float, starts: int) -> Search:
    natural = natural_start(center, factor)
    first = minimize(center, factor, natural, tolerance)
    if first.value == np.inf:
        return Search(first, 0.0, 1)
    planned = (
        _restarts_needed(center, factor, first.trial.ray) if starts == AUTOMATIC else starts - 1
    )
    if planned == 0:
        return Search(first, 0.0, 1)
    delta, value, runner_up, done = first.trial.delta, first.value, np.inf, 0
    while done < planned:
        start = restart_from(delta if done % 4 < 2 else natural, done)
        other, done = minimize(center, factor, start, ROUGH_TOLERANCE), done + 1
        if abs(other.value - value) > DISTINCT_SHARE * (1.0 + value):
            runner_up = min(runner_up, max(other.value, value))
            if starts == AUTOMATIC and other.value < np.inf:
                planned = most_restarts(len(factor))
        if other.value < value:
            delta, value = other.trial.delta, other.value
    gap = math.sqrt(runner_up) - math.sqrt(value) if runner_up < np.inf else 0.0
    return Search(minimize(center, factor, delta, tolerance), gap, 1 + done)
