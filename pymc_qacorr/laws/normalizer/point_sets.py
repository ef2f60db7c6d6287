"""Fixed sets of directions that average low-degree polynomials over the sphere almost exactly."""

from functools import lru_cache

import numpy as np

from pymc_qacorr.arrays import Array

_SEED = 20_240_611
_REPULSION_STEPS = 200
# Beyond this many coordinates, no affordable set can cancel fourth powers.
LARGEST_REPELLED_DIMENSION = 21
_MOST_REPELLED_DIRECTIONS = 256


def orthonormal_rows(n: int, d: int, rng: np.random.Generator) -> Array:
    """`n` <= `d` uniformly random orthonormal vectors."""
    q, r = np.linalg.qr(rng.standard_normal((d, n)))
    return np.ascontiguousarray((q * np.sign(np.diagonal(r))).T)


def _repel(directions: Array) -> Array:
    """Descend on the sum of fourth powers of inner products, which a 5-design minimizes."""
    n, d = directions.shape
    velocity = np.zeros_like(directions)
    rate = 0.3 / (1.0 + 9.0 * n / (d * (d + 2)))
    for _ in range(_REPULSION_STEPS):
        inner = directions @ directions.T
        force = (inner * inner * inner) @ directions
        force -= directions * np.sum(force * directions, axis=1, keepdims=True)
        velocity = 0.9 * velocity - rate * force
        directions = directions + velocity
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for _ in range(20):  # Squares, which matter most, become exact.
        values, vectors = np.linalg.eigh(directions.T @ directions)
        directions = directions @ (vectors / np.sqrt(values)) @ vectors.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions


@lru_cache(maxsize=32)
def sphere_design(n: int, d: int) -> Array:
    """`n` unit vectors in `d` coordinates, each standing for itself and its opposite."""
    rng = np.random.default_rng(_SEED)
    can_repel = 1 < d <= LARGEST_REPELLED_DIMENSION and n > d
    if can_repel and n > _MOST_REPELLED_DIRECTIONS:
        count = -(-n // _MOST_REPELLED_DIRECTIONS)
        pieces = (sphere_design((n + piece) // count, d) for piece in range(count))
        directions = np.vstack([piece @ orthonormal_rows(d, d, rng) for piece in pieces])
    else:
        bases = np.vstack([orthonormal_rows(min(d, n - i), d, rng) for i in range(0, n, d)])
        directions = _repel(bases) if can_repel else bases
    directions.flags.writeable = False
    return directions
