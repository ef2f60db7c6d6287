"""Where H is proved to be positive definite, which spares the O(p⁴) work of forming it.

The proof is in the manual. The *width* is the spread max λ - min λ of a ray, and the *stiffness*
bounds the largest eigenvalue of S∘S⁻¹ at either of its ends.
"""

import math

from pymc_qacorr.compiled import Matrix, inlined, routine
from pymc_qacorr.geometry.volume import Orbit, orbit_of

#: Below this width the bound holds whatever the matrices are.
SAFE_SPREAD = 4.5


@routine
def stiffness_of(orbit: Orbit) -> float:
    """By Gershgorin's theorem."""
    largest = 1.0
    for i in range(len(orbit.matrix)):
        row_sum = 0.0
        for j in range(len(orbit.matrix)):
            row_sum += abs(orbit.matrix[i, j] * orbit.precision[i, j])
        largest = max(largest, row_sum)
    return largest


@inlined
def _meets_bound(width: float, stiffness: float) -> bool:
    skew_share = (stiffness - 1.0) / (stiffness + 1.0)
    return width / math.tanh(0.5 * width) - 2.0 > skew_share * width * width / 8.0


@routine
def is_proved_convex(center: Orbit, factor: Matrix, width: float) -> bool:
    """Whether the objective of these two is strictly convex wherever it has at most this width."""
    if width < SAFE_SPREAD or _meets_bound(width, stiffness_of(center)):
        return True
    own = orbit_of(factor)
    return own.is_valid and _meets_bound(width, stiffness_of(own))
