"""Kernels under threads, Ctrl-C and errors."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import ThreadpoolController

import pymc_qacorr as qa
from pymc_qacorr.compiled import Matrix, kernel, routine, threads
from pymc_qacorr.linalg.basics import filled
from tests.helpers import ROOT, banded, needs_fork, random_correlations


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


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 4),
        ({"VECLIB_MAXIMUM_THREADS": "2"}, 2),
        ({"OMP_NUM_THREADS": "3,1"}, 3),
        ({"VECLIB_MAXIMUM_THREADS": "0", "OMP_NUM_THREADS": "all"}, 4),
    ],
)
def test_without_a_visible_blas_the_environment_limits_threads(monkeypatch, variables, expected):
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.setattr(threads, "_numba_limit", lambda: 4)
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert threads.thread_count() == expected


@needs_fork
@pytest.mark.parametrize("hides_blas", [False, True], ids=["as installed", "as with Accelerate"])
@pytest.mark.slow_on_both
def test_threads_follow_the_limits_and_survive_a_fork(hides_blas):
    script = f"""
import threadpoolctl
if {hides_blas}:
    threadpoolctl.ThreadpoolController._load_libraries = lambda self: None
import multiprocessing, numba, numpy as np, pymc_qacorr as qa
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
    environment = os.environ | {"NUMBA_NUM_THREADS": "4", "VECLIB_MAXIMUM_THREADS": "3"}
    environment.pop("OMP_NUM_THREADS", None)
    command = [sys.executable, "-u", "-c", script]
    printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True, timeout=300)
    sees_blas = not hides_blas and ThreadpoolController().select(user_api="blas").lib_controllers
    assert printed.split() == ["3", "True", "2" if sees_blas else "3", "1", "1"]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.slow_on_both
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
    before = psutil.Process().memory_info().rss
    assert_array_equal(last_entry(np.full(2000, 500)), 4)  # 16 GB in all.
    assert psutil.Process().memory_info().rss < before + 200e6


@kernel("()->()")
def held_a_while(value: float) -> float:
    held, total = filled(40, 40, value), 0.0
    for _ in range(20):
        total += filled(40, 40, 1.0)[0, 0] * held[-1, -1]
    return total / 20


def test_threads_never_share_a_buffer():
    """More threads than there are places for spare buffers."""
    values = np.arange(100 * 300.0).reshape(100, 300)
    together = threading.Barrier(len(values))

    def run(row):
        together.wait()
        return held_a_while(row)

    held_a_while(0)
    with ThreadPoolExecutor(len(values)) as pool:
        assert_array_equal(list(pool.map(run, values)), values)
