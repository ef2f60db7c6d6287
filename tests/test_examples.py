"""The examples run, and the paper's studies in their quick mode give the known answers."""

import re
import runpy
import sys
import warnings
from importlib import import_module

import numpy as np
import pymc as pm
import pytest
from distributed import Client
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_qacorr as qa
from examples import forecasts, hierarchy, quickstart, signs
from examples.paper import application1, study
from examples.paper.study import replicate
from tests.helpers import ROOT, banded, below, central_differences, rows_from

SHORT = {"draws": 150, "tune": 150, "chains": 2, "cores": 1}


@pytest.fixture(autouse=True)
def _write_to_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("examples.data.OUTPUT", tmp_path)


@pytest.fixture
def run_study(monkeypatch, capsys):
    """A function that runs a study as a script on two workers, and returns the printed tables."""
    run_task, filters = study._run_task, list(warnings.filters)

    def run_strict_task(*arguments):
        with warnings.catch_warnings():
            warnings.filters[:] = filters  # A worker does not inherit pytest's.
            return run_task(*arguments)

    def run_script(name):
        module = import_module(f"examples.paper.{name}")
        run, tables = module.run, {}

        def run_and_keep(*arguments):
            tables.update(run(*arguments))
            return tables

        monkeypatch.setattr(module, "run", run_and_keep)
        runpy.run_path(module.__file__, run_name="__main__")
        assert re.search(r"\d\.\d+.*\n\n\d+ s\n$", capsys.readouterr().out, re.S)
        return tables

    monkeypatch.setattr(study, "_run_task", run_strict_task)
    monkeypatch.setattr(sys, "argv", ["study", "--quick", "--jobs", "2"])
    return run_script


def test_quickstart(tmp_path):
    assert_allclose(list(quickstart.main(**SHORT).values()), [-2.60, -2.76], atol=0.05)
    assert (tmp_path / "quickstart.png").exists()


@pytest.mark.slow
def test_hierarchy():
    means = qa.summary(hierarchy.main(**SHORT), "corr")["mean"]
    # The Gentoo sample's own correlation is 0.70.
    assert_allclose(means["Gentoo", "flipper length, body mass"], 0.7, atol=0.06)


@pytest.mark.slow
def test_known_signs_help_on_few_rows():
    assert signs.main(n_samples=4).loc["mean", "gain"] > 0


@pytest.mark.slow
def test_a_moving_center_recovers_its_memory_and_pull():
    rng, months, short, long = np.random.default_rng(0), [], 60 * banded(3), 60 * banded(3)
    for _ in range(800):
        center = qa.geodesic(banded(3), forecasts.correlation_of(0.7 * short + 0.3 * long), 0.8)
        [days] = rows_from(qa.rvs(center, 0.1, 1, rng, strength_sd=0.1), 60, rng)
        short, long = 0.5 * short + 0.5 * days.T @ days, 0.94 * long + 0.06 * days.T @ days
        months.append(days)
    best = pm.find_MAP(model=forecasts.moving_center_model(months), progressbar=False)
    assert_allclose([best["memory"], best["pull"]], [0.5, 0.8], atol=0.1)
    assert_allclose(best["long_run"], banded(3), atol=0.04)


def test_each_study_has_a_test():
    scripts = ROOT.glob("examples/paper/*[0-9].py")
    assert {f"test_{script.stem}" for script in scripts} <= set(globals())


def test_simulation1(run_study):
    recovery, difference = run_study("simulation1").values()
    assert (recovery["bias"].abs() < 4 * recovery["MCSE"]).all()
    assert difference.item() < 1e-10


def test_simulation2(run_study):
    tables = run_study("simulation2")
    assert tables["Runs completed"].nunique() == 1
    assert (
        tables["Largest error against the default rule"][["importance", "rqmc"]].max().max() < 0.05
    )
    assert_allclose(
        tables["Errors at the 3×3 identity"].loc[0.1, ["laplace", "curvature"]],
        [-0.00124, 1e-5],
        atol=2e-6,
    )


def test_simulation3(run_study):
    tables = run_study("simulation3")
    assert tables["Fits converged"].nunique() == 1
    bias = tables["Relative bias of sigma at n = 250"]["mean"].iloc[0]
    assert abs(bias["mle"]) < 0.02 < bias["frechet"]


def test_simulation4(run_study):
    moments = run_study("simulation4")["Mean squared distance"]
    for method in ("auto", "sir", "rqmc-sir", "metropolis"):
        assert_allclose(moments[method], moments["integral"], rtol=0.15)


def test_application1(run_study):
    scores = run_study("application1")["Held-out log density"]
    assert (scores["low"] <= scores["high"]).all()
    assert_allclose(
        scores["QA Fréchet minus it"], scores["score"].iloc[0] - scores["score"], atol=1e-12
    )

    def coordinates(entries):
        lower = np.zeros((4, 4))
        lower[np.tril_indices(4, -1)] = entries
        return application1.coordinate_systems((lower + lower.T + np.eye(4))[None])

    for name, (_, log_jacobian) in coordinates(below(banded(4))).items():
        jacobian = central_differences(
            lambda r, name=name: coordinates(r)[name][0][0], below(banded(4))
        )
        assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-7)


@pytest.mark.slow
def test_application2(run_study):
    tables = run_study("application2")
    assert tables["Coverage and sampling"]["largest R-hat", "max"].max() < 1.02
    assert tables["QA minus LKJ"]["held-out score", "mean"].item() > 0


@pytest.mark.slow
def test_a_model_ships_to_dask_workers_and_gives_the_same_seeded_results():
    with pm.Model() as model:
        qa.QACorrGaussian("corr", pm.Data("center", banded(3)), pm.HalfNormal("sigma", 0.3))

    def one_replication(rng):
        corr = pm.draw(model["corr"], random_seed=rng, mode="FAST_COMPILE")
        point = {"corr_chart__": qa.to_chart(corr), "sigma_log__": -1.0}
        yield {"r": corr[0, 1], "logp": float(model.compile_logp(mode="FAST_COMPILE")(point))}

    local = replicate(one_replication, [{}], 4, seed=0, n_jobs=1, per_task=1)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**cluster) as client, parallel_config(backend="dask"):
        shipped = replicate(one_replication, [{}], 4, seed=0, n_jobs=2, per_task=1)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert_frame_equal(shipped, local)
    assert local["r"].nunique() == 4
