import gc
import os
import re

# Two workers share two cores, and BLAS threads would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# PyTensor's own C code, which holds none of ours, takes longer to optimize than to run here.
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O0")

import matplotlib.pyplot as plt
import pymc as pm
import pytensor
import pytest
from hypothesis import settings

from pymc_qacorr.one_call import calls, runs

# Compilers leave millions of objects, which the collector would otherwise scan again and again.
gc.set_threshold(100_000, 20, 1000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    plt.close("all")


@pytest.fixture
def python_backend():
    """For tests of values: compiling each graph natively would take far longer than running it."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def short_chains(monkeypatch):
    """For the manual's code, which samples with the defaults."""
    short = {"draws": 40, "tune": 30, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    short["nuts"] = {"max_treedepth": 2, "early_max_treedepth": 2}
    short["progressbar"], sample = False, pm.sample
    # Bambi passes its own numbers of draws, so these must override and not be defaults.
    monkeypatch.setattr(pm, "sample", lambda **given: sample(**given | short))
    run = runs.Settings(draws=100, chains=2, tune=100, target_accept=0.8)
    monkeypatch.setattr(calls, "sampled", lambda model, *_: runs.one_run(model, run, 1))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on a compiling back end, in new processes or on a copy of the package are slow.

    Those of the compiler and the back ends depend most on PyMC's generation, so both run them.
    """
    for item in items:
        if re.search(r"\[.*(NUMBA|JAX|spawn)|^test_jax_", item.name) or (
            "install" in item.fixturenames
        ):
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("slow_on_both"):
            item.add_marker(pytest.mark.slow)
        elif item.get_closest_marker("slow") and item.path.parent.name in ("compiled", "ops"):
            item.add_marker(pytest.mark.slow_on_both)
