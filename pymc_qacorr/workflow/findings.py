"""What `check` returns."""

import textwrap
from typing import NamedTuple


class Finding(NamedTuple):
    #: "conflict", "misfit", "outliers", "too_sure", "duplicates", "distance", "cut_locus",
    #: "normalizer" or "divergences".
    kind: str
    variable: str
    message: str
    advice: str


class Findings(list[Finding]):
    """A list of findings that prints as a report. It is empty if nothing was found."""

    def __repr__(self) -> str:
        paragraphs = [f"{found.variable}: {found.message} {found.advice}" for found in self]
        return "\n\n".join(textwrap.fill(text, 88) for text in paragraphs) or "No problems found."
