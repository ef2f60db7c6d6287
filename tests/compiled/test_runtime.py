"""Kernels under threads, Ctrl-C, errors and unusual installs."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from pymc_qacorr.compiled import Kernel, Matrix, Vector, kernel, routine, threads
from pymc_qacorr.compiled.routines import Routine
from pymc_qacorr.linalg.basics import filled
from tests.helpers import ROOT, banded, random_correlations

VOLUME = "import pymc_qacorr as qa; print(qa.log_chart_volume([[1, 0], [0, 1]]))"
DISTANCE = "import pymc_qacorr as qa; print(qa.distance([[1, 0], [0, 1]], [[1, 0.5], [0.5, 1]]))"
EXPECTED = {VOLUME: 0.5 * np.log(2), DISTANCE: np.sqrt(2) * np.arctanh(0.5)}


def test_threads_change_no_result(monkeypatch):
    sample = random_correlations(np.random.default_rng(0), 6, (300,))

    def results(_):
        z = qa.log_normalizer(banded(6), 0.3, n_nodes=20_000, rng=0).value
        fit = qa.fit(sample[:40], "frechet").center
        return np.r_[qa.distance(banded(6), sample), qa.rvs(fit, 0.3, 99, 0).ravel(), z]

    alone = results(0)
    monkeypatch.setattr(threads, "_LEAST_SHARED", 0.0)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(results, range(2)):
            assert_array_equal(result, alone)


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("count", [0, 1, 34, 1_000_003])
def test_a_stall_leaves_chunks_large_and_each_item_runs_once(monkeypatch, n_threads, count):
    monkeypatch.setattr(threads, "thread_count", lambda: n_threads)
    runs, chunks = np.zeros(count), []

    def stalling(start, stop):
        if start == 0:
            time.sleep(0.01)
        runs[start:stop] += 1
        chunks.append(stop - start)

    threads.run_in_chunks(stalling, count)
    assert_array_equal(runs, np.ones(count))
    assert sum(chunks) == count
    assert len(chunks) < 1000  # The size that follows the stall, 10, would give far more.


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 3)

    def failing(start, stop):
        time.sleep(0.001)
        if stop == 1000:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.run_in_chunks(failing, 1000)


def test_threads_follow_the_limits_and_survive_a_fork():
    script = """
import multiprocessing, numba, numpy as np, pymc_qacorr as qa, threadpoolctl
from pymc_qacorr.compiled.threads import thread_count
draw = lambda: qa.rvs(np.eye(6), 0.3, 2000, rng=0).sum()
with threadpoolctl.threadpool_limits(3):
    print(thread_count())
    before = draw()
    fork = multiprocessing.get_context("fork")
    child = fork.Process(target=lambda: print(draw() == before))
    child.start(); child.join()
    with threadpoolctl.threadpool_limits(2):
        print(thread_count())
    worker = fork.Process(target=lambda: print(thread_count()), daemon=True)  # As in pm.sample.
    worker.start(); worker.join()
    numba.set_num_threads(1)
    print(thread_count())
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "4"}
    command = [sys.executable, "-u", "-c", script]
    printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True, timeout=300)
    assert printed.split() == ["3", "True", "2", "1", "1"]


