"""Size limits, each checked before the work that it bounds."""

from pymc_qacorr.inputs.matrices import LARGEST_GEOMETRY

MOST_BYTES = 50_000_000
MOST_CELLS = 10_000_000
MOST_VARIABLES = LARGEST_GEOMETRY


def check_size(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise ValueError(
            f"source is above the limit of {limit:,} {unit}. Keep only the variables and studies "
            "that you need. For raw observations, pass their correlations: data.corr()."
        )
