"""The priors of scales. Their forward draws must be positive, as those of the sampler are."""

import warnings
from typing import TypeGuard

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import LogTransform
from pymc.util import check_dist_not_registered
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.random.op import RandomVariable

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.compat.truncation import above_zero
from pymc_qacorr.ops.base import is_fixed

_N_PROBES = 300
_CANNOT_DRAW = (NotImplementedError, MissingInputError, ValueError)


def _is_random_variable(value: object) -> TypeGuard[Tensor]:
    op = getattr(getattr(value, "owner", None), "op", None)
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def is_dist(value: object) -> TypeGuard[Tensor]:
    """Whether a value was made with ``.dist()``, and so is no variable of the current model."""
    return _is_random_variable(value) and value not in pm.modelcontext(None).basic_RVs


def checked_scale_dist(sd_dist: object, p: int) -> Tensor:
    if not _is_random_variable(sd_dist) or sd_dist.owner.op.ndim_supp > 1:
        raise TypeError(
            "sd_dist must be a scalar or vector distribution made with .dist(), such as "
            "pm.Exponential.dist(1.0)."
        )
    check_dist_not_registered(sd_dist)
    if sd_dist.ndim and sd_dist.type.shape[-1] not in (None, 1, p):
        raise ValueError(
            f"sd_dist has {sd_dist.type.shape[-1]} entries, but the matrix has {p} variables. "
            "Give one entry each, or a scalar distribution."
        )
    return sd_dist


def _probes(variable: Tensor, count: int = _N_PROBES) -> np.ndarray:
    return pm.draw(variable, count, random_seed=0, mode="FAST_COMPILE")


def is_positive(sd_dist: Tensor) -> bool:
    """Whether the distribution's own transform stays positive, however far out it is taken."""
    transform = default_transform_dispatch(sd_dist.owner.op, sd_dist)
    if transform is None or isinstance(transform, LogTransform):
        return transform is not None
    lowest = transform.backward(pt.full(sd_dist.shape, -30.0), *sd_dist.owner.inputs)
    try:
        return bool((_probes(lowest, 5) >= 0).all())
    except _CANNOT_DRAW:
        return False


def positive_part(sd_dist: Tensor) -> Tensor:
    """`sd_dist` cut off at zero, if it has to be and PyMC can do it; otherwise itself."""
    if is_positive(sd_dist):
        return sd_dist
    try:
        return above_zero(sd_dist)
    except NotImplementedError:
        return sd_dist


def _differs_from_sampling(sd_dist: Tensor) -> bool:
    if positive_part(sd_dist) is sd_dist:
        return bool((_probes(sd_dist) <= 0).any())
    if all(map(is_fixed, sd_dist.owner.op.dist_params(sd_dist.owner))):
        return False
    # Sampling also favors the parameters that leave more mass above zero.
    return bool(
        np.ptp(_probes(pt.exp(pm.logcdf(sd_dist, 0.0, warn_rvs=False))), axis=0).max() > 0.01
    )


def warn_unless_drawable(sd_dist: Tensor) -> None:
    try:
        differs = not is_positive(sd_dist) and _differs_from_sampling(sd_dist)
    except _CANNOT_DRAW:
        differs = False  # There will be no forward draws to get wrong.
    if differs:
        warnings.warn(
            "sd_dist gives weight to negative values. Sampling keeps the positive part, but prior "
            "predictive draws cannot do the same for this distribution, so their scales will "
            "differ. Use a positive one, such as HalfNormal, LogNormal or TruncatedNormal.",
            stacklevel=4,
        )
