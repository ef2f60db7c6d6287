"""What a report warns of, and `check` lists as a finding."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from pymc_qacorr.exceptions import AccuracyWarning, Unanswerable, warn


class Doubt(NamedTuple):
    message: str
    advice: str


def warn_of(doubts: Iterator[Doubt]) -> None:
    """As far as the trace can answer, since a report is right without this advice."""
    with suppress(Unanswerable):
        for doubt in doubts:
            warn(" ".join(doubt), AccuracyWarning)
