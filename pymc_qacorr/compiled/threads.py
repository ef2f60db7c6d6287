"""How a batch is shared among threads. Items are independent, so their number changes no result."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache

import numba
from threadpoolctl import ThreadpoolController

#: A long batch returns to Python about this often, so that Ctrl-C is heard.
_SECONDS_PER_CHUNK = 0.1
#: Items differ in cost, so a chunk is at most so many times as large as the last.
_MOST_GROWTH = 32
#: Shorter chunks mostly time the call itself, and shorter batches do not pay for a pool.
_LEAST_TIMED, _LEAST_SHARED = 1e-4, 2e-3
#: With several chunks each, the threads end at about the same time.
_CHUNKS_PER_THREAD = 4
_LIMIT_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")

RunRange = Callable[[int, int], None]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_limits() -> list[int]:
    """threadpoolctl cannot see Apple's Accelerate, whose limit is only in the environment."""
    if libraries := _blas().lib_controllers:
        return [library.num_threads for library in libraries]
    # OpenMP's variable may list a number for each level of nesting.
    settings = [os.environ.get(name, "").split(",")[0].strip() for name in _LIMIT_VARIABLES]
    return [int(setting) for setting in settings if setting.isdecimal() and int(setting) > 0]


def _numba_limit() -> int:
    try:
        numba.threading_layer()
    except ValueError:  # Asking numba would start its own threads, which may not survive a fork.
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def thread_count() -> int:
    """The fewest that numba and the BLAS are allowed."""
    if multiprocessing.current_process().daemon:  # One of several workers, such as pm.sample's.
        return 1
    return min([_numba_limit(), *_blas_limits()])


def _run_chunk(run_range: RunRange, items: range) -> tuple[float, int]:
    """The seconds that the items took, and the size for a next chunk."""
    began = time.perf_counter()
    run_range(items.start, items.stop)
    seconds = time.perf_counter() - began + 1e-9
    return seconds, max(1, int(len(items) * min(_MOST_GROWTH, _SECONDS_PER_CHUNK / seconds)))


def run_in_chunks(run_range: RunRange, count: int) -> None:
    """Call ``run_range(start, stop)`` until all items are done."""
    if count == 1:  # As in a sampler's gradient, which need not be timed.
        return run_range(0, 1)
    left, size = range(count), 1
    while left:
        items, left = left[:size], left[size:]
        seconds, size = _run_chunk(run_range, items)
        is_long = seconds > _LEAST_TIMED and seconds / len(items) * len(left) > _LEAST_SHARED
        if is_long and (threads := thread_count()) > 1:
            return _in_threads(run_range, left, size, threads)
    return None


def _in_threads(run_range: RunRange, left: range, size: int, threads: int) -> None:
    """The size goes on adapting, or a stall in the first chunk would leave all the others tiny."""
    largest, lock = 1 + len(left) // (_CHUNKS_PER_THREAD * threads), threading.Lock()

    def take(size: int) -> range:
        nonlocal left
        with lock:
            items, left = left[:size], left[size:]
        return items

    def work(size: int) -> None:
        while items := take(min(size, largest)):
            _, size = _run_chunk(run_range, items)

    # The pool lives for one call, so a later fork never inherits it.
    with ThreadPoolExecutor(threads) as pool:
        try:
            for worker in as_completed([pool.submit(work, size) for _ in range(threads)]):
                worker.result()
        finally:
            take(len(left))  # After Ctrl-C or an error, no further chunk starts.
