"""PyMC gives a ``scan`` in ``pm.CustomDist`` no transform, and no sampler can move a raw matrix."""

from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.logprob.transforms import Transform
from pytensor.graph.op import Op
from pytensor.scan.op import Scan
from pytensor.tensor.shape import SpecifyShape

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.graphs import indices_of
from pymc_qacorr.compat.mixture_components import plain_chart_of
from pymc_qacorr.compat.private import default_transform_dispatch


def _step_of(variable: Tensor) -> Tensor | None:
    """If `variable` holds the steps of a scan: one step. Otherwise None."""
    if (node := variable.owner) is None:
        return None
    if isinstance(node.op, Scan):
        mappings = node.op.get_oinp_iinp_iout_oout_mappings()
        return node.op.inner_outputs[mappings["inner_out_from_outer_out"][variable.index][-1]]
    indices = indices_of(variable)
    is_part = isinstance(node.op, SpecifyShape) or (indices is not None and len(indices) <= 1)
    return _step_of(node.inputs[0]) if is_part else None


def teach_scans() -> None:
    pymc_transform = default_transform_dispatch.dispatch(CustomSymbolicDistRV)

    @default_transform_dispatch.register(CustomSymbolicDistRV)
    def _transform(op: Op, rv: Tensor) -> Transform | None:
        step = _step_of(op.inner_outputs[rv.index])
        chart = None if step is None else plain_chart_of(step)
        return chart or pymc_transform(op, rv)
