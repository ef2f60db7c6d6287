"""Deterministic rules for log Z: the two Laplace expansions, and product cubature."""

import numpy as np

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.geometry.curvature import curvature_at
from pymc_qacorr.geometry.tangent import gradient_coordinates
from pymc_qacorr.laws.normalizer.nodes import Integral, combine, log_flat_normalizer, tally
from pymc_qacorr.laws.normalizer.point_sets import sphere_design
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean, log_theta_along
from pymc_qacorr.laws.normalizer.spherical import matched_width

LARGEST_CUBATURE_DIMENSION = 6
_DEFAULT_ORDERS = {1: 4, 3: 24, 6: 8}
_SMALL_RADIUS = 0.03


def curvature_and_gradient(center: Array) -> tuple[float, Array]:
    """Scalar curvature and its gradient for the factor, from the volume of a small sphere."""
    d = n_pairs(len(center))
    value, center_bar, _ = log_sphere_mean(center, sphere_design(d, d), _SMALL_RADIUS, 0.0)
    scale = -6 * d / _SMALL_RADIUS**2
    return scale * float(value), scale * center_bar


def leading_integral(center: Array, sigma: float) -> Integral:
    """(2πσ²)^(d/2). Its error is given as the size of the next term."""
    d = n_pairs(len(center))
    error = abs(curvature_at(center)) * sigma**2 / 6
    value = float(log_flat_normalizer(d, sigma))
    return Integral(
        value=value,
        stderr=error,
        ess=np.nan,
        mean_squared_distance=d * sigma**2,
        mean_coordinates=np.zeros(d),
        n_nodes=0,
        rule="leading Laplace term",
    )


def curvature_integral(center: Array, sigma: float) -> Integral:
    """(2πσ²)^(d/2) (1 - Scal σ²/6). Its error is given as the size of the terms left out."""
    p, d = len(center), n_pairs(len(center))
    correction = -curvature_at(center) * sigma**2 / 6
    if correction <= -1:
        raise ValueError(
            f"sigma={sigma:g} makes the curvature-corrected Z negative. Use the default method."
        )
    drift = gradient_coordinates(center, curvature_and_gradient(center)[1])
    # The next coefficient is unknown; in measurements its term is below pσ²/3 of this one.
    error = correction - np.log1p(correction) + abs(correction) * p * sigma**2 / 3
    return Integral(
        value=float(log_flat_normalizer(d, sigma) + np.log1p(correction)),
        stderr=float(error),
        ess=np.nan,
        mean_squared_distance=sigma**2 * (d + 2 * correction / (1 + correction)),
        mean_coordinates=-(sigma**4) / 6 / (1 + correction) * drift,
        n_nodes=0,
        rule="curvature-corrected Laplace expansion",
    )


def _gauss_hermite(center: Array, sigma: float, width: float, order: int) -> Integral:
    d = n_pairs(len(center))
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    log_weights = np.log(weights * width) + 0.5 * points**2 * (1 - (width / sigma) ** 2)
    grid = np.indices((order,) * (d - 1)).reshape(d - 1, order ** (d - 1)).T
    slices = []
    for first in range(order):
        index = np.column_stack([np.full(len(grid), first), grid])
        nodes = width * points[index]
        rows = nodes.reshape(-1, order if d > 1 else 1, d)
        values = log_theta_along(center, rows, [1.0]).ravel()
        slices.append([tally(values + log_weights[index].sum(axis=1), nodes)])
    return combine(slices, f"Gauss-Hermite cubature of order {order} in normal coordinates")


def cubature_integral(center: Array, sigma: float, n_nodes: int | None) -> Integral:
    """A product rule. Its error is given as the change from two orders lower."""
    p, d = len(center), n_pairs(len(center))
    if d > LARGEST_CUBATURE_DIMENSION:
        raise ValueError(
            f"method='cubature' needs d = p(p-1)/2 <= {LARGEST_CUBATURE_DIMENSION}, so p <= 4, "
            f"but center is {p}×{p}. Use the default method."
        )
    order = (
        _DEFAULT_ORDERS[d] if n_nodes is None else int(np.clip(n_nodes ** (1 / d) + 1e-9, 3, 100))
    )
    width = matched_width(center, sigma)
    fine, coarse = (_gauss_hermite(center, sigma, width, n) for n in (order, order - 2))
    return fine._replace(stderr=abs(fine.value - coarse.value))
