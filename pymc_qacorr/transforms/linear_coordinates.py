"""Linear coordinates for a table of parameters whose rough posterior covariance is known."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import Chart


class Point(NamedTuple):
    value: Tensor
    log_jacobian: Tensor


def _each_times(rows: Tensor, right: Array) -> Tensor:
    return rows @ right if right.ndim == 2 else (rows[..., None] * right).sum(axis=-2)


class LinearTransform(Chart):
    """origin + unit∘(left (scales∘z) right), or its exponential. Each row may have its own `right`.

    The origin and the unit are those of a `guided` variable, and else 0 and 1.
    """

    name = "guided"
    ndim_supp = 0

    def __init__(
        self,
        right: Array | None = None,
        left: Array | None = None,
        scales: Array | float = 1.0,
        *,
        is_guided: bool = True,
        is_log: bool = False,
    ) -> None:
        self.left, self.right = (None if x is None else FrozenArray.of(x) for x in (left, right))
        self.scales = FrozenArray.of(np.asarray(scales))
        self.is_guided, self.is_log = is_guided, is_log

    def parameters(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return inputs[1:3] if self.is_guided else ()

    @property
    def mean_log_jacobian(self) -> float:
        """That of one entry, without the unit and the exponential."""
        sides = [x.array for x in (self.left, self.right) if x is not None]
        logs = [np.mean(np.linalg.slogdet(x)[1]) / x.shape[-1] for x in sides]
        return float(sum(logs) + np.log(self.scales.array).mean())

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        origin, unit = parameters or (0.0, 1.0)
        moves = ((pt.log(value) if self.is_log else value) - origin) / unit
        moves = moves if self.left is None else np.linalg.inv(self.left.array) @ moves
        moves = moves if self.right is None else _each_times(moves, np.linalg.inv(self.right.array))
        return moves / self.scales.array

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Point:
        origin, unit = parameters or (0.0, 1.0)
        moves = coordinates * self.scales.array
        moves = moves if self.right is None else _each_times(moves, self.right.array)
        value = origin + unit * (moves if self.left is None else self.left.array @ moves)
        log_jacobian = pt.zeros_like(value) + pt.log(unit) + self.mean_log_jacobian
        return (
            Point(pt.exp(value), log_jacobian + value)
            if self.is_log
            else Point(value, log_jacobian)
        )
