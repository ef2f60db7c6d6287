"""Smooth, cheap forms of log Z for models that learn σ or the center.

The formulas take NumPy arrays and PyTensor variables alike. They give the *excess* of log Z over
the flat value (d/2) log 2πσ².
"""

from collections.abc import Callable
from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, logsumexp, softmax

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.inputs.numbers import largest_sigma
from pymc_qacorr.laws.normalizer.point_sets import sphere_design
from pymc_qacorr.laws.normalizer.rays import log_theta_along
from pymc_qacorr.laws.normalizer.spherical import matched_width, seconds_per_direction

_POWERS = np.arange(14.0)
#: A table is the largest σ it covers, the excess's slope there, and polynomial coefficients.
TABLE_SIZE = 2 + len(_POWERS)
# Up to this pσ², means over a few directions still carry the integral.
_LARGEST_DISPERSION = 12.0
_N_RADII = 20
# Its sixth power is still a normal float64.
_LEAST_SIGMA = 1e-30
# Keeps the two sigmas that stand for a batch apart, as a share of σ².
_LEAST_SPREAD = 0.02
# Volume ratios flatten far out, so a single sphere belongs a little inside Radau's. On random
# centers of 3 to 5 variables this rate centers the error on zero.
_INWARD = 0.14
# Fractions of the largest σ, denser at the ends so that the polynomial fits evenly.
_FRACTIONS = 0.5 - 0.5 * np.cos(np.pi * np.arange(1, 49) / 48)


