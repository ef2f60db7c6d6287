"""Notes on variables that we made, for when PyMC hands them back.

PyMC passes bare tensors between a support point, a transform and a logp. Each workaround that must
recognize one defines its own kind of note. They all live under one name in the variable's tag.
"""

from typing import TypeVar

from pymc_qacorr.compat.graph_types import Tensor

Note = TypeVar("Note")


def with_note(variable: Tensor, note: object) -> Tensor:
    # A new dict, since copies of a variable share the old one.
    variable.tag.qacorr_notes = getattr(variable.tag, "qacorr_notes", {}) | {type(note): note}
    return variable


def note_on(variable: Tensor, kind: type[Note]) -> Note | None:
    return getattr(variable.tag, "qacorr_notes", {}).get(kind)
