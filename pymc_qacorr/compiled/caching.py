"""Compiled code on disk: a folder for each function, in the user's cache.

numba would keep it beside the source, where an uninstall leaves it and it still imports as an
empty package.
"""

import hashlib
import os
import shutil
import time
from contextlib import suppress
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
    """Once in a process: idle folders, and what releases up to 0.2 left in the package."""
    for folder in _root().glob("code-*"):
        with suppress(OSError):  # Another process may be doing the same.
            if time.time() - folder.stat().st_mtime > _MOST_IDLE_SECONDS:
                shutil.rmtree(folder)
    for file in Path(__file__).parents[1].glob("**/__pycache__/*.nb[ci]"):
        with suppress(OSError):
            file.unlink()


def _cached_dispatcher(function: Function, options: dict[str, object]) -> Dispatcher:
    digest = hashlib.sha256(function.__qualname__.encode()).hexdigest()
    folder = _root() / f"code-{digest[:12]}"  # Short, since Windows limits a path's length.
    folder.mkdir(parents=True, exist_ok=True)
    os.utime(folder)
    with compiler_lock:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(cache=True, **OPTIONS, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual


def compile_cached(function: Function, signature: Signature, **options: object) -> Dispatcher:
    """The function's name must change with its code, and with all that it calls."""
    try:
        dispatcher = _cached_dispatcher(function, options)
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
