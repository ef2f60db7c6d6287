"""The means, scales and slopes of a `correlation_model`.

Their priors are vague relative to the data's own location and scale, so no unit matters. The
sampler moves each in units of its rough posterior: a mean by its group's sd, which avoids a funnel
in small groups, and a log sd from where the correlations put it. Chains start at the rough
estimates: from the priors' means, hundreds of sds away, they can be flung into a minor mode.

Nearly singular rows fix the ratios of the sds almost exactly, given the correlations. There the
sampler is guided by a closer solution for them, which costs a linear solve for each group.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, in_order
from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.compat.support_points import NormalFromZero
from pymc_qacorr.distributions.guided_normal import GuidedRoots, guided_normal
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate, within_groups
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.transforms.anchored import needs_anchor
from pymc_qacorr.transforms.fixed_roots import FixedRoots

#: The prior sds of a mean, and of the slope for one sd of a covariate, in the variable's own sds.
_VAGUE = 10.0
#: That of a latent variable's slope. Where a covariate separates the answers, nothing else holds
#: it.
_LATENT_SLOPE_SD = 2.0
#: Far from the rows' correlations, one Newton step may overshoot, even to a negative sd.
_MOST_RATIO = 5.0


class Margins(NamedTuple):
    """Means and sds are (group, variable), and slopes (covariate, variable)."""

    means: Tensor
    sds: Tensor
    slopes: Tensor | None


class _Continuous(NamedTuple):
    """The continuous variables, which have a mean and an sd to learn."""

    positions: Array
    dims: tuple[str, ...]

    def block(self, matrices: Array) -> Array:
        return in_order(matrices, self.positions.tolist())

    def normal(
        self,
        name: str,
        mean: Tensor | Array,
        sd: Tensor | Array,
        covariances: Array,
        guide: tuple[TensorLike, TensorLike] | None,
    ) -> Tensor:
        """(group, variable), with this prior and this rough posterior covariance.

        That is around zero and in a unit of one, unless `guide` has another origin and unit.
        """
        has_groups = len(self.dims) == 2
        own = slice(None) if has_groups else 0
        mean, sd, covariances = mean[own], sd[own], covariances[own]
        shape = covariances.shape[:-1]
        if guide is None:
            roots = FixedRoots(covariances)
            z = NormalFromZero(name, mean, sd, shape=shape, dims=self.dims, default_transform=roots)
        else:
            origin, unit = (pt.atleast_2d(x)[own] for x in guide)
            rv = guided_normal(pm.Normal.dist(mean, sd, shape=shape), origin, unit)
            options = {"dims": self.dims, "default_transform": GuidedRoots(covariances)}
            z = pm.modelcontext(None).register_rv(rv, name, **options)
        return z if has_groups else z[None]

    def placed(self, values: Tensor, otherwise: float, shape: tuple[int, ...]) -> Tensor:
        if len(self.positions) == shape[1]:
            return values
        return pt.full(shape, otherwise)[:, self.positions].set(values)


def _diagonals(values: Array) -> Array:
    return np.eye(values.shape[1]) * values[..., None]


def _share(counts: Array) -> Array:
    """How far so many rows decide an sd, against its prior."""
    return (counts - 1).clip(0) / (counts + 0.5)


def _alignment(rough: RoughEstimate, corr: Tensor, own: _Continuous) -> Tensor:
    """The log d for which D C D is closest to the rows' R, with their information J = n R⁻¹.

    It is one Newton step from d = 1 on ½ d'(J∘C)d − n Σ log d. The part that grows without bound
    as R becomes singular is quadratic, so the step solves it exactly.
    """
    largest = rough.counts.max(axis=1)[:, None, None]
    information = _share(largest) ** 2 * rough.information
    tension = (information * (corr - rough.correlations)).sum(axis=-1)[:, own.positions]
    curvature = _diagonals(np.maximum(rough.counts, 1)) + information * corr
    block = curvature[:, own.positions][:, :, own.positions]
    step = pt.linalg.solve(block, tension, b_ndim=1, check_finite=False)
    return pt.log(pt.clip(1 - step, 1 / _MOST_RATIO, _MOST_RATIO))


def _log_sd_covariances(rough: RoughEstimate, own: _Continuous) -> Array:
    """Given correlations C near the rows' R, the log sds have the precision n I + R∘(n R⁻¹)."""
    precisions = _diagonals(np.maximum(rough.counts, 1)) + rough.correlations * rough.information
    return np.linalg.inv(own.block(precisions))


