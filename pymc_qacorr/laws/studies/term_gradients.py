"""The gradient of each form in `terms`. docs/derivatives.md derives them, under these names."""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, routine
from pymc_qacorr.geometry.logarithm import Located, located_pullback
from pymc_qacorr.geometry.stretch_gradient import RayGradient, scaled_stretch_gradient
from pymc_qacorr.geometry.tangent import entries_pullback
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.laws.student import tail_gradient
from pymc_qacorr.laws.studies.entries_density import entries_gradient
from pymc_qacorr.laws.studies.pattern import Spread, SpreadGradient
from pymc_qacorr.laws.studies.scale_matrix import Basis
from pymc_qacorr.laws.studies.terms import Base, ByPair, Isotropic, OnFishersZ
from pymc_qacorr.linalg.basics import accumulate, combined, identity, mirrored, plus, scaled, zeros
from pymc_qacorr.linalg.products import congruence, inner, sandwich


class TermGradient(NamedTuple):
    """The center's comes by three ways, which `center_gradient` adds up."""

    #: For the center's entries, its whitened factor, and the X of its geodesic to the identity.
    center: Matrix
    whitened: Matrix
    pull: Matrix
    scales: Matrix
    spread: SpreadGradient


@routine
def no_gradient(m: int) -> TermGradient:
    none, spread = zeros(m), SpreadGradient(sigma=0.0, strength=0.0, nu=0.0)
    return TermGradient(center=none, whitened=none, pull=none, scales=none, spread=spread)


@routine
def _through(center: Orbit, located: Located, tangent_bar: Matrix, stretch_bar: float) -> Matrix:
    """The center's whitened gradient, given those for a geodesic's X and its stretch."""
    _, ray, stretch = located
    tangent, base = scaled_stretch_gradient(center, ray, stretch, stretch_bar)
    gradient = RayGradient(tangent=plus(tangent, sandwich(ray.ut, tangent_bar)), base=base)
    return congruence(located_pullback(ray, stretch, gradient).base, ray.ut)


@routine
def isotropic_gradient(
    base: Base, volume_bar: Matrix, located: Located, spread: Spread, term: Isotropic
) -> TermGradient:
    """`volume_bar` is the whitened gradient of -½ log det N at the center."""
    m, solved, pull, strength = len(base.pull), term.solved, base.pull, spread.strength
    d = m * (m - 1) // 2
    weight, nu_bar = tail_gradient(term.quadratic, spread.nu, d)
    lever = combined(weight * inner(solved, pull), solved, -1.0 / term.lengthwise, pull)
    inverse_trace = (d - 1) / term.across + 1.0 / term.lengthwise
    through_tangent = _through(base.orbit, located, scaled(-weight, solved), -1.0)
    return TermGradient(
        center=zeros(m),
        whitened=combined(1.0, through_tangent, -1.0, volume_bar),
        pull=scaled(strength**2, lever),
        scales=zeros(m),
        spread=SpreadGradient(
            sigma=spread.sigma * (weight * inner(solved, solved) - inverse_trace),
            strength=strength * inner(lever, pull),
            nu=nu_bar,
        ),
    )


@routine
def by_pair_gradient(
    base: Base, volume_bar: Matrix, located: Located, basis: Basis, spread: Spread, term: ByPair
) -> TermGradient:
    m, orbit = len(base.pull), base.orbit
    t_bar = entries_gradient(orbit.matrix, basis, spread, term.t)
    own = entries_pullback(orbit, term.tangent, t_bar.residuals)
    pull = entries_pullback(orbit, base.pull, t_bar.pulls)
    whitened = combined(m + 1.0, identity(m), -2.0, volume_bar)
    for part in (own.whitened, pull.whitened, _through(orbit, located, own.tangent, -1.0)):
        accumulate(whitened, 1.0, part)
    return TermGradient(
        center=t_bar.center,
        whitened=whitened,
        pull=pull.tangent,
        scales=t_bar.scales,
        spread=t_bar.spread,
    )


@routine
def fishers_z_gradient(base: Base, basis: Basis, spread: Spread, term: OnFishersZ) -> TermGradient:
    c, residuals = base.orbit.matrix, term.residuals
    t_bar = entries_gradient(c, basis, spread, term.t)
    through_residuals = zeros(len(c))
    for i in range(len(c)):
        for j in range(i):
            if not math.isnan(residuals[i, j]):
                rate = c[i, j] / (1.0 - c[i, j] ** 2)
                own = -t_bar.residuals[i, j] * (1.0 + 2.0 * rate * residuals[i, j]) - rate
                through_residuals[i, j] = through_residuals[j, i] = own
    pull = entries_pullback(base.orbit, base.pull, t_bar.pulls)
    return TermGradient(
        center=plus(t_bar.center, through_residuals),
        whitened=pull.whitened,
        pull=pull.tangent,
        scales=t_bar.scales,
        spread=t_bar.spread,
    )


@routine
def center_gradient(base: Base, spread: Spread, gradient: TermGradient) -> Matrix:
    """The whole gradient for the center's entries: symmetric, with a zero diagonal."""
    whitened = gradient.whitened
    if spread.strength != 0.0:
        whitened = plus(whitened, _through(base.orbit, base.toward, gradient.pull, 0.0))
    center_bar = plus(gradient.center, congruence(mirrored(0.5, whitened), base.orbit.inverse))
    for i in range(len(center_bar)):
        center_bar[i, i] = 0.0
    return center_bar
