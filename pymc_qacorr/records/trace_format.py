"""The number of the format in which a trace records its model."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_qacorr.compat.models import record_constant

FORMAT = 5
_NAME = "qacorr_format"


def write_format(model: pm.Model) -> None:
    """Once for a model and all those nested in it."""
    if not any(name.endswith(_NAME) for name in model.root.named_vars):
        record_constant(model, _NAME, np.array(FORMAT, np.int32), None)


def read_format(constants: xr.Dataset) -> int:
    """Formats 1 to 4 have no number. Those before 4 are read alike, and all count as 3 here."""
    names = list(map(str, constants))
    written = [int(constants[name].max()) for name in names if name.endswith(_NAME)]
    if not written:
        return 4 if any(name.endswith("_variable_order") for name in names) else 3
    if written[0] > FORMAT:
        raise ValueError(
            f"idata has format {written[0]}, and this release of pymc_qacorr reads formats up to "
            f"{FORMAT}. Upgrade the package."
        )
    return written[0]
