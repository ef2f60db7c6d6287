"""The Student-t in normal coordinates, with the scale matrix S = σ² I + κ² ww'.

w is the *pull*: the coordinates of the identity.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Vector, kernel, routine
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.linalg.basics import dot, mixed, times

LOG_TWO_PI = math.log(2 * math.pi)
#: Above this ν, the difference of log-gammas loses more digits than its expansion.
_LARGE_NU = 1e7
#: From here on, the asymptotic series of the digamma function has 14 digits.
_SERIES_START = 16.0


@routine
def _digamma_less_log(x: float) -> float:
    """ψ(x) - log x."""
    value, far = 0.0, x
    while 0.0 < far < _SERIES_START:
        value, far = value - 1.0 / far, far + 1.0
    y = 1.0 / (far * far)
    series = y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))
    return value + math.log(far / x) - 0.5 / far - series


class Constant(NamedTuple):
    value: float
    nu_bar: float


@kernel("(),()->(),()")
def log_t_constant(nu: float, d: float) -> Constant:
    """The normalizing constant of a standard t in d coordinates; ν may be infinite."""
    half, more, normal = 0.5 * nu, 0.5 * (nu + d), -0.5 * d * LOG_TWO_PI
    if not 0.0 < nu <= _LARGE_NU:
        return Constant(normal + d * (d - 2) / (4 * nu), -d * (d - 2) / (4 * nu * nu))
    digammas = _digamma_less_log(more) - _digamma_less_log(half) + math.log1p(d / nu)
    value = math.lgamma(more) - math.lgamma(half) - 0.5 * d * math.log(half)
    return Constant(normal + value, 0.5 * (digammas - d / nu))


@routine
def log_tail(quadratic: float, nu: float, d: int) -> float:
    """The part of a t's log density that depends on its quadratic form."""
    if nu == np.inf:
        return -0.5 * quadratic
    return -0.5 * (nu + d) * math.log1p(quadratic / nu)


class TailGradient(NamedTuple):
    #: Minus twice the derivative for the quadratic form.
    weight: float
    nu: float


@routine
def tail_gradient(quadratic: float, nu: float, d: int) -> TailGradient:
    weight = (1.0 + d / nu) / (1.0 + quadratic / nu)
    nu_bar = 0.5 * (weight * quadratic / nu - math.log1p(quadratic / nu))
    return TailGradient(weight=weight, nu=nu_bar)


class LogT(NamedTuple):
    value: float
    x_bar: Vector
    sigma_bar: float
    strength_bar: float
    pull_bar: Vector
    nu_bar: float


@kernel("(d),(),(),(d),()->(),(d),(),(),(d),()")
def log_t(x: Vector, sigma: float, strength: float, pull: Vector, nu: float) -> LogT:
    """The log density of normal coordinates x, but for `log_t_constant`."""
    d, across = len(x), sigma * sigma
    lengthwise = across + strength * strength * dot(pull, pull)
    share = strength * strength * dot(x, pull) / lengthwise
    solved = mixed(1.0 / across, x, -share / across, pull)  # S⁻¹x.
    quadratic, log_det = dot(solved, x), (d - 1) * math.log(across) + math.log(lengthwise)
    weight, nu_bar = tail_gradient(quadratic, nu, d)
    lever = mixed(weight * dot(solved, pull), solved, -1.0 / lengthwise, pull)
    return LogT(
        value=log_tail(quadratic, nu, d) - 0.5 * log_det,
        x_bar=times(-weight, solved),
        sigma_bar=sigma * (weight * dot(solved, solved) - (d - 1) / across - 1.0 / lengthwise),
        strength_bar=strength * dot(lever, pull),
        pull_bar=times(strength * strength, lever),
        nu_bar=nu_bar,
    )


def root_times(z: Array, law: Law, pull: Array, power: int = 1) -> Array:
    """The symmetric root of S times z, or for a `power` of -1 its inverse."""
    strength = 0.0 if law.strength_sd is None else law.strength_sd
    root = np.sqrt(law.sigma**2 + strength**2 * (pull * pull).sum(axis=-1))
    weight = strength**2 / (root + law.sigma)
    weight = weight if power == 1 else -weight / (root * law.sigma)
    along = weight * (pull * z).sum(axis=-1)
    return law.sigma[..., None] ** power * z + along[..., None] * pull
