"""Independent draws of the QA Gaussian and of LKJ. Each is a function of its own seed alone."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Matrix, Vector, inlined, kernel, routine
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.geometry.frame import lift
from pymc_qacorr.geometry.metric import DENSITY_TOLERANCE, solution
from pymc_qacorr.geometry.restarts import AUTOMATIC
from pymc_qacorr.geometry.theta import ray_of, theta_of
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.laws.sampling.chain import chain_draw
from pymc_qacorr.linalg.basics import dot, filled, identity, new_vector, times
from pymc_qacorr.linalg.streams import Stream, gamma, normal, normals, seeds, stream_of, uniform

#: Rejection accepts about exp(-0.1 (pσ)²) of its proposals; above this pσ a chain is cheaper.
LARGEST_EXACT_SPREAD = 7.0
#: Values of `draw_factor`'s `method`.
CHOOSE, REJECTION, MARKOV = 0, 1, 2
METHODS = {"auto": CHOOSE, "rejection": REJECTION, "markov": MARKOV}
NO_DRAW = (
    "QACorrGaussian has no draw for these parameters: center must be a positive definite "
    "correlation matrix, and sigma positive and small enough that draws are not singular in "
    "float64. If sigma has a prior, give it a lighter tail."
)
#: Ten times what the largest pσ that `rvs` allows needs on average.
_MOST_PROPOSALS = 200_000
#: If so many draws in a row are singular or past the cut locus, the parameters allow none.
MOST_ATTEMPTS = 100
#: A geodesic counts as shortest if its end is this little nearer, as a share and absolutely.
_SHORTCUT_SHARE, _SHORTCUT = 1e-4, 1e-8


@inlined
def _log_sinh(x: float) -> float:
    return x + math.log(-0.5 * math.expm1(-2.0 * x))


@routine
def _bishop_radius(d: int, kappa: float, sigma: float, stream: Stream) -> float:
    """Draw from exp(-r²/2σ²) sinh(κr)^(d-1), under the Gaussian from a tangent to log sinh."""
    touch = sigma * math.sqrt(d)
    for _ in range(8):  # Toward the mode. Any point gives a valid bound.
        touch = 0.5 * (touch + sigma * sigma * (d - 1) * kappa / math.tanh(kappa * touch))
    slope = (d - 1) * kappa / math.tanh(kappa * touch)
    for _ in range(_MOST_PROPOSALS):
        radius = sigma * sigma * slope + sigma * normal(stream)
        if radius > 0.0:
            growth = (d - 1) * (_log_sinh(kappa * radius) - _log_sinh(kappa * touch))
            if math.log(uniform(stream)) < growth - slope * (radius - touch):
                return radius
    return np.nan


@routine
def _propose(x: Vector, center: Orbit, sigma: float, stream: Stream) -> bool:
    """Draw x in place under Bishop's bound on θ, and say whether it stands."""
    d = len(x)
    kappa = math.sqrt(len(center.matrix) / (4.0 * (d - 1)))
    radius, direction = _bishop_radius(d, kappa, sigma, stream), normals(d, stream)
    stretch = radius / math.sqrt(dot(direction, direction))
    for k in range(d):
        x[k] = stretch * direction[k]
    value = theta_of(center, ray_of(center, lift(center, x).tangent)).value
    bound = (d - 1) * (_log_sinh(kappa * radius) - math.log(kappa * radius))
    return math.isnan(radius) or math.log(uniform(stream)) < value - bound


@routine
def _by_rejection(center: Orbit, d: int, sigma: float, stream: Stream) -> Vector:
    """One exact draw from exp(-|x|²/2σ²) θ(x). NaN if none came."""
    if d == 1:
        return times(sigma, normals(d, stream))
    x = new_vector(d, 0.0)
    for _ in range(_MOST_PROPOSALS):
        if _propose(x, center, sigma, stream):
            return x
    return new_vector(d, np.nan)


@routine
def is_shortest(center: Matrix, x: Vector, end: Matrix) -> bool:
    """Whether the geodesic with velocity x is the shortest way to its end, within float64."""
    shortest = solution(end, center, DENSITY_TOLERANCE, AUTOMATIC).value
    return (1.0 - _SHORTCUT_SHARE) * dot(x, x) - _SHORTCUT < shortest < np.inf


@kernel("(p,p),(),(),()->(p,p)")
def draw_factor(center: Matrix, sigma: float, method: float, seed: float) -> Matrix:
    """The Cholesky factor of one draw; NaN if the parameters allow none."""
    p, orbit, stream = len(center), orbit_of(center), stream_of(seed)
    d = p * (p - 1) // 2
    is_exact = method == REJECTION or (method == CHOOSE and p * sigma <= LARGEST_EXACT_SPREAD)
    for _ in range(MOST_ATTEMPTS if 0.0 < sigma < np.inf and orbit.is_valid else 0):
        if is_exact or p == 2:
            x = _by_rejection(orbit, d, sigma, stream)
        else:
            x = chain_draw(orbit, d, sigma, stream)
        if math.isnan(x[0]):
            break
        end = exponential(center, x)
        if is_shortest(center, x, end):
            return end
    return filled(p, p, np.nan)


def independent_factors(
    center: Array,
    sigma: ArrayLike,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    method: str = "auto",
) -> Array:
    factors = draw_factor(center, sigma, METHODS[method], seeds(rng, shape))
    if np.isnan(factors).any():
        raise ValueError(NO_DRAW)
    return factors


@kernel("(p),(),()->(p,p)")
def draw_lkj_factor(rows: Vector, eta: float, seed: float) -> Matrix:
    """Bartlett's Wishart factor with unit rows. `rows` gives only the size."""
    p, stream = len(rows), stream_of(seed)
    if not 0.0 < eta < np.inf:
        return filled(p, p, np.nan)
    factor = identity(p)
    for i in range(1, p):
        for j in range(i):
            factor[i, j] = normal(stream)
        factor[i, i] = math.sqrt(2.0 * gamma(eta + 0.5 * (p - 1 - i), stream))
        length = math.sqrt(dot(factor[i], factor[i]))
        for j in range(i + 1):
            factor[i, j] /= length
    return factor


def lkj_factors(p: int, eta: ArrayLike, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return draw_lkj_factor(np.zeros(p), eta, seeds(rng, shape))
