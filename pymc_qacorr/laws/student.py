"""The Student-t in normal coordinates, with the scale matrix S = σ² I + κ² ww'.

w is the *pull*: the coordinates of the identity. The formulas take NumPy arrays and PyTensor
variables alike, with `xp` as their library. A pull of None stands for κ = 0.
"""

from types import ModuleType
from typing import Any

import numpy as np

from pymc_qacorr.laws.parameters import Law

#: Above this ν, the difference of log-gammas loses more digits than its expansion.
_LARGE_NU = 1e7


def log_t_constant(nu: Any, d: Any, xp: ModuleType, gammaln: Any) -> Any:
    """That of a standard t in d coordinates; ν may be infinite."""
    is_large = nu > _LARGE_NU
    half = xp.where(is_large, 1.0, nu) / 2
    ratio = gammaln(half + d / 2) - gammaln(half) - d / 2 * xp.log(half)
    return xp.where(is_large, d * (d - 2) / (4 * nu), ratio) - d / 2 * np.log(2 * np.pi)


def _lengthwise(law: Law, pull: Any) -> Any:
    """The eigenvalue of S along the pull."""
    return law.sigma**2 + law.strength_sd**2 * (pull * pull).sum(axis=-1)


def log_root_determinant(law: Law, pull: Any, d: int, xp: ModuleType) -> Any:
    if pull is None:
        return d * xp.log(law.sigma)
    return (d - 1) * xp.log(law.sigma) + 0.5 * xp.log(_lengthwise(law, pull))


def root_times(z: Any, law: Law, pull: Any, power: int = 1) -> Any:
    """The symmetric root of S times z, or for a `power` of -1 its inverse."""
    plain = law.sigma[..., None] ** power * z
    if pull is None:
        return plain
    root = _lengthwise(law, pull) ** 0.5
    weight = law.strength_sd**2 / (root + law.sigma)
    weight = weight if power == 1 else -weight / (root * law.sigma)
    return plain + (weight * (pull * z).sum(axis=-1))[..., None] * pull


def log_t(z: Any, law: Law, pull: Any, d: int, xp: ModuleType, gammaln: Any) -> Any:
    """The log density of normal coordinates, given those in units of the root of S."""
    quadratic, is_normal = (z * z).sum(axis=-1), xp.isinf(law.nu)
    nu = xp.where(is_normal, 1.0, law.nu)
    tail = xp.where(is_normal, quadratic, (nu + d) * xp.log1p(quadratic / nu))
    constant = log_t_constant(law.nu, d, xp, gammaln) - log_root_determinant(law, pull, d, xp)
    return constant - 0.5 * tail
