"""Compiled code on disk: a folder for each function, in the user's cache.

numba would keep it beside the source, where an uninstall leaves it and it still imports as an
empty package.
"""

import hashlib
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numba
from platformdirs import user_cache_path

from pymc_qacorr.compiled.compiler_types import Dispatcher, Function, Signature
from pymc_qacorr.compiled.internals import compiler_lock

# Reassociation lets sums vectorize; the flags that would drop NaN and infinity checks stay off.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_MOST_IDLE_SECONDS = 30 * 24 * 3600


def _root() -> Path:
    """`NUMBA_CACHE_DIR` in the environment moves it."""
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR) / "pymc_qacorr"
    return user_cache_path("pymc_qacorr", appauthor=False)


@cache
def _remove_stale() -> None:
    """Once in a process: the folders that have long been idle go."""
    for folder in _root().glob("code-*"):
        with suppress(OSError):  # Another process may be doing the same.
            if time.time() - folder.stat().st_mtime > _MOST_IDLE_SECONDS:
                shutil.rmtree(folder)


@contextmanager
def _own_folder(function: Function) -> Iterator[None]:
    digest = hashlib.sha256(function.__qualname__.encode()).hexdigest()
    folder = _root() / f"code-{digest[:12]}"  # Short, since Windows limits a path's length.
    folder.mkdir(parents=True, exist_ok=True)
    os.utime(folder)
    with compiler_lock:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            yield
        finally:
            numba.config.CACHE_DIR = usual


def compile_cached(function: Function, signature: Signature, **options: object) -> Dispatcher:
    """The function's name must change with its code, and with all that it calls."""
    try:
        with _own_folder(function):
            dispatcher = numba.njit(cache=True, **OPTIONS, **options)(function)
        try:
            dispatcher.compile(signature)
        except Exception:  # A damaged cache file fails in many ways; a real error comes again.
            dispatcher.recompile()  # This empties the function's cache.
            dispatcher.compile(signature)
    except (RuntimeError, OSError):  # The folder is not writable: compile in every process.
        return numba.njit(signature, **OPTIONS, **options)(function)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_misses:
        _remove_stale()
    return dispatcher


def compile_c_function(function: Function, signature: Signature) -> object:
    """A function with a C `address`. Its name must change as for `compile_cached`."""
    try:
        with _own_folder(function):
            return numba.cfunc(signature, cache=True, **OPTIONS)(function)
    except Exception:  # The folder is not writable, or its file is damaged.
        return numba.cfunc(signature, **OPTIONS)(function)
