"""The routines of `steps` as kernels, whose arguments are z or x, a `Prior`, and a packed guide."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel
from pymc_qacorr.laws.coordinates.steps import (
    Prior,
    StepGradient,
    guide_in,
    step_of,
    step_pullback,
    z_of,
)
from pymc_qacorr.linalg.basics import new_vector, zeros

_INPUTS = "(d),(p,p),(d),(),(),(d),(d),(m)"


class Stepped(NamedTuple):
    x: Vector
    log_jacobian: float


@kernel(f"{_INPUTS}->(d),()")
def stepped(
    z: Vector,
    center: Matrix,
    mean: Vector,
    sigma: float,
    strength: float,
    pull: Vector,
    origin: Vector,
    guide: Vector,
) -> Stepped:
    step = step_of(z, Prior(center, mean, sigma, strength, pull, origin), guide_in(guide, guide))
    return Stepped(step.x, step.log_jacobian)


@kernel(f"{_INPUTS},(d),(),(d),()->(d),(p,p),(d),(),(),(d),(d)")
def stepped_pullback(
    z: Vector,
    center: Matrix,
    mean: Vector,
    sigma: float,
    strength: float,
    pull: Vector,
    origin: Vector,
    guide: Vector,
    _x: Vector,
    value: float,
    x_bar: Vector,
    value_bar: float,
) -> StepGradient:
    prior, own = Prior(center, mean, sigma, strength, pull, origin), guide_in(guide, guide)
    none, nothing = new_vector(len(z), 0.0), zeros(len(center))
    if value == -np.inf:
        return StepGradient(none, nothing, none, 0.0, 0.0, none, none)
    bars = step_pullback(step_of(z, prior, own), prior, own, x_bar, value_bar)
    center_bar = bars.center if len(bars.center) else nothing
    return StepGradient(
        bars.z, center_bar, bars.mean, bars.sigma, bars.strength, bars.pull, bars.origin
    )


@kernel(f"{_INPUTS}->(d)")
def unstepped(
    x: Vector,
    center: Matrix,
    mean: Vector,
    sigma: float,
    strength: float,
    pull: Vector,
    origin: Vector,
    guide: Vector,
) -> Vector:
    return z_of(x, Prior(center, mean, sigma, strength, pull, origin), guide_in(guide, guide))
