"""What the reader refuses as a whole: too large a source, and one that fits no layout."""

from pymc_qacorr.inputs.matrices import LARGEST_GEOMETRY

MOST_BYTES = 50_000_000
MOST_CELLS = 10_000_000
MOST_VARIABLES = LARGEST_GEOMETRY


class NoLayout(ValueError):
    """Its message says what was seen, and guesses no cause. The reader adds the ways out."""


def check_size(count: int, limit: int, unit: str) -> None:
    """To be called before the work that the limit bounds."""
    if count > limit:
        raise ValueError(
            f"source is above the limit of {limit:,} {unit}. Keep only the variables and studies "
            "that you need. For raw observations, use qa.correlation_model(data)."
        )
