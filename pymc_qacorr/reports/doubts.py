"""What a report warns of, and `check` lists as a finding."""

from typing import NamedTuple


class Doubt(NamedTuple):
    message: str
    advice: str
