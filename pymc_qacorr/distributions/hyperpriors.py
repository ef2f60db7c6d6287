"""The parameters that the adaptive priors learn, declared in the current model."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions import structures
from pymc_qacorr.transforms.signs import ColumnSignTransform

DEFAULT_RANK = 2
#: Those of sigma's Weibull prior around a structure, the scale in units of a typical sigma. With
#: few rows, a longer tail lets the matrix become nearly singular, where NUTS diverges.
SIGMA_SHAPE, SIGMA_SCALE = 4.0, 1.2
#: The expected squared length of the first factor's weights.
_WEIGHTS_SQUARE = 1.5


def typical_sigma(p: int) -> float:
    """It falls like 1/√p, which keeps a draw's condition number alike at every size."""
    return 1 / math.sqrt(p + 4)


class Axes(NamedTuple):
    """The dims of a set of parameters. Each matrix of the `batch` gets a set of its own."""

    batch: tuple[str, ...] | None = None
    row: str | None = None
    column: str | None = None

    @property
    def matrix(self) -> tuple[str | None, ...] | None:
        return None if self.row is None else (*(self.batch or ()), self.row, self.column)


def _above(name: str, floor: float, median_excess: float, axes: Axes) -> Tensor:
    """Log-normal above a floor. Without the floor, NUTS diverges on strongly correlated rows."""
    z = pm.Normal(f"{name}_z", dims=axes.batch)
    return pm.Deterministic(name, floor + median_excess * pt.exp(z), dims=axes.batch)


def pairwise_sigma(name: str, p: int, axes: Axes) -> Tensor:
    unit = 0.7 * math.sqrt(2) * typical_sigma(p)
    return _above(f"{name}_sigma", 0.4 * unit, 0.2 * unit, axes)


def pairwise_nu(name: str, axes: Axes) -> Tensor:
    return _above(f"{name}_nu", 1.5, 1.5, axes)


def pairwise_mean(name: str, p: int, rank: int, axes: Axes) -> Tensor:
    """W W', where the weights of factor k have either sign, and a variance of about 1.5/(p k).

    Many weights of one known variance would fix their factor's strength, and so weaken a strong
    one. A learned scale leaves the log of their length as open as it is with three variables.
    """
    model, batch = pm.modelcontext(None), axes.batch or ()
    factor = f"{model.name_for(name)}_factor"
    shape, scale = tuple(len(model.coords[dim]) for dim in batch), 1.0
    if p > 3:
        own = {"shape": (*shape, rank), "dims": axes.row and (*batch, factor)}
        scale = pm.LogNormal(f"{name}_weights_scale", 0, math.sqrt(1 / 6 - 1 / (2 * p)), **own)
        scale = scale[..., None, :]
    own = {"shape": (*shape, p, rank), "dims": axes.row and (*batch, axes.row, factor)}
    z = pm.Normal(f"{name}_weights_z", 0, scale, **own, default_transform=ColumnSignTransform())
    weights = z * np.sqrt(_WEIGHTS_SQUARE / (p * np.arange(1, rank + 1))).astype(z.dtype)
    return weights @ weights.mT


def structured_center(name: str, p: int, structure: str, axes: Axes) -> Tensor:
    if structure == "autoregressive":
        return structures.autoregressive(pm.Uniform(f"{name}_r", -1, 1, dims=axes.batch), p)
    # The variance of the variables' mean. Its prior avoids both singular ends, and gives r a mean
    # of zero up to three variables. More leave little room for a negative r.
    variance = pm.Beta(f"{name}_mean_variance", 2, 2 if p == 2 else 4, dims=axes.batch)
    r = pm.Deterministic(f"{name}_r", (p * variance - 1) / (p - 1), dims=axes.batch)
    return structures.exchangeable(r, p)