def test_ctrl_c_interrupts_a_call_that_would_run_for_hours():
    script = (
        # A background job starts with SIGINT ignored, and its children inherit that.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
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


@routine
def second_of_two(n: int) -> Matrix:
    return filled(n, n, filled(n, n, 1.0)[0, 0] + 1.0)


@kernel("()->()")
def last_entry(n: float) -> float:
    kept = second_of_two(int(n))
    return kept[-1, -1] + second_of_two(int(n))[0, 0]


def test_an_error_in_a_routine_reaches_python_and_memory_comes_back():
    with pytest.raises(MemoryError):
        last_entry(2**28)
    assert last_entry(500) == 4
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    assert_array_equal(last_entry(np.full(2000, 500)), 4)  # 16 GB in all.
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < before + 200_000


def test_a_cache_key_changes_with_the_types_and_the_shapes():
    def variant(kind):
        def first(values: kind) -> float:
            return values.flat[0]

        return first

    assert Routine(variant(Vector)).symbol == Routine(variant(Vector)).symbol
    assert Routine(variant(Vector)).symbol != Routine(variant(Matrix)).symbol
    square, oblong = (Kernel(shapes, variant(Matrix)) for shapes in ("(p,p)->()", "(n,m)->()"))
    assert square.linked() != oblong.linked()
    assert square.native.__name__ != oblong.native.__name__


@pytest.fixture
def fresh_copy(tmp_path):
    """The package without its caches, and a way to start a script on it."""
    package = tmp_path / "pymc_qacorr"
    shutil.copytree(ROOT / "pymc_qacorr", package, ignore=lambda *_: ["__pycache__"])
    (package / "__init__.py").write_text(  # PyMC would take longer to import than the test to run.
        "from pymc_qacorr.geometry.metric import distance\n"
        "from pymc_qacorr.geometry.volume import log_chart_volume\n"
    )
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}

    def start(script=VOLUME, **variables):
        command, pipe = [sys.executable, "-B", "-c", script], subprocess.PIPE
        return subprocess.Popen(
            command, cwd=tmp_path, env=inherited | variables, stdout=pipe, stderr=pipe, text=True
        )

    return package, start


def printed(process):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return float(output)


def test_caches_survive_races_and_damage_and_are_never_stale(fresh_copy):
    package, start = fresh_copy
    assert_allclose([printed(process) for process in [start(), start()]], EXPECTED[VOLUME])
    for pattern in ("geometry/__pycache__/*log_volume*.nbi", "linalg/__pycache__/*cholesky*.nbc"):
        [cached, *_] = package.glob(pattern)
        cached.write_bytes(cached.read_bytes()[:40])
    assert_allclose(printed(start()), EXPECTED[VOLUME])
    helper, limits = package / "linalg" / "basics.py", package / "arrays.py"
    helper.write_text(helper.read_text().replace("return logs + math", "return 1 + logs + math"))
    assert_allclose(printed(start()), EXPECTED[VOLUME] - 1)
    limits.write_text(limits.read_text().replace("PRECISION = 1e15", "PRECISION = 0.5"))
    assert printed(start()) == -np.inf


def test_a_zipped_install_with_nowhere_to_cache_works(fresh_copy):
    package, start = fresh_copy
    archive = shutil.make_archive(package.parent / "site", "zip", package.parent, package.name)
    shutil.rmtree(package)
    # Permissions do not bind root, but a file in the folder's place does.
    (blocked := package.parent / "cache").write_text("")
    script = f"{VOLUME}; assert '.zip' in qa.__file__"
    process = start(script, PYTHONPATH=archive, XDG_CACHE_HOME=str(blocked))
    assert_allclose(printed(process), EXPECTED[VOLUME])
    assert not list(package.parent.rglob("*.nbi"))


def test_without_the_compiler_everything_runs_as_python(fresh_copy):
    assert_allclose(printed(fresh_copy[1](DISTANCE, NUMBA_DISABLE_JIT="1")), EXPECTED[DISTANCE])


def test_a_missing_private_name_gives_a_warning_and_the_same_result(fresh_copy):
    package, start = fresh_copy
    internals = package / "compiled" / "internals.py"
    internals.write_text(internals.read_text().replace('"enable_nrt"', '"removed"'))
    output, errors = start().communicate()
    assert_allclose(float(output), EXPECTED[VOLUME])
    assert "will be slower" in errors


def test_no_blas_is_called_and_no_wide_vectors_are_needed(fresh_copy):
    """So the width of SciPy's BLAS integers cannot matter."""
    script = (
        "from scipy.linalg import cython_blas, cython_lapack; "
        f"cython_blas.__pyx_capi__.clear(); cython_lapack.__pyx_capi__.clear(); {DISTANCE}"
    )
    process = fresh_copy[1](script, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert_allclose(printed(process), EXPECTED[DISTANCE])
