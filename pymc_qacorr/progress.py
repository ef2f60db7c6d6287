"""A progress bar that appears only once a run has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

QUIET_SECONDS = 1.5


@contextmanager
def progress(description: str, shown: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step of a run whose length is not known."""
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    began, steps, bar = time.monotonic(), 0, None

    def advance() -> None:
        nonlocal steps, bar
        steps += 1
        if shown and bar is None and time.monotonic() - began >= QUIET_SECONDS:
            bar = Progress(*columns, console=Console(stderr=True))
            bar.add_task(description, total=None)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=steps)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
