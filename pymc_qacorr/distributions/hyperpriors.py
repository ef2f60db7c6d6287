"""The parameters that the adaptive priors learn, declared in the current model."""

import math
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions import structures
from pymc_qacorr.laws.posteriors.adaptive_matrix import Hyperprior
from pymc_qacorr.transforms.signs import ColumnSignTransform

DEFAULT_RANK = 2
#: Those of sigma's Weibull prior around a structure, the scale in units of a typical sigma. With
#: few rows, a longer tail lets the matrix become nearly singular, where NUTS diverges.
SIGMA_SHAPE, SIGMA_SCALE = 4.0, 1.2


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


def hyperprior_of(p: int) -> Hyperprior:
    """Without the floors, NUTS diverges on strongly correlated rows.

    Many weights of one known variance would fix their factor's strength, and so weaken a strong
    one. A learned scale leaves the log of their length as open as it is with three variables.
    """
    unit, scale_sd = 0.7 * math.sqrt(2) * typical_sigma(p), math.sqrt(max(1 / 6 - 1 / (2 * p), 0))
    return Hyperprior(0.4 * unit, 0.2 * unit, nu_floor=1.5, nu_excess=1.5, scale_sd=scale_sd)


def above_floor(name: str, floor: float, median_excess: float, axes: Axes) -> Tensor:
    z = pm.Normal(f"{name}_z", dims=axes.batch)
    return pm.Deterministic(name, floor + median_excess * pt.exp(z), dims=axes.batch)


def factor_weights(name: str, p: int, rank: int, axes: Axes) -> Tensor:
    """In units of their prior sds. They have either sign."""
    model, batch = pm.modelcontext(None), axes.batch or ()
    factor = f"{model.name_for(name)}_factor"
    shape, scale = tuple(len(model.coords[dim]) for dim in batch), 1.0
    if scale_sd := hyperprior_of(p).scale_sd:
        own = {"shape": (*shape, rank), "dims": axes.row and (*batch, factor)}
        scale = pm.LogNormal(f"{name}_weights_scale", 0, scale_sd, **own)[..., None, :]
    own = {"shape": (*shape, p, rank), "dims": axes.row and (*batch, axes.row, factor)}
    return pm.Normal(f"{name}_weights_z", 0, scale, **own, default_transform=ColumnSignTransform())


def structured_center(name: str, p: int, structure: str, axes: Axes) -> Tensor:
    if structure == "autoregressive":
        return structures.autoregressive(pm.Uniform(f"{name}_r", -1, 1, dims=axes.batch), p)
    # The variance of the variables' mean. Its prior avoids both singular ends, and gives r a mean
    # of zero up to three variables. More leave little room for a negative r.
    variance = pm.Beta(f"{name}_mean_variance", 2, 2 if p == 2 else 4, dims=axes.batch)
    r = pm.Deterministic(f"{name}_r", (p * variance - 1) / (p - 1), dims=axes.batch)
    return structures.exchangeable(r, p)