def default_nodes(p: int) -> int:
    """Evaluations of θ per evaluation of a learned center's log Z."""
    d = n_pairs(p)
    return {2: 2, 3: 24, 4: 72, 5: 120}.get(p, 4 * d * -(-45 // d) if d <= 105 else 128)


def _n_spheres(p: int, n_nodes: int) -> int:
    if n_nodes >= 4 * default_nodes(p):
        return 3
    return 1 if p <= 5 and n_nodes < 2 * default_nodes(p) else 2


def largest_learned_sigma(p: int) -> float:
    """The σ up to which a learned log Z is accurate. At p = 2 it is exact everywhere."""
    return float(np.sqrt(_LARGEST_DISPERSION / p)) if p > 2 else np.inf


def _radial_profile(center: Array, largest: float, n_nodes: int) -> tuple[CubicSpline, float]:
    """log Θ(r) / r², where Θ is the mean of θ over a sphere, and the largest r it covers."""
    p, d = len(center), n_pairs(len(center))
    reach = matched_width(center, largest) * np.sqrt(d) + 6 * largest
    radii = reach * (np.arange(1, _N_RADII + 1) / _N_RADII) ** 1.5
    # A table is made once, so it can afford more directions than one evaluation in the graph.
    repeats = int(np.clip(0.3 / seconds_per_direction(p) / default_nodes(p), 1, 32))
    directions = sphere_design(repeats * n_nodes // 2, d).reshape(-1, 1, d)
    values = log_theta_along(center, directions, np.concatenate([radii, -radii]))
    means = logsumexp(values.reshape(-1, _N_RADII), axis=0) - np.log(2 * len(directions))
    radii, means = radii[np.isfinite(means)], means[np.isfinite(means)]
    even = CubicSpline(
        np.r_[-radii[::-1], radii], np.r_[(means / radii**2)[::-1], means / radii**2]
    )
    return even, float(radii[-1])


def _radial_law(profile: CubicSpline, reach: float, d: int, sigma: float) -> tuple[Array, Array]:
    """Gauss-Legendre radii, and the logs of their shares of Z over the flat Z."""
    high = min(reach, sigma * (2.5 * np.sqrt(d) + 8))
    nodes, weights = _legendre()
    r = 0.5 * high * (nodes + 1)
    z = r / sigma
    log_chi = (d - 1) * np.log(z) - z * z / 2 - (d / 2 - 1) * np.log(2) - gammaln(d / 2)
    return r, np.log(0.5 * high * weights / sigma) + log_chi + r * r * profile(r)


def _gauss_rule(r: Array, shares: Array, n_spheres: int) -> tuple[Array, Array]:
    """Radii and weights that average low powers of r² exactly.

    A single sphere leaves some weight to the center, where θ is one for free (Gauss-Radau).
    """
    mean = shares @ r**2
    if n_spheres == 1:
        square = shares @ r**4 / mean
        square = mean + (square - mean) / (1 + _INWARD * square)
        return np.sqrt([square]), np.array([mean / square])
    basis = np.linalg.qr(np.sqrt(shares)[:, None] * np.vander(r**2 / mean - 1, n_spheres, True))[0]
    squares, vectors = np.linalg.eigh(basis.T @ (basis * r[:, None] ** 2))
    return np.sqrt(squares), vectors[0] ** 2


@lru_cache(maxsize=1)
def _legendre() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(600)


def _polynomial(values: Array) -> Array:
    fitted = np.polynomial.Chebyshev.fit(_FRACTIONS, values, len(_POWERS) - 1, domain=[0, 1])
    coefficients = fitted.convert(kind=np.polynomial.Polynomial).coef
    return np.pad(coefficients, (0, len(_POWERS) - len(coefficients)))


@lru_cache(maxsize=256)
def _tabulate(center: bytes, p: int, n_nodes: int, n_spheres: int) -> tuple[Array, Array]:
    """A center's table, and polynomials for the radius, profile and weight of each sphere."""
    factor, d = np.frombuffer(center).reshape(p, p), n_pairs(p)
    largest = min(largest_learned_sigma(p), float(largest_sigma(factor)))
    profile, reach = _radial_profile(factor, largest, n_nodes)
    excesses, spheres = [], []
    for sigma in largest * _FRACTIONS:
        r, terms = _radial_law(profile, reach, d, sigma)
        excesses.append(logsumexp(terms))
        radii, weights = _gauss_rule(r, softmax(terms), n_spheres)
        spheres.append([radii / sigma, profile(radii), weights])
    slope = (softmax(terms) @ r**2 / largest**2 - d) / largest
    table = np.r_[largest, slope, _polynomial(np.array(excesses) / _FRACTIONS**2)]
    return table, np.moveaxis(np.apply_along_axis(_polynomial, 0, np.array(spheres)), 0, -1)


def sigma_table(center: Array, n_nodes: int) -> Array:
    """What `tabulated_excess` needs for one center's factor."""
    return _tabulate(center.tobytes(), len(center), n_nodes, 1)[0]


def _powers(fraction: Any) -> Any:
    return fraction[..., None] ** _POWERS


def tabulated_excess(table: Any, sigma: Any, p: int) -> Any:
    """The excess for a fixed center.

    Past the table it curves upward at least as fast as the true value can, so that a chain which
    strays there is never rewarded for it.
    """
    largest, slope = table[..., 0], table[..., 1]
    inside = sigma.clip(1e-100, largest)
    fraction, beyond = inside / largest, sigma - inside
    polynomial = fraction**2 * (table[..., 2:] * _powers(fraction)).sum(axis=-1)
    return polynomial + slope * beyond + p * (p * p - 1) / 24 * beyond**2


def _correction(
    center: Any, sigma: Any, p: int, n_nodes: int, sphere_mean: Callable[..., Any], xp: ModuleType
) -> Any:
    """The log ratio of the center's Z to the identity's, from their volumes on a few spheres."""
    n_spheres, (table, polynomials) = _n_spheres(p, n_nodes), _identity_tables(p, n_nodes)
    design = sphere_design(max(1, n_nodes // (2 * n_spheres)), n_pairs(p))
    powers = _powers(sigma / table[0])
    total, center_weight = 0.0, 1.0
    for k in range(n_spheres):
        stretch, growth, weight = ((row[k] * powers).sum(axis=-1) for row in polynomials)
        radius = sigma * stretch
        at_identity = radius**2 * growth
        # Rolling the coordinates is a rotation, so the spheres' errors do not add up.
        at_center = sphere_mean(center, np.roll(design, k, axis=1), radius, at_identity)
        total = total + weight * xp.exp(at_center - at_identity)
        center_weight = center_weight - weight
    return xp.log(total + center_weight if n_spheres == 1 else total)


def _through_two(
    correction: Callable[[Any], Any], sigma: Any, largest: float, xp: ModuleType
) -> Any:
    """The correction for many sigmas, from two: over σ² it is nearly a line in σ².

    The two lie about a standard deviation to either side of the mean of σ², weighted by σ². That
    also cancels the line's error, to first order, in the sum over the batch.
    """
    squares = sigma**2
    mean = (squares**2).sum() / squares.sum()
    variance = (squares * (squares - mean) ** 2).sum() / squares.sum() + (_LEAST_SPREAD * mean) ** 2
    middle, spread = xp.sqrt(mean**2 + variance), xp.sqrt(variance)
    low, high = middle - spread, xp.minimum(middle + spread, largest**2)
    at_low, at_high = (correction(xp.sqrt(x)) / x for x in (low, high))
    return squares * (at_low + (at_high - at_low) * (squares - low) / (high - low))


def _identity_tables(p: int, n_nodes: int) -> tuple[Array, Array]:
    return _tabulate(np.eye(p).tobytes(), p, max(n_nodes, default_nodes(p)), _n_spheres(p, n_nodes))


def learned_excess(
    center: Any, sigma: Any, p: int, n_nodes: int, sphere_mean: Callable[..., Any], xp: ModuleType
) -> Any:
    """The excess for any center.

    `xp` is NumPy or pytensor.tensor, and `sphere_mean` the value of `log_sphere_mean` in it.
    """
    table = _identity_tables(p, n_nodes)[0]
    inside, excess = sigma.clip(_LEAST_SIGMA, table[0]), tabulated_excess(table, sigma, p)
    centers, sigmas = (getattr(x, "type", x).shape for x in (center, sigma))
    is_shared = set(centers[:-2]) <= {1} and (None in sigmas or np.prod(sigmas) > 2)
    correction = partial(_correction, center, p=p, n_nodes=n_nodes, sphere_mean=sphere_mean, xp=xp)
    if is_shared and _n_spheres(p, n_nodes) < 3:
        return excess + _through_two(correction, inside, table[0], xp)
    return excess + correction(inside)
