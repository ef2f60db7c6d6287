"""A chart on top of itself does nothing.

``pm.CustomDist`` chains the user's `transform` to the default one, which for our distributions is
already the chart.
"""

from typing import NamedTuple

from pymc.logprob.transforms import Transform

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.notes import note_on, with_note


class _Result(NamedTuple):
    chart: str
    direction: str


def as_result(value: Tensor, chart: Transform, direction: str) -> Tensor:
    return with_note(value, _Result(chart.name, direction))


def is_result(value: Tensor, chart: Transform, direction: str) -> bool:
    return note_on(value, _Result) == (chart.name, direction)
