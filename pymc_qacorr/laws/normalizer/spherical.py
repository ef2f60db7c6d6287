"""The default rule for log Z: Gauss-Laguerre radii times randomly rotated spherical designs."""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.laws.normalizer.nodes import (
    Integral,
    Tally,
    combine,
    log_flat_normalizer,
    relative_spreads,
    tally,
)
from pymc_qacorr.laws.normalizer.point_sets import (
    LARGEST_REPELLED_DIMENSION,
    orthonormal_rows,
    sphere_design,
)
from pymc_qacorr.laws.normalizer.rays import log_theta_along

_FIRST_REPLICATES = 4
_REPLICATES_AT_ONCE = 64


def random_design(d: int, rng: np.random.Generator) -> Array:
    """Directions whose average is unbiased on the sphere, and if possible exact for low degrees."""
    if d <= LARGEST_REPELLED_DIMENSION:
        return sphere_design(128 if d <= 10 else 256, d) @ orthonormal_rows(d, d, rng)
    return orthonormal_rows(d if d <= 200 else max(2, min(16, 20_000 // d)), d, rng)


def seconds_per_direction(p: int) -> float:
    """A fixed cost model, so that budgets never depend on the clock and results repeat."""
    return 2e-6 + 1e-7 * p**2 + 1.5e-10 * p**4


@lru_cache(maxsize=64)
def _chi_rule(d: int, n_radii: int) -> tuple[Array, Array]:
    """Gauss nodes and log-weights for the length of a standard normal vector.

    SciPy's generalized Laguerre weights overflow beyond 340 coordinates.
    """
    k = np.arange(n_radii)
    halves, vectors = eigh_tridiagonal(2.0 * k + d / 2, np.sqrt(k[1:] * (k[1:] + d / 2 - 1)))
    return np.sqrt(2 * halves), 2 * np.log(np.abs(vectors[0]))


def radial_rule(d: int, sigma: float, width: float, n_radii: int) -> tuple[Array, Array]:
    """Radii and log-weights with Z ≈ Σ weight × (mean of θ at that radius).

    The radii suit a Gaussian of scale `width`.
    """
    lengths, log_weights = _chi_rule(d, n_radii)
    radii = width * lengths
    tilt = 0.5 * (lengths**2 - (radii / sigma) ** 2)
    return radii, log_weights + tilt + log_flat_normalizer(d, width)


def matched_width(center: Array, sigma: float) -> float:
    """The scale of the Gaussian whose typical radius is that of the target."""
    d = n_pairs(len(center))
    directions = sphere_design(max(1, min(24, 2000 // d)), d)
    radius = sigma * np.sqrt(d)
    for _ in range(12):
        times = radius * np.array([0.99, 1.01, -0.99, -1.01])
        values = log_theta_along(center, directions, times).reshape(-1, 2)
        values = values[np.isfinite(values).all(axis=1)]
        if not len(values):
            break
        previous = radius
        growth = np.mean(values[:, 1] - values[:, 0]) / 0.02 / radius
        radius = 0.5 * sigma * (sigma * growth + np.sqrt((sigma * growth) ** 2 + 4 * d))
        if abs(radius - previous) < 0.1 * sigma:
            break
    return float(radius / np.sqrt(d))


def _replicates(
    center: Array, radius: float, log_weight: float, count: int, rng: np.random.Generator
) -> list[Tally]:
    d = n_pairs(len(center))
    tallies = []
    for done in range(0, count, _REPLICATES_AT_ONCE):
        size = min(_REPLICATES_AT_ONCE, count - done)
        velocities = radius * np.stack([random_design(d, rng) for _ in range(size)])
        values = log_theta_along(center, velocities, [1.0, -1.0])
        values += log_weight - np.log(values[0].size)
        tallies += [
            tally(value.T.ravel(), np.vstack([velocity, -velocity]))
            for value, velocity in zip(values, velocities, strict=True)
        ]
    return tallies


def spherical_integral(
    center: Array,
    sigma: float,
    goal: float,
    most_directions: float,
    rng: np.random.Generator,
    least_efficiency: float = 0.0,
) -> Integral | None:
    """Add replicates where they help most, until the standard error or the budget is reached.

    Returns None as soon as the weights on the main sphere have a smaller effective share than
    `least_efficiency`.
    """
    d = n_pairs(len(center))
    n_radii = 12 if d <= 10 else 6 if d <= 200 else 4
    radii, log_weights = radial_rule(d, sigma, matched_width(center, sigma), n_radii)
    strata: list[list[Tally]] = [[] for _ in radii]
    wanted = np.full(n_radii, _FIRST_REPLICATES)
    while True:
        for stratum, radius, weight, count in zip(strata, radii, log_weights, wanted, strict=True):
            stratum += _replicates(center, radius, weight, count - len(stratum), rng)
        integral = combine(strata, "spherical designs in normal coordinates")
        main = combine([max(strata, key=lambda stratum: stratum[0].log_total)], "")
        if not main.ess >= least_efficiency * main.n_nodes:
            return None
        affordable = 2 * most_directions / integral.n_nodes
        if not integral.stderr > goal or affordable < 1.1:
            return integral
        growth = min(1.2 * (integral.stderr / max(goal, 1e-100)) ** 2, affordable, 4.0)
        spreads = relative_spreads(strata)
        total = growth * sum(map(len, strata))
        wanted = np.maximum(wanted, np.ceil(total * spreads / spreads.sum()).astype(int))
