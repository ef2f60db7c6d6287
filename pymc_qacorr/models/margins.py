"""The means, sds and slopes of a `correlation_model`, in the data's units.

Their priors are vague relative to the data's own location and scale, so no unit matters. The
sampler moves each in units of its rough posterior: a mean by its group's sd, which avoids a funnel
in small groups, and a log sd from where the correlations put it. Chains start at the rough
estimates: from the priors' means, hundreds of sds away, they can be flung into a minor mode.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, in_order, symmetric_root
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.distributions.guided import declare_guided
from pymc_qacorr.laws.coordinates.linear import Slopes
from pymc_qacorr.laws.posteriors.group_margins import Margins
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate, within_groups
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.ops.law_ops import Alignment
from pymc_qacorr.transforms.linear_coordinates import LinearTransform

#: The prior sds of a mean, and of the slope for one sd of a covariate, in the variable's own sds.
_VAGUE = 10.0
#: That of a latent variable's slope. Where a covariate separates the answers, nothing else holds
#: it.
_LATENT_SLOPE_SD = 2.0


def _diagonals(values: Array) -> Array:
    return np.eye(values.shape[1]) * values[..., None]


def margins_for(rough: RoughEstimate, is_continuous: Array) -> Margins:
    """Those of all groups. A mean that a group lacks is like any value of its variable."""
    positions, counts = np.flatnonzero(is_continuous).tolist(), np.maximum(rough.counts, 1)
    has_it, largest = rough.counts > 0, rough.counts.max(axis=1)[:, None, None]
    share = (largest - 1).clip(0) / (largest + 0.5)  # How far the rows decide an sd.
    information = is_continuous[:, None] * share**2 * rough.information

    def root(precisions: Array) -> Array:
        own = symmetric_root(np.linalg.inv(in_order(precisions, positions)))
        return own @ np.eye(len(is_continuous))[positions]

    mean_root = root(rough.information + _diagonals(~has_it))
    return Margins(
        information=information,
        at_rest=(information * rough.correlations).sum(axis=-1),
        counts=counts,
        log_sds=is_continuous * np.log(rough.sds),
        sd_root=root(_diagonals(counts) + rough.correlations * rough.information),
        means=is_continuous * rough.means,
        mean_root=mean_root * np.where(has_it, 1.0, rough.scale)[:, None],
        has_it=is_continuous * has_it,
        sd_center=np.log(rough.typical_sd),
        sd_weight=is_continuous / np.hypot(1.0, rough.log_sd_spread),
        mean_center=rough.location,
        mean_weight=is_continuous / (np.where(has_it, _VAGUE, 1.0) * rough.scale),
    )


def slopes_for(rough: RoughEstimate, few: Rows, is_continuous: Array) -> Slopes:
    spans = np.linalg.norm(few.covariates, axis=0) / np.sqrt(few.counts.sum())
    design = within_groups(few.covariates, few, len(rough.means)) / spans
    return Slopes(
        origin=rough.slopes,
        left=symmetric_root(np.linalg.inv(design.T @ design)) / spans[:, None],
        scales=np.ones_like(rough.slopes),
        right=symmetric_root(rough.pooled) * rough.typical_sd,
        prior_sds=np.where(is_continuous, _VAGUE * rough.scale, _LATENT_SLOPE_SD) / spans[:, None],
    )


class Layout(NamedTuple):
    """Which variables hold the margins.

    A latent variable has the sd 1, and in each group the mean 0: its cuts move instead. So the free
    variables are for the continuous ones alone. The `intercept` is the mean where the covariates
    are zero, which is the same point for any rows.
    """

    group_dims: tuple[str, ...]
    is_continuous: Array
    #: The covariates' means over all rows.
    centers: Array
    #: (group, covariate): each group's own means, less those.
    offsets: Array

    @property
    def positions(self) -> Array:
        return np.flatnonzero(self.is_continuous)

    @property
    def sd(self) -> str:
        return "sd" if self.is_continuous.all() else "continuous_sd"

    @property
    def intercept(self) -> str:
        return "mean" if self.is_continuous.all() and not self.centers.size else "intercept"

    def completed(self, stored: dict[str, Any]) -> dict[str, Any]:
        """With the free variables, from ``mean``, ``sd`` and ``slopes``."""
        means, own = stored["mean"], ... if self.is_continuous.all() else (..., self.positions)
        if self.centers.size:
            shift = self.centers @ stored["slopes"]
            means = means - (shift[..., None, :] if self.group_dims else shift)
        return {self.sd: stored["sd"][own], self.intercept: means[own]} | stored


class Declared(NamedTuple):
    """Means, where the centered covariates are zero, and sds are (group, variable)."""

    means: Tensor
    sds: Tensor
    slopes: Tensor | None


def _declare_slopes(own: Slopes) -> Tensor:
    prior, transform = pm.Normal.dist(0, own.prior_sds), LinearTransform(own.right, own.left)
    return declare_guided("slopes", prior, transform, own.origin, 1.0, ("covariate", "row"))


def declare_margins(margins: Margins, slopes: Slopes, layout: Layout, corr: Tensor) -> Declared:
    model, shape, positions = pm.modelcontext(None), margins.means.shape, layout.positions
    is_mixed, groups = not layout.is_continuous.all(), slice(None) if layout.group_dims else 0
    dims = (*layout.group_dims, "continuous" if is_mixed else "row")
    if is_mixed and positions.size:
        model.add_coord(dims[-1], [model.coords["row"][j] for j in positions])

    def own(x: Any) -> Any:
        """The entries of the free variables, from (group, variable) or (variable)."""
        x = x[groups] if x.ndim > 1 else x
        return x[..., positions] if is_mixed else x

    def placed(values: Tensor, others: Tensor) -> Tensor:
        values = values if layout.group_dims else values[None]
        return others[:, positions].set(values) if is_mixed else values

    sds, means, size = pt.ones(shape), pt.zeros(shape), own(margins.means).shape
    ratios = Alignment.batched(corr, margins.information, margins.at_rest, margins.counts)[0]
    if positions.size:
        prior = pm.LogNormal.dist(own(margins.sd_center), 1 / own(margins.sd_weight), shape=size)
        transform = LinearTransform(own(margins.sd_root), is_log=True)
        origin = own(margins.log_sds + pt.log(ratios))
        sds = placed(declare_guided(layout.sd, prior, transform, origin, 1.0, dims), sds)
    steps = _declare_slopes(slopes) if layout.centers.size else None
    # From where the covariates are zero to where they are at each group's own means.
    rise = means if steps is None else (layout.offsets + layout.centers) @ steps
    if positions.size:
        prior = pm.Normal.dist(
            own(margins.mean_center - rise), 1 / own(margins.mean_weight), shape=size
        )
        transform = LinearTransform(own(margins.mean_root))
        guides = own(margins.means - rise), own(pt.switch(margins.has_it, sds / ratios, 1.0))
        means = placed(declare_guided(layout.intercept, prior, transform, *guides, dims), -rise)
    else:
        means = -rise
    means = means if steps is None else means + layout.centers @ steps
    for name, x in (("mean", means), ("sd", sds)):
        if name not in model.named_vars:
            pm.Deterministic(name, x[groups], dims=(*layout.group_dims, "row"))
    return Declared(means, sds, steps)
