"""Parameters in ``pm.Data``: compiled code goes back to Python only for new values."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import nutpie
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from pymc_qacorr.compiled import new_memory, remembering
from pymc_qacorr.ops import normalizer
from tests.helpers import banded

SIGMAS = np.sqrt(2 / np.array([233, 283]))
SEEN = np.array([banded(3, 0.55), banded(3, 0.65)])


@pytest.fixture(scope="module")
def model_and_logp():
    with pm.Model() as model:
        qa.QACorrGaussian(
            "x", pm.Data("center", banded(3)), pm.Data("sigma", SIGMAS), observed=SEEN
        )
    return model, model.compile_logp(mode="NUMBA")


@pytest.mark.slow_on_both
def test_python_is_asked_once_for_each_change(model_and_logp, monkeypatch):
    (model, logp), calls, rows = model_and_logp, [], normalizer._rows
    monkeypatch.setattr(normalizer, "_rows", lambda *x: calls.append(x) or rows(*x))
    for count, sigmas in enumerate([SIGMAS[::-1], SIGMAS, 2 * SIGMAS], 1):
        pm.set_data({"sigma": sigmas}, model)
        assert_allclose([logp({}) for _ in range(5)], qa.logpdf(SEEN, banded(3), sigmas).sum())
        assert len(calls) == count


def test_ctrl_c_during_a_miss_is_heard_and_spoils_nothing(model_and_logp, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    model, logp = model_and_logp
    pm.set_data({"sigma": 3 * SIGMAS}, model)
    with monkeypatch.context() as patch:
        patch.setattr(normalizer, "_rows", interrupted)
        with pytest.raises(KeyboardInterrupt):
            logp({})
    assert_allclose(logp({}), qa.logpdf(SEEN, banded(3), 3 * SIGMAS).sum())


def repeated(argument, count):
    return np.full(count, argument[0])


def test_threads_that_share_a_memory_never_read_a_mixture():
    remembered, memory = remembering(repeated)[0], new_memory(501)

    @numba.njit(nogil=True)
    def count_wrong(memory, number):
        wrong = 0
        for _ in range(20_000):
            wrong += (remembered(memory, np.full(1, number), 500, 500) != number).any()
        return wrong

    assert count_wrong(memory, 0.0) == 0
    memory[-1] = 7.0  # As if another thread were still writing.
    assert count_wrong(memory, 0.0) == 0
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(count_wrong, [memory] * 3, [1.0, 2.0, 3.0])) == [0, 0, 0]


@pytest.mark.slow_on_both
def test_nutpie_goes_back_to_python_only_when_the_data_change():
    with pm.Model() as model:
        qa.QACorrGaussian("corr", pm.Data("center", banded(3)), pm.Data("sigma", 0.3))
    compiled = nutpie.compile_pymc_model(model)
    for sigma in (0.3, 0.05):
        normalizer._rows.cache_clear()
        options = {"draws": 300, "tune": 100, "chains": 1, "seed": 1, "progress_bar": False}
        trace = nutpie.sample(compiled.with_data(sigma=np.array(sigma)), **options)
        assert sum(normalizer._rows.cache_info()[:2]) == 1
        squares = qa.distance(banded(3), trace.posterior["corr"].values) ** 2
        assert_allclose(squares.mean(), 3 * sigma**2, rtol=0.2)
