"""Kernels' results on both sides of each size at which the compiled code takes another path."""

import numpy as np

from pymc_qacorr.geometry.logarithm import logarithm, logarithm_pullback

SIZES = {
    "one, two and three vectors in a row": (2, 4, 5, 8, 9, 12, 13, 24),
    "warm starts of the decomposition": (10, 11),
    "conjugate gradients": (16, 17),
    "a second slab of pairs": (24, 25, 26),
    "blocks beyond the arena's buffer": (70,),
}


def results():
    """The logarithm and its pullback run the solver, the volume and nearly all of `linalg`."""
    found = {}
    for p in sorted(set().union(*SIZES.values())):
        rng = np.random.default_rng(p)
        center, factor = (
            np.linalg.cholesky(np.corrcoef(rng.normal(size=(p, 4 * p)))) for _ in range(2)
        )
        point = logarithm(center, factor, np.ones(p))
        gradient = logarithm_pullback(center, factor, np.ones(p), *point, point.coordinates, 1, 1)
        found |= {
            f"coordinates {p}": point.coordinates,
            f"log_jacobian {p}": point.log_jacobian,
            f"center_bar {p}": gradient.center_bar,
            f"factor_bar {p}": gradient.factor_bar,
        }
    return found
