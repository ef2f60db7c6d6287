"""A chart on top of itself does nothing.

``pm.CustomDist`` chains the user's `transform` to the default one, which for our distributions is
already the chart.
"""

from typing import Any, NamedTuple

from pymc_qacorr.compat.notes import note_on, with_note


class _Result(NamedTuple):
    chart: str
    direction: str


def as_result(value: Any, chart: Any, direction: str) -> Any:
    return with_note(value, _Result(chart.name, direction))


def is_result(value: Any, chart: Any, direction: str) -> bool:
    return note_on(value, _Result) == (chart.name, direction)
