"""PyMC gives a logp only the matrix, although the transform had its factor, and more.

To factor it again would cost time and digits. So a logp asks here for what the chart knows.
"""

from typing import Any, NamedTuple

from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.notes import note_on, with_note


class _DecodedBy(NamedTuple):
    chart: Any


def as_decoded(matrix: Tensor, chart: Transform, coordinates: Tensor) -> Tensor:
    # In a chain of transforms, the sampler's variable is not the one that the chart was given.
    return with_note(matrix, _DecodedBy(chart)) if coordinates.owner is None else matrix


def decoded_value(value: Tensor, *inputs: Tensor) -> Any:
    """If `value` came from a sampler through one of our charts, its `Decoded`. Otherwise None."""
    if value.owner is None or not isinstance(value.owner.op, TransformedValue):
        return None
    matrix, coordinates = value.owner.inputs
    note = note_on(matrix, _DecodedBy)
    return note.chart.decode(coordinates, *note.chart.parameters(*inputs)) if note else None
