"""Our distributions inside ``pm.Mixture`` and a ``scan``: their transform, and their labels."""

from typing import Any

from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.mixture import MixtureRV
from pytensor.scan.op import Scan
from pytensor.tensor.shape import SpecifyShape

from pymc_qacorr.compat import default_transform_dispatch, indexed_stack, logp_dispatch
from pymc_qacorr.distributions.declaration import labels_of_dist
from pymc_qacorr.inputs.labels import order_of
from pymc_qacorr.ops.base import Tensor
from pymc_qacorr.transforms.base import DecodingTransform

_pymc_transform = default_transform_dispatch.dispatch(MixtureRV)
_custom_transform = default_transform_dispatch.dispatch(CustomSymbolicDistRV)
_pymc_logp = logp_dispatch.dispatch(MixtureRV)


def _check_orders(components: list[Tensor]) -> None:
    labels = list(filter(None, map(labels_of_dist, components)))
    for other in labels[1:]:
        if order_of(other, labels[0], "a component of the Mixture", "the first") is not None:
            raise ValueError(
                f"The components of a Mixture list their variables as {list(labels[0])} and as "
                f"{list(other)}. Put their centers in one order, with center.loc[names, names]."
            )


def _chart_of(component: Tensor) -> Any:
    transform = default_transform_dispatch(component.owner.op, component)
    return transform.chart_for(component) if isinstance(transform, DecodingTransform) else None


@default_transform_dispatch.register(MixtureRV)
def _transform(op: Any, rv: Tensor) -> Any:
    """The chart, even for non-centered components: a mixture has no one center to step from."""
    components = rv.owner.inputs[2:]
    _check_orders(components)
    charts = set(map(_chart_of, components))
    return charts.pop() if len(charts) == 1 and None not in charts else _pymc_transform(op, rv)


@logp_dispatch.register(MixtureRV)
def _logp(op: Any, values: Any, *inputs: Tensor, **options: Any) -> Tensor:
    _check_orders(list(inputs[2:]))
    return _pymc_logp(op, values, *inputs, **options)


def _step_of(variable: Tensor) -> Tensor | None:
    """If `variable` holds the steps of a scan: one step."""
    if (node := variable.owner) is None:
        return None
    if isinstance(node.op, Scan):
        mappings = node.op.get_oinp_iinp_iout_oout_mappings()
        return node.op.inner_outputs[mappings["inner_out_from_outer_out"][variable.index][-1]]
    is_part = isinstance(node.op, SpecifyShape) or indexed_stack(variable) is not None
    return _step_of(node.inputs[0]) if is_part else None


@default_transform_dispatch.register(CustomSymbolicDistRV)
def _scan_transform(op: Any, rv: Tensor) -> Any:
    """PyMC gives a scan no transform, and a sampler cannot move a raw matrix."""
    step = _step_of(op.inner_outputs[rv.index])
    chart = None if step is None or step.owner is None else _chart_of(step)
    return chart or _custom_transform(op, rv)
