"""One study's log density in its three forms, without the t's constant.

Each form keeps the steps that `term_gradients` needs.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, routine
from pymc_qacorr.geometry.logarithm import Located, locate, tangent_of
from pymc_qacorr.geometry.tangent import entries_of
from pymc_qacorr.geometry.volume import Orbit, log_volume_constant, orbit_of
from pymc_qacorr.laws.student import log_tail
from pymc_qacorr.laws.studies.entries_density import EntriesDensity, entries_density
from pymc_qacorr.laws.studies.pattern import Spread
from pymc_qacorr.laws.studies.scale_matrix import Basis
from pymc_qacorr.linalg.basics import combined, filled, identity, log_diagonal
from pymc_qacorr.linalg.products import inner
from pymc_qacorr.linalg.triangular import cholesky


class Base(NamedTuple):
    """What the studies with one center and one set of variables share."""

    orbit: Orbit
    #: The geodesic to the identity, its X and its entries u.
    toward: Located
    pull: Matrix
    pull_entries: Matrix


@routine
def base_of(center: Matrix) -> Base:
    orbit = orbit_of(cholesky(center))
    toward = locate(orbit, identity(len(center)))
    pull = tangent_of(toward.ray)
    return Base(orbit=orbit, toward=toward, pull=pull, pull_entries=entries_of(orbit, pull))


class Isotropic(NamedTuple):
    value: float
    #: S⁻¹X, and its product with X.
    solved: Matrix
    quadratic: float
    #: S's eigenvalues across the pull and along it.
    across: float
    lengthwise: float


@routine
def isotropic(base: Base, factor: Matrix, located: Located, spread: Spread) -> Isotropic:
    """A complete study, for which S is a multiple of the identity plus κ² ww'."""
    m, tangent, pull = len(factor), tangent_of(located.ray), base.pull
    d = m * (m - 1) // 2
    across = spread.sigma**2 + spread.noise
    lengthwise = across + spread.strength**2 * inner(pull, pull)
    share = spread.strength**2 * inner(tangent, pull) / lengthwise
    solved = combined(1.0 / across, tangent, -share / across, pull)
    quadratic = inner(solved, tangent)
    log_det = (d - 1) * math.log(across) + math.log(lengthwise)
    fixed = log_volume_constant(m) + log_diagonal(base.orbit.gram_factor)
    log_jacobian = located.stretch.value - fixed + (m + 1) * log_diagonal(factor)
    return Isotropic(
        value=log_tail(quadratic, spread.nu, d) - 0.5 * log_det - log_jacobian,
        solved=solved,
        quadratic=quadratic,
        across=across,
        lengthwise=lengthwise,
    )


class ByPair(NamedTuple):
    value: float
    tangent: Matrix
    t: EntriesDensity


@routine
def by_pair(base: Base, factor: Matrix, located: Located, basis: Basis, spread: Spread) -> ByPair:
    """A complete study with a scale for each pair: a t on the entries of X."""
    m, orbit, tangent = len(factor), base.orbit, tangent_of(located.ray)
    t = entries_density(basis, entries_of(orbit, tangent), base.pull_entries, spread)
    volumes = (m + 1) * (log_diagonal(orbit.factor_t) - log_diagonal(factor))
    value = t.value - located.stretch.value + 2.0 * log_diagonal(orbit.gram_factor) + volumes
    return ByPair(value=value, tangent=tangent, t=t)


class OnFishersZ(NamedTuple):
    value: float
    #: NaN but for the reported pairs below the diagonal.
    residuals: Matrix
    t: EntriesDensity


@routine
def on_fishers_z(base: Base, study: Matrix, basis: Basis, spread: Spread) -> OnFishersZ:
    """A study with holes, or an indefinite one. Residuals in z are scaled back by 1 - c²."""
    m, c, log_jacobian = len(study), base.orbit.matrix, 0.0
    residuals, is_inside = filled(m, m, np.nan), True
    for i in range(m):
        for j in range(i):
            if abs(study[i, j]) >= 1.0:
                is_inside = False
            elif not math.isnan(study[i, j]):
                slope = 1.0 - c[i, j] ** 2
                residuals[i, j] = slope * (math.atanh(study[i, j]) - math.atanh(c[i, j]))
                log_jacobian += math.log(slope / (1.0 - study[i, j] ** 2))
    t = entries_density(basis, residuals, base.pull_entries, spread)
    value = t.value + log_jacobian if is_inside else -np.inf
    return OnFishersZ(value=value, residuals=residuals, t=t)
