"""The parameters of the laws, checked together."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.alignment import Argument, aligned
from pymc_qacorr.inputs.matrices import broadcast_batches, one_correlation
from pymc_qacorr.inputs.numbers import (
    check_sigma_limit,
    degrees_of_freedom,
    not_negative,
    positive,
    positive_scalar,
    read_numbers,
)
from pymc_qacorr.inputs.reading import Matrices

CHECKS: dict[str, Callable[[object, str], Array]] = {
    "sigma": positive,
    "nu": degrees_of_freedom,
    "strength_sd": not_negative,
}


class Law(NamedTuple):
    """A QA Gaussian if `nu` is None, and else a Student-t. Arrays or PyTensor variables."""

    center: Any
    sigma: Any
    nu: Any = None
    strength_sd: Any = None

    def numbers(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (["sigma"] if self.nu is None else CHECKS)}


def chosen_law(center: object, sigma: object, nu: object, strength_sd: object) -> Law:
    """A `strength_sd` that is not plainly zero selects the Student-t too, with normal tails."""
    is_zero = isinstance(strength_sd, int | float | np.number) and strength_sd == 0
    if nu is None and is_zero:
        return Law(center, sigma)
    return Law(center, sigma, np.inf if nu is None else nu, strength_sd)


def numbers_of(law: Law) -> list[Argument]:
    return [read_numbers(value, name, CHECKS[name]) for name, value in law.numbers().items()]


def checked_law(law: Law, ordered: Sequence[Argument] = ()) -> Law:
    """From checked centers and raw numbers to factors and arrays that broadcast with them.

    `ordered` are its `numbers_of`, if they have been aligned with further arguments.
    """
    center = law.center
    if not ordered:
        center, *ordered = aligned(center, *numbers_of(law)).arguments
    numbers = {number.name: number.values for number in ordered}
    broadcast_batches({center.name: center.batch_shape} | {k: x.shape for k, x in numbers.items()})
    if law.nu is None:
        check_sigma_limit(numbers["sigma"], center.factor)
    return Law(center.factor, **numbers)


def batch_of(law: Law) -> tuple[int, ...]:
    return np.broadcast_shapes(law.center.shape[:-2], *(x.shape for x in law.numbers().values()))


def one_law(
    center: MatrixLike | Matrices, sigma: object, nu: object = None, strength_sd: object = 0
) -> tuple[Matrices, Law]:
    matrix = one_correlation(center, "center")
    law = checked_law(chosen_law(matrix, positive_scalar(sigma, "sigma"), nu, strength_sd))
    if batch_of(law):
        raise ValueError("nu and strength_sd must each be one number here.")
    return matrix, law


def distinct_laws(center: Array, sigma: Array) -> tuple[list[tuple[Array, float]], np.ndarray]:
    """The distinct (factor, sigma) pairs of a batch, and each member's index among them."""
    p = center.shape[-1]
    batch = np.broadcast_shapes(center.shape[:-2], sigma.shape)
    table = np.empty((*batch, p * p + 1))
    table[..., :-1], table[..., -1] = center.reshape(*center.shape[:-2], -1), sigma
    rows, index = np.unique(table.reshape(-1, p * p + 1), axis=0, return_inverse=True)
    return [(row[:-1].reshape(p, p), float(row[-1])) for row in rows], index.reshape(batch)
