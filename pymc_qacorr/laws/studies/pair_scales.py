"""Each pair's factor on sigma, from logs of which only the differences count.

The factors have a root mean square of 1. So sigma follows the pairs with the most spread, which
the studies know best.
"""

import math

from pymc_qacorr.compiled import Matrix, Vector, empty_vector, kernel
from pymc_qacorr.geometry.chart import pair_index
from pymc_qacorr.linalg.basics import dot, exponentials, identity


@kernel("(d),(p)->(p,p)")
def pair_scales(logs: Vector, variables: Vector) -> Matrix:
    """Of `variables` only the length counts."""
    scales, plain = identity(len(variables)), exponentials(1.0, logs)
    unit = math.sqrt(len(logs) / dot(plain, plain))
    for i in range(len(scales)):
        for j in range(i):
            scales[i, j] = scales[j, i] = unit * plain[pair_index(i, j)]
    return scales


@kernel("(d),(p),(p,p),(p,p)->(d)")
def pair_scales_pullback(
    logs: Vector, _variables: Vector, scales: Matrix, scales_bar: Matrix
) -> Vector:
    logs_bar, mean = empty_vector(len(logs)), 0.0
    for i in range(len(scales)):
        for j in range(i):
            logs_bar[pair_index(i, j)] = (scales_bar[i, j] + scales_bar[j, i]) * scales[i, j]
            mean += logs_bar[pair_index(i, j)] / len(logs)
    for i in range(len(scales)):
        for j in range(i):
            logs_bar[pair_index(i, j)] -= mean * scales[i, j] ** 2
    return logs_bar