def _shift(rough: RoughEstimate, corr: Tensor, own: _Continuous) -> Tensor:
    """How far the log sds move with C, to first order."""
    shares, covariances = _share(rough.counts), _log_sd_covariances(rough, own)
    tension = (shares[:, None] * rough.information * (corr - rough.correlations)).sum(axis=-1)
    weights = shares[:, own.positions, None] * covariances
    # Far from a nearly singular R, a linear shift would overshoot without bound.
    return pt.tanh(-(weights * pt.expand_dims(tension[:, own.positions], 1)).sum(axis=-1))


def _sds(
    rough: RoughEstimate,
    guide: RoughEstimate,
    corr: Tensor,
    own: _Continuous,
    alignment: Tensor | None,
) -> Tensor:
    shift = _shift(rough, corr, own)
    expected = np.log(rough.sds[:, own.positions]) + shift
    spread = np.hypot(1.0, rough.log_sd_spread[None, own.positions])
    prior_mean = np.log(rough.typical_sd[own.positions]) - expected
    # Stored traces hold sd_z as an offset from `expected`, so the guide only moves the sampler.
    if alignment is None and guide is not rough:
        alignment = _shift(guide, corr, own)
    origin = None if alignment is None else (alignment - shift, 1.0)
    z = own.normal("sd_z", prior_mean, spread, _log_sd_covariances(guide, own), origin)
    return pt.exp(expected + z)


def _means(rough: RoughEstimate, sds: Tensor, own: _Continuous, alignment: Tensor | None) -> Tensor:
    """At each group's own mean of the covariates. One that a group lacks is like any value."""
    has_it, estimate = rough.counts[:, own.positions] > 0, rough.means[:, own.positions]
    location, scale = rough.location[own.positions], rough.scale[own.positions]
    unit = pt.switch(has_it, sds, scale)
    prior = (location - estimate) / unit, np.where(has_it, _VAGUE, 1.0) * scale / unit
    covariances = np.linalg.inv(rough.information + _diagonals(rough.counts == 0))
    # The covariance is near R in the rough sds, however far C and the aligned sds move together.
    guide = None if alignment is None else (0.0, pt.exp(-alignment))
    z = own.normal("mean_z", *prior, own.block(covariances), guide)
    return estimate + unit * z


def _slopes(rough: RoughEstimate, few: Rows, is_continuous: Array) -> Tensor:
    spans = np.linalg.norm(few.covariates, axis=0) / np.sqrt(few.counts.sum())
    design = within_groups(few.covariates, few, len(rough.means)) / spans
    unit = rough.typical_sd / spans[:, None]
    prior_sd = np.where(is_continuous, _VAGUE * rough.scale, _LATENT_SLOPE_SD) / rough.typical_sd
    z = NormalFromZero(
        "slopes_z",
        -rough.slopes / unit,
        prior_sd,
        dims=("covariate", "row"),
        default_transform=FixedRoots(rough.pooled, np.linalg.inv(design.T @ design)),
    )
    return pm.Deterministic("slopes", rough.slopes + unit * z, dims=("covariate", "row"))


def declare_margins(
    rough: RoughEstimate,
    guide: RoughEstimate,
    few: Rows,
    corr: Tensor,
    is_continuous: Array,
    group_dims: tuple[str, ...],
) -> Margins:
    """A latent variable has the sd 1, and in each group the mean 0: its cuts move instead.

    `guide` is `rough` with the correlations that the sampler's coordinates follow.
    """
    model, shape = pm.modelcontext(None), rough.means.shape
    means, sds, slopes = pt.zeros(shape), pt.ones(shape), None
    if is_continuous.any():
        positions, dim = np.flatnonzero(is_continuous), "row"
        if not is_continuous.all():
            model.add_coord(dim := "continuous", [model.coords["row"][j] for j in positions])
        own = _Continuous(positions, (*group_dims, dim))
        is_anchored = needs_anchor(guide.correlations, guide.pair_sizes)
        alignment = _alignment(guide, corr, own) if is_anchored else None
        own_sds = _sds(rough, guide, corr, own, alignment)
        means = own.placed(_means(guide, own_sds, own, alignment), 0.0, shape)
        sds = own.placed(own_sds, 1.0, shape)
    if few.covariates.shape[1]:
        slopes = _slopes(rough, few, is_continuous)
        means = means - rough.covariate_means @ slopes
    named = []
    for name, x in (("mean", means), ("sd", sds)):
        x = pm.Deterministic(name, x if group_dims else x[0], dims=(*group_dims, "row"))
        named.append(pt.specify_shape(x if group_dims else x[None], shape))
    return Margins(named[0], named[1], slopes)
