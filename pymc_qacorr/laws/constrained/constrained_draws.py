"""Forward draws under constraints: by rejection, or else each by a Hamiltonian chain of its own."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import (
    correlation,
    correlation_factor,
    correlation_factor_pullback,
)
from pymc_qacorr.laws.constrained.log_chart import (
    Constraints,
    constrained_point,
    constrained_point_pullback,
)
from pymc_qacorr.laws.density import log_kernel_and_gradient
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.sampling.draws import draw_factors
from pymc_qacorr.laws.sampling.independent import lkj_factors

#: A start has its bounded entries at least this share of their range inside.
START_MARGIN = 0.1
#: Rejection is used if this many of so many trial draws meet the constraints.
_LEAST_ACCEPTED, _N_TRIALS = 8, 1000
#: The pilot run that tunes the chains: rounds of steps, after each of which the scales are renewed.
_N_CHAINS, _ROUNDS, _STEPS_PER_ROUND = 24, 4, 20
_TARGET_ACCEPTANCE, _MOST_LEAPS = 0.8, 48
#: A draw's chain runs until its correlation with its start is about this small.
_FORGOTTEN, _LEAST_STEPS, _MOST_STEPS = 0.02, 6, 60
_LARGEST_R_HAT = 1.3


class Restricted(NamedTuple):
    """A law and its constraints. A law without a center is LKJ, with eta for its sigma."""

    law: Law
    constraints: Constraints

    @classmethod
    def unpacked(cls, packed: Array, p: int) -> "Restricted":
        """From the center, the two bounds, sigma, nu and strength_sd. NaN stands for none."""
        (center, *bounds), (sigma, nu, strength) = packed[:-3].reshape(3, p, p), packed[-3:]
        factor = None if np.isnan(center).all() else correlation_factor(center)
        student = () if np.isnan(nu) else (np.asarray(nu), np.asarray(strength))
        return cls(Law(factor, np.asarray(sigma), *student), Constraints(*bounds))

    def unconstrained_draws(self, count: int, rng: np.random.Generator) -> Array:
        if self.law.center is None:
            return correlation(
                lkj_factors(len(self.constraints.lower), self.law.sigma, (count,), rng)
            )
        return correlation(draw_factors(self.law, (count,), rng))

    def log_density(self, x: Array) -> tuple[Array, Array]:
        """In the chart, up to a constant, and its gradient."""
        arguments = self.constraints.arguments
        point = constrained_point(x, *arguments)
        factor = correlation_factor(point.matrix)
        value, factor_bar = log_kernel_and_gradient(factor, self.law)
        matrix_bar = correlation_factor_pullback(point.matrix, factor, factor_bar)
        gradient = constrained_point_pullback(x, *arguments, *point, matrix_bar, 1.0)
        value = value + point.log_jacobian
        return np.where(np.isfinite(value), value, -np.inf), np.nan_to_num(gradient)


class _Tuning(NamedTuple):
    #: A square root of the coordinates' covariance, and the step in those units.
    root: Array
    step: float


def _walk(
    target: Restricted, x: Array, tuning: _Tuning, rng: np.random.Generator
) -> tuple[Array, float]:
    """One Hamiltonian step of every chain, and the mean chance of acceptance."""
    step = tuning.step * rng.uniform(0.7, 1.3, (len(x), 1))
    value, gradient = target.log_density(x)
    trial, momentum = x, rng.standard_normal(x.shape)
    energy = 0.5 * np.sum(momentum**2, axis=1) - value
    with np.errstate(all="ignore"):
        for _ in range(min(int(np.ceil(1.6 / tuning.step)), _MOST_LEAPS)):  # A quarter period.
            momentum = momentum + 0.5 * step * (gradient @ tuning.root)
            trial = trial + step * (momentum @ tuning.root.T)
            value, gradient = target.log_density(trial)
            momentum = momentum + 0.5 * step * (gradient @ tuning.root)
        gain = np.nan_to_num(energy - 0.5 * np.sum(momentum**2, axis=1) + value, nan=-np.inf)
    chance = np.exp(np.minimum(gain, 0.0))
    return np.where((rng.random(len(x)) < chance)[:, None], trial, x), float(chance.mean())


class _Pilot(NamedTuple):
    tuning: _Tuning
    #: Where a draw's chain may start, and how far it must run.
    states: Array
    n_steps: int
    is_mixed: bool


def _pilot(target: Restricted, rng: np.random.Generator) -> _Pilot:
    law, constraints = target
    center = np.eye(len(constraints.lower)) if law.center is None else correlation(law.center)
    start = constraints.coordinates(center, START_MARGIN)
    scale = 0.5 * min(float(law.sigma) if law.center is not None else 1.0, len(center) ** -0.5)
    x = start + scale * rng.standard_normal((_N_CHAINS, len(start)))
    tuning = _Tuning(scale * np.eye(len(start)), 0.3)
    for remaining in reversed(range(_ROUNDS + 1)):
        states = np.empty((_STEPS_PER_ROUND, *x.shape))
        for state in states:
            x, chance = _walk(target, x, tuning, rng)
            state[...] = x
            if remaining:
                tuning = tuning._replace(
                    step=min(1.0, tuning.step * np.exp(chance - _TARGET_ACCEPTANCE))
                )
        if remaining > 1:
            recent = states[_STEPS_PER_ROUND // 2 :].reshape(-1, len(start))
            covariance, trust = (
                np.atleast_2d(np.cov(recent.T)),
                len(recent) / (len(recent) + 2 * len(start)),
            )
            blend = trust * covariance + (1 - trust) * np.diag(
                np.diag(covariance) + 1e-6 * scale**2
            )
            tuning = tuning._replace(root=np.linalg.cholesky(blend))
    # The density's own level is the slowest thing to change, so it is watched too.
    watched = np.dstack([states, target.log_density(states)[0]])
    with np.errstate(all="ignore"):
        variance = watched.var(axis=(0, 1))
        memory = 1 - 0.5 * np.mean(np.diff(watched, axis=0) ** 2, axis=(0, 1)) / variance
        r_hat = np.sqrt(variance / watched.var(axis=0, ddof=1).mean(axis=0)).max()
        needed = np.log(_FORGOTTEN) / np.log(
            np.clip(np.nan_to_num(memory.max(), nan=1), 0.1, 0.999)
        )
    is_mixed = bool(needed <= _MOST_STEPS and r_hat < _LARGEST_R_HAT)
    n_steps = int(np.clip(np.ceil(needed), _LEAST_STEPS, _MOST_STEPS))
    return _Pilot(tuning, states.reshape(-1, len(start)), n_steps, is_mixed)


@lru_cache(maxsize=32)
def _prepared(packed: bytes, p: int) -> float | _Pilot:
    """The rate at which rejection accepts, if that is quick. A function of the law alone."""
    target, rng = Restricted.unpacked(np.frombuffer(packed), p), np.random.default_rng(0)
    if np.tril(target.constraints.lower == target.constraints.upper, -1).any():
        return _pilot(target, rng)
    n_accepted = target.constraints.admits(target.unconstrained_draws(_N_TRIALS, rng)).sum()
    return n_accepted / _N_TRIALS if n_accepted >= _LEAST_ACCEPTED else _pilot(target, rng)


def constrained_draws(packed: Array, p: int, count: int, rng: np.random.Generator) -> Array:
    target, prepared = Restricted.unpacked(packed, p), _prepared(packed.tobytes(), p)
    if not isinstance(prepared, _Pilot):
        kept = np.empty((0, p, p))
        while (wanted := count - len(kept)) > 0:
            trials = target.unconstrained_draws(min(int(wanted / prepared) + 1, 10**7 // p**2), rng)
            kept = np.concatenate([kept, trials[target.constraints.admits(trials)]])
        return kept[:count]
    if not prepared.is_mixed:
        warnings.warn(
            "The chains behind ConstrainedCorr's forward draws have not mixed, so these draws may "
            "not follow the prior. Sample the prior with pm.sample() and check its diagnostics.",
            AccuracyWarning,
            stacklevel=2,
        )
    x = rng.choice(prepared.states, count)
    for _ in range(prepared.n_steps):
        x = _walk(target, x, prepared.tuning, rng)[0]
    return constrained_point(x, *target.constraints.arguments).matrix


def one_constrained_draw(seeded: Array, p: int) -> Array:
    """For compiled code, which puts a seed after the packed law."""
    return constrained_draws(seeded[:-1], p, 1, np.random.default_rng(int(seeded[-1]))).ravel()
