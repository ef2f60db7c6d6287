"""What the reader asks instead of guessing, and the ways out, which it tries before it offers."""

import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.inputs.matrices import LARGEST_GEOMETRY
from pymc_qacorr.tables.cells import Place, is_number

MOST_BYTES, MOST_CELLS, MOST_VARIABLES, _MOST_WAYS = 50_000_000, 10_000_000, LARGEST_GEOMETRY, 6
#: The entries of `columns=`, together with `diagonal` and `triangle`.
Statement = dict[str, Any]


class Question(UserWarning, ValueError):
    """A cause, and statements that may settle it. It is raised, or issued as a warning."""

    def __init__(self, cause: str, *ways: Statement) -> None:
        super().__init__(cause)
        self.ways = ways


class NoLayout(Question):
    """A table fits no layout. The message says what was seen, and guesses no cause."""


def remark(cause: str, *ways: Statement) -> None:
    warnings.warn(Question(cause, *ways), stacklevel=2)


def remark_on_strays(places: Iterable[Place]) -> None:
    if numbers := list(map(str, places)):
        advice = "If they are correlations, name both their variables as the others are named."
        remark(f"source has numbers of no pair, which were left out: {listing(numbers)}. {advice}")


def as_missing(place: Place) -> list[Statement]:
    """The way out for a cell that may be a code. "About 120" has a value to lose."""
    is_code = is_number(place.text) or not re.search(r"[1-9]", place.text)
    return [{"missing": [place.text]}] if is_code else []


def check_size(count: int, limit: int, unit: str) -> None:
    """Refuses a count above its limit. Call it before the work that the limit bounds."""
    if count > limit:
        advice = "Keep only what you need. For raw observations, use qa.correlation_model(data)."
        raise ValueError(f"source is above the limit of {limit:,} {unit}. {advice}")


def _as_arguments(stated: Statement) -> str:
    columns = dict(stated)
    options = [f'{x}="{columns.pop(x)}"' for x in ("diagonal", "triangle") if x in stated]
    text = re.sub(r'(?<=": )null\b', "None", json.dumps(columns, ensure_ascii=False, default=str))
    return ", ".join([*options, f"columns={text}"] if columns else options)


def _working(read: Callable, stated: Statement, ways: Sequence, depth: int) -> Iterator[str]:
    """A line for each way that works. One that leads to a question is followed `depth` steps."""
    for way in ways[:_MOST_WAYS]:
        longer = {x: stated.get(x, []) + way[x] for x in way.keys() & {"keep", "missing"}}
        try:
            with warnings.catch_warnings(action="ignore"):
                outcome = read(both := stated | way | longer)
        except ValueError as error:
            further = getattr(error, "ways", ()) if depth else ()
            yield from islice(_working(read, both, further, depth - 1), 1)
        else:
            yield f"\n- {_as_arguments(both)} gives {outcome}"


def with_advice(problem: Exception | str, read: Callable, stated: Statement) -> str:
    """The problem's message, with the calls that work. `read` sums up what a statement gives."""
    calls = "".join(dict.fromkeys(_working(read, stated, getattr(problem, "ways", ()), depth=2)))
    return str(problem) + (calls and f" If one of these says what you mean, pass it:{calls}")
