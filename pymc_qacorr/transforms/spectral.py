"""Functions of a Student-t's scale matrix S, without forming it."""

from collections.abc import Callable

import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.laws.parameters import Law


class Spectral:
    """A function of S, which has one eigenvalue along the pull and another across it."""

    def __init__(self, function: Callable[[Tensor], Tensor], law: Law, pull: Tensor | None) -> None:
        self.across = self.along = function(law.sigma**2)
        self.direction = None
        if pull is not None:
            square = pt.square(pull).sum(axis=-1)
            # At the identity there is no pull, and then no direction either.
            self.direction = pull / pt.sqrt(square + 1e-12)[..., None]
            self.share = square / (square + 1e-12)
            self.along = function(law.sigma**2 + law.strength_sd**2 * square)

    def _with(self, z: Tensor, across: Tensor, extra: Tensor) -> Tensor:
        if self.direction is None:
            return across[..., None] * z
        along = extra * (self.direction * z).sum(axis=-1)
        return across[..., None] * z + along[..., None] * self.direction

    def times(self, z: Tensor) -> Tensor:
        return self._with(z, self.across, self.along - self.across)

    def _lengthwise(self) -> Tensor:
        if self.direction is None:
            return self.across
        return self.across + self.share * (self.along - self.across)

    def solve(self, z: Tensor) -> Tensor:
        extra = (self.across - self.along) / (self.across * self._lengthwise())
        return self._with(z, 1 / self.across, extra)

    def log_det(self, d: int) -> Tensor:
        return (d - 1) * pt.log(self.across) + pt.log(self._lengthwise())
