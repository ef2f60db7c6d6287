"""What `check` returns."""

import textwrap
from typing import NamedTuple


class Finding(NamedTuple):
    #: "convergence", "divergences", "conflict", "misfit", "outliers", "too_sure", "duplicates",
    #: "distance", "cut_locus", "normalizer", "non_normal", "looks_ordinal" or "margins".
    kind: str
    variable: str
    message: str
    advice: str


class Findings(list[Finding]):
    """A list of findings that prints as a report. It is empty if nothing was found."""

    #: A line for each check that was made, and for each that could not be, with the cause.
    checked: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()

    def __repr__(self) -> str:
        found = [f"{found.variable}: {found.message} {found.advice}" for found in self]
        verdict = "No problems found." + " But see what was skipped, below." * bool(self.skipped)
        paragraphs = [textwrap.fill(text, 88) for text in found or [verdict]]
        for title, lines in (("Checked:", self.checked), ("Skipped:", self.skipped)):
            items = [textwrap.fill(f"- {line}", 88, subsequent_indent="  ") for line in lines]
            paragraphs += ["\n".join([title, *items])] * bool(items)
        return "\n\n".join(paragraphs)
