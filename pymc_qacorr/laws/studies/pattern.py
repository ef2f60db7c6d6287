"""What a study reports, and the parameters of its law."""

import math
from typing import Any, NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, inlined, routine
from pymc_qacorr.linalg.basics import new_vector


class Spread(NamedTuple):
    sigma: float
    #: The variance of sampling, per normal coordinate.
    noise: float
    strength: float
    nu: float


class SpreadGradient(NamedTuple):
    sigma: float
    strength: float
    nu: float


@inlined
def effective_size(n: Any, n_variables: Any) -> Any:
    """Two over this is the noise. It was fitted to Gaussian rows, and is n - 3 for one pair."""
    return n - 1.8 - 0.6 * n_variables


@inlined
def fishers_size(n: Any) -> Any:
    """The same on Fisher's z, where one pair does not know how many others were measured."""
    return n - 3.0


@routine
def measured(study: Matrix) -> Vector:
    """The positions of the variables with a reported pair."""
    positions, count = new_vector(len(study), 0.0), 0
    for i in range(len(study)):
        for j in range(len(study)):
            if i != j and not math.isnan(study[i, j]):
                positions[count], count = i, count + 1
                break
    return positions[:count]


@routine
def reported_pairs(study: Matrix) -> float:
    count = 0.0
    for i in range(len(study)):
        for j in range(i):
            count += not math.isnan(study[i, j])
    return count


@routine
def block(matrix: Matrix, positions: Vector) -> Matrix:
    """These rows and columns, with a unit diagonal. A 1×1 matrix stands for none."""
    m = len(positions) if len(matrix) > 1 else 0
    result = empty(m, m)
    for i in range(m):
        for j in range(m):
            result[i, j] = matrix[int(positions[i]), int(positions[j])] if i != j else 1.0
    return result


@routine
def put_block(part: Matrix, positions: Vector, whole: Matrix, rest: float) -> None:
    """Fill `whole` in place, with `rest` outside the block."""
    for i in range(len(whole)):
        for j in range(len(whole)):
            whole[i, j] = rest
    for i in range(len(part)):
        for j in range(len(part)):
            whole[int(positions[i]), int(positions[j])] = part[i, j]
