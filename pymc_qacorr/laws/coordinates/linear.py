"""Coordinates for a table of slopes, whose rough posterior covariance is a Kronecker product."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, routine
from pymc_qacorr.linalg.basics import hadamard, plus, put, transposed
from pymc_qacorr.linalg.products import product


class Slopes(NamedTuple):
    """They are origin + left (scales∘z) right, with normal priors around zero."""

    origin: Matrix
    left: Matrix
    scales: Matrix
    right: Matrix
    prior_sds: Matrix

    def log_constant(self) -> float:
        """The constant of their prior, with the Jacobian from z."""
        (rows, columns), sides = self.scales.shape, (self.left, self.right)
        log_jacobian = np.dot([columns, rows], [np.linalg.slogdet(x)[1] for x in sides])
        return log_jacobian + np.log(self.scales / (np.sqrt(2 * np.pi) * self.prior_sds)).sum()


@routine
def slopes_at(z: Matrix, own: Slopes) -> Matrix:
    return plus(own.origin, product(product(own.left, hadamard(own.scales, z)), own.right))


@routine
def finish_slopes(slopes: Matrix, own: Slopes, slopes_bar: Matrix, z_bar: Matrix) -> float:
    """Their log prior but for its constant. Its gradient joins `slopes_bar`, which sets `z_bar`."""
    value = 0.0
    for i in range(len(slopes)):
        for j in range(slopes.shape[1]):
            score = slopes[i, j] / own.prior_sds[i, j]
            value -= 0.5 * score * score
            slopes_bar[i, j] -= score / own.prior_sds[i, j]
    turned = product(product(own.left.T, slopes_bar), transposed(own.right))
    put(hadamard(own.scales, turned), z_bar)
    return value
