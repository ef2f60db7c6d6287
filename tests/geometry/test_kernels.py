"""Normal coordinates against the paper's volume, and the kernels' runtime."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from pymc_qacorr.geometry.chart import chart_point
from pymc_qacorr.geometry.kernels import runtime
from pymc_qacorr.geometry.kernels.eigen import eigen_rows
from pymc_qacorr.geometry.kernels.exponential import normal_point, normal_point_pullback
from pymc_qacorr.geometry.kernels.frame import tangent_at
from tests import paper_definitions as paper
from tests.helpers import ROOT, banded, central_differences, random_correlations


@pytest.mark.parametrize("p", [2, 3, 5])
def test_theta_is_the_volume_that_the_exponential_map_sweeps(p):
    rng = np.random.default_rng(p)
    center = np.linalg.cholesky(random_correlations(rng, p))
    v = rng.normal(0, 0.6, p * (p - 1) // 2)
    factor, _, log_theta, _, _ = normal_point(center, v)
    jacobian = central_differences(lambda v: chart_point(normal_point(center, v)[0]), v)
    expected = paper.log_volume_by_algorithm_2(chart_point(factor)) + np.linalg.slogdet(jacobian)[1]
    assert_allclose(log_theta, expected, atol=1e-7)


@pytest.mark.parametrize("p", [8, 17, 40])
@pytest.mark.parametrize("scale", [0.0, 0.2])
def test_thetas_gradients_hold_across_vector_and_slab_boundaries(p, scale):
    rng, d = np.random.default_rng(p), p * (p - 1) // 2
    center, v = np.linalg.cholesky(random_correlations(rng, p)), rng.normal(0, scale, d)
    center_move, move = np.tril(rng.normal(size=(p, p))), rng.normal(size=d)
    factor, _, *saved = normal_point(center, v)
    bars = normal_point_pullback(center, v, factor, *saved, np.zeros((p, p)), np.zeros(p), 1, 1)
    expected = central_differences(
        lambda t: normal_point(center + t[0] * center_move, v + t[1] * move)[2], np.zeros(2)
    )
    assert_allclose([np.vdot(bars[0], center_move), bars[1] @ move], expected, atol=1e-6, rtol=1e-6)


@runtime.kernel("(p,p)->(p,p),(p)")
def decomposition(matrix, rows, values):
    if not eigen_rows(matrix, rows, values):
        values[0] = np.nan


@pytest.mark.parametrize("p", [2, 3, 7, 8, 9, 16, 33, 128, 129])
def test_the_eigensolver_agrees_with_lapack_on_awkward_matrices(p):
    noise = np.random.default_rng(p).normal(size=(p, p))
    noise, grades, chain = noise + noise.T, np.logspace(0, -40, p), np.eye(p, k=1) + np.eye(p, k=-1)
    wilkinson = chain + np.diag(np.abs(np.arange(p) - p // 2))
    graded = noise * np.outer(grades, grades)
    special = [0 * noise, np.eye(p), np.ones((p, p)), chain, wilkinson, graded, graded[::-1, ::-1]]
    scaled = [noise, 1e-120 * noise, 1e90 * noise, np.eye(p) + 1e-150 * noise]
    for matrix in special + scaled:
        (rows, values), allowed = decomposition(matrix), 1e-13 * np.linalg.norm(matrix)
        assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), rtol=0, atol=allowed)
        assert_allclose(rows.T * values @ rows, matrix, rtol=0, atol=allowed)
        assert_allclose(rows @ rows.T, np.eye(p), atol=1e-13)
    assert np.isnan(decomposition([np.nan * noise, np.inf * noise])[1][:, 0]).all()


def test_the_frame_is_orthonormal_and_horizontal():
    center = np.linalg.cholesky(random_correlations(np.random.default_rng(0), 6, (), 1e6))
    basis = tangent_at(center, np.eye(15))
    assert_allclose(np.einsum("aij,bij->ab", basis, basis), np.eye(15), atol=1e-9)
    assert_allclose(np.einsum("aii->ai", np.linalg.solve(center.T, basis @ center.T)), 0, atol=1e-7)


def test_threads_change_no_result(monkeypatch):
    sample = random_correlations(np.random.default_rng(0), 6, (300,))
    one_by_one = [qa.distance(banded(6), matrix) for matrix in sample]
    monkeypatch.setattr(runtime, "_SECONDS_PER_CHUNK", 1e-4)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: qa.distance(banded(6), sample), range(4)):
            assert_array_equal(result, one_by_one)


def test_ctrl_c_interrupts_a_call_that_would_run_for_hours():
    script = (
        "import numpy as np, pymc_qacorr as qa; qa.rvs(np.eye(3), 0.1); print(flush=True); "
        "qa.rvs(np.eye(40), 0.5, 200_000)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.fixture
def fresh_copy(tmp_path):
    """The package without its caches, and a way to start a script on it."""
    shutil.copytree(
        ROOT / "pymc_qacorr", tmp_path / "pymc_qacorr", ignore=lambda *_: ["__pycache__"]
    )
    script = "import pymc_qacorr as qa; print(qa.log_chart_volume([[1, 0], [0, 1]]))"
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}

    def start(**variables):
        command, environment = [sys.executable, "-B", "-c", script], inherited | variables
        return subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)

    return tmp_path / "pymc_qacorr" / "geometry" / "kernels", start


def test_processes_compile_at_once_and_an_edited_helper_is_never_served_stale(fresh_copy):
    kernels, start = fresh_copy
    for process in [start(), start()]:
        assert_allclose(float(process.communicate()[0]), 0.5 * np.log(2))
    assert list(kernels.glob("__pycache__/*log_volume*.nbi"))
    helper = kernels / "linalg.py"
    helper.write_text(helper.read_text().replace("return total + math", "return 1 + total + math"))
    assert_allclose(float(start().communicate()[0]), 0.5 * np.log(2) - 1)
    limits = kernels.parents[1] / "arrays.py"
    limits.write_text(limits.read_text().replace("PRECISION = 1e15", "PRECISION = 0.5"))
    assert float(start().communicate()[0]) == -np.inf


def test_an_install_with_nowhere_to_cache_still_works(fresh_copy):
    kernels, start = fresh_copy
    # Permissions do not bind root, but a file in the folder's place does.
    blocked = kernels / "__pycache__"
    blocked.write_text("")
    (kernels.parents[2] / "cache").mkdir()
    (kernels.parents[2] / "cache" / "numba").write_text("")
    process = start(XDG_CACHE_HOME=str(kernels.parents[2] / "cache"))
    assert_allclose(float(process.communicate()[0]), 0.5 * np.log(2))
    assert not list(kernels.parents[2].rglob("*.nbi"))
