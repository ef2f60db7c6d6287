"""Every difference between PyMC 5 and 6, and every private PyMC or PyTensor name in use."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Distribution
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.shape_utils import _change_dist_size as resize_dispatch
from pymc.distributions.transforms import _default_transform as default_transform_dispatch
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.transform_value import TransformedValue
from pytensor.tensor.blockwise import Blockwise

try:
    from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
    from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
except ImportError:
    from pytensor.tensor.slinalg import Cholesky, SolveTriangular

__all__ = [
    "Cholesky",
    "SolveTriangular",
    "default_transform_dispatch",
    "logp_dispatch",
    "resize_dispatch",
    "support_point_dispatch",
]


def eigh(matrix: Any) -> tuple[Any, Any]:
    """PyTensor 2's own takes no batch."""
    if matrix.ndim == 2 or hasattr(op := pt.linalg.eigh(pt.matrix())[0].owner.op, "core_op"):
        return pt.linalg.eigh(matrix)
    return Blockwise(op, "(p,p)->(p),(p,p)")(matrix)


def transformed_parts(value: Any) -> tuple[Any, Any] | None:
    """If PyMC made `value` from a sampler's variable: the transform's output, and that variable."""
    if value.owner is not None and isinstance(value.owner.op, TransformedValue):
        return tuple(value.owner.inputs)
    return None


def indexed_stack(variable: Any) -> Any:
    """If `variable` is ``stack[index]``, on the first axis alone: that stack."""
    op = variable.owner and variable.owner.op
    is_indexing = type(op).__name__ in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    return (
        variable.owner.inputs[0] if is_indexing and len(getattr(op, "idx_list", [0])) == 1 else None
    )


def dist_with_op(op: Any, parameters: list[Any], **options: Any) -> Any:
    """`Distribution.dist` for an Op made per call; PyMC's own reads the Op from the class."""
    return Distribution.dist.__func__(
        SimpleNamespace(rv_op=op, rv_type=None), parameters, **options
    )


def ignore_constant_entries() -> None:
    """Silence the 0/0 that ArviZ meets in the R-hat of a constant entry, such as a diagonal."""
    warnings.filterwarnings(
        "ignore",
        message="invalid value encountered in (scalar )?divide",
        category=RuntimeWarning,
        module=r"arviz\.stats\.diagnostics|arviz_stats\.base\.diagnostics",
    )


def group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of an InferenceData or a DataTree, if it is there."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def diagnostic(function: str, draws: xr.DataArray, **options: Any) -> np.ndarray:
    """ArviZ's `ess`, `rhat` or `mcse` of one variable."""
    import arviz as az  # On demand: ArviZ 1 is slow to import, and imports jax if it can.

    return np.asarray(getattr(az, function)(xr.Dataset({"draws": draws}), **options)["draws"])


def compare_by_loo(traces: dict[str, Any], var_name: str | None) -> Any:
    import arviz as az

    options = {"ic": "loo"} if az.__version__.startswith("0.") else {"round_to": "none"}
    return az.compare(traces, var_name=var_name, **options)
