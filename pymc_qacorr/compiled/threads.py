"""How a batch is shared among threads. Items are independent, so their number changes no result."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """The fewest that numba and threadpoolctl allow."""
    if multiprocessing.current_process().daemon:  # One of several workers, such as pm.sample's.
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # Asking numba would start its own threads, which may not survive a fork.
        count = numba.config.NUMBA_NUM_THREADS
    else:
        count = numba.get_num_threads()
    return min([count, *(library.num_threads for library in _blas().lib_controllers)])


def run_in_chunks(run_range: Callable[[int, int], None], count: int) -> None:
    """Call ``run_range(start, stop)`` until all items are done."""
    done, size = 0, 1
    while done < count:
        began = time.perf_counter()
        run_range(done, min(done + size, count))
        seconds, done = time.perf_counter() - began + 1e-9, done + size
        is_long = seconds > _LEAST_TIMED and seconds / size * (count - done) > _LEAST_SHARED
        size = max(1, int(size * min(_MOST_GROWTH, _SECONDS_PER_CHUNK / seconds)))
        if is_long and (threads := thread_count()) > 1:
            size = min(size, 1 + (count - done) // (_CHUNKS_PER_THREAD * threads))
            return _in_threads(run_range, range(done, count, size), threads)
    return None


def _in_threads(run_range: Callable[[int, int], None], starts: range, threads: int) -> None:
    pool = ThreadPoolExecutor(threads)  # It lives for one call, so a later fork never inherits it.
    try:
        list(pool.map(lambda at: run_range(at, min(at + starts.step, starts.stop)), starts))
    finally:
        pool.shutdown(cancel_futures=True)
