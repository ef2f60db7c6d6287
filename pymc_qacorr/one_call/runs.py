"""Sample a ready model until its draws can be trusted, or a budget is spent."""

import math
import time
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_qacorr.arrays import Array
from pymc_qacorr.checks.mixing import IDEAL_ESS, LARGEST_R_HAT, Mixing, mixing_of
from pymc_qacorr.compat.c_sampler import sample_c_density
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.compat.whole_runs import sample_whole, trace_of_model
from pymc_qacorr.compiled import CDensity, Kernel, c_density
from pymc_qacorr.fits.fit import Fit, decode
from pymc_qacorr.models.ready_model import Posterior, ReadyModel
from pymc_qacorr.progress import progress

#: The acceptance rates that the step size aims at: first, and after each run that diverged.
_ACCEPTANCES = (0.8, 0.95, 0.99)
#: The budget: so many runs, of at most so many times the draws that were asked for.
MOST_RUNS, MOST_LENGTHENING = 3, 8
#: Fewer draws than usual are asked to be worth this share of their number.
_LEAST_EFFICIENCY = 0.1
_TUNE = 400


class Settings(NamedTuple):
    draws: int
    chains: int
    tune: int
    target_accept: float


class Run(NamedTuple):
    idata: Trace
    fit: Fit
    mixing: Mixing


@cache
def _compiled(kernel: Kernel) -> CDensity:
    with progress("Compiling, once for this computer", True) as advance:
        kernel.link_in_steps(advance)
        return c_density(kernel)


def _by_kernel(model: pm.Model, posterior: Posterior, settings: Settings, seed: int) -> Trace:
    density = _compiled(posterior.density.kernel)
    plan, center = posterior.packed_plan(), posterior.start()

    def start(own_seed: int) -> Array:
        return center + np.random.default_rng(own_seed).uniform(-1, 1, len(center))

    began = time.perf_counter()
    points, statistics = sample_c_density(
        density, plan, len(center), start, seed=seed, **settings._asdict()
    )
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": settings.tune}
    return trace_of_model(model, posterior.variables_at(points, plan), attrs, statistics)


def one_run(model: ReadyModel, settings: Settings, seed: int) -> Run:
    posterior = model.posterior
    if posterior is None or "cuts" in model.named_vars:  # The cuts need a step of their own.
        idata = sample_whole(model, seed, "cuts" not in model.named_vars, **settings._asdict())
    else:
        idata = _by_kernel(model, posterior, settings, seed)
    return Run(idata, fit := decode(idata), mixing_of(fit))


def _remedied(settings: Settings, run: Run, draws: int) -> Settings:
    """Smaller steps after divergences, and more draws if they are worth too little."""
    wanted, mixing = min(IDEAL_ESS, _LEAST_EFFICIENCY * draws * settings.chains), run.mixing
    shortfall, is_doubtful = wanted / mixing.ess.min(), mixing.largest_r_hat > LARGEST_R_HAT
    if shortfall > 1 or (wanted == IDEAL_ESS and (is_doubtful or len(mixing.slow))):
        # Smaller steps cost time too, and often cure a chain that was stuck.
        longer = settings.draws * (
            2 if run.fit.n_divergences else max(2, math.ceil(1.5 * shortfall))
        )
        settings = settings._replace(draws=min(longer, MOST_LENGTHENING * draws), tune=1000)
    if run.fit.n_divergences:
        higher = [x for x in _ACCEPTANCES if x > settings.target_accept]
        settings = settings._replace(target_accept=min(higher, default=_ACCEPTANCES[-1]), tune=1000)
    return settings


def sampled(model: ReadyModel, draws: int, chains: int, rng: np.random.Generator) -> Run:
    """The last run, which alone is kept."""
    settings = Settings(draws, chains, _TUNE, _ACCEPTANCES[0])
    for _ in range(MOST_RUNS):
        run = one_run(model, settings, int(rng.integers(2**30)))
        settings, former = _remedied(settings, run, draws), settings
        if settings == former:
            break
    return run
