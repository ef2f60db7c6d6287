"""A law's arguments, checked once and made into tensors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pymc_qacorr.distributions.declaration import Layout, is_symbolic, labels_for_dist, sized_center
from pymc_qacorr.distributions.shapes import Batch
from pymc_qacorr.inputs.labels import Labels, in_key_order
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, broadcast_batches, correlations
from pymc_qacorr.inputs.numbers import check_sigma_limit
from pymc_qacorr.laws.parameters import CHECKS, Law
from pymc_qacorr.ops.base import Tensor, core_op


class Checked(NamedTuple):
    """Parameters that need no further check, which ``.dist()`` takes in place of the center."""

    law: Law
    labels: Labels | None
    #: The parameters' batch shapes.
    batches: dict[str, Batch]


def without_named_dims(value: Any, name: str, core_ndim: int, model: Any = None) -> Any:
    """A variable of ``pymc.dims`` as a plain one, unless its batch would have to align by name."""
    dims = getattr(getattr(value, "type", None), "dims", None)
    if dims is None:
        return value
    if len(dims) != core_ndim:
        raise TypeError(
            f"{name} has the named dims {dims}, which pymc_qacorr does not align. Put them in the "
            f"order of the batch, then rows and columns, and pass {name}.transpose(...).values."
        )
    plain = value.values
    if dims and model is not None and model.coords.get(dims[0]) is not None:
        plain.tag.qacorr_labels = tuple(model.coords[dims[0]])
    return plain


def aligned_center(layout: Layout, center: Any) -> Any:
    center = without_named_dims(center, "center", 2, layout.model)
    if not is_symbolic(center):
        return layout.numeric(center, "center")
    if not isinstance(center, list | tuple):
        layout.symbolic(center, "center")
        if getattr(core_op(center), "name", None) in ("QACorrCholesky", "lkjcorr"):
            raise ValueError(
                "center must be a correlation matrix, but this variable is a Cholesky factor. Use "
                "qa.QACorrGaussian or qa.LKJCorrMatrix for the center."
            )
    layout.p = sized_center(center).type.shape[-1]
    return center


def _now(value: Any) -> Any:
    return value.get_value() if isinstance(value, SharedVariable) else value


def _checked(law: Law, checks: Mapping[str, Callable[..., Any]]) -> Checked:
    numbers = {name: without_named_dims(x, name, 0) for name, x in law.numbers().items()}
    if is_symbolic(center := without_named_dims(law.center, "center", 2)):
        center, labels, keys = sized_center(center), None, None
        factor = np.eye(center.type.shape[-1] or 2)
    else:
        matrices = correlations(center, "center", LARGEST_DISTRIBUTION)
        center, factor = pt.as_tensor(matrices.values), matrices.factor
        labels, keys = matrices.labels, matrices.keys
    for name, x in numbers.items():
        if not is_symbolic(x):
            numbers[name] = checks[name](in_key_order(x, keys, name, "center"), name)
    tensors: dict[str, Tensor] = {name: pt.as_tensor(x) for name, x in numbers.items()}
    batches = {"center": center.type.shape[:-2]} | {k: x.type.shape for k, x in tensors.items()}
    broadcast_batches({name: tuple(n or 1 for n in batch) for name, batch in batches.items()})
    if law.nu is None and not is_symbolic(numbers["sigma"]):
        check_sigma_limit(numbers["sigma"], factor)
    return Checked(Law(center, **tensors), labels, batches)


def checked_for_dist(law: Law, checks: Mapping[str, Callable[..., Any]] = CHECKS) -> Checked:
    if isinstance(law.center, Checked):
        return law.center
    checked = _checked(law, checks)
    return checked._replace(labels=labels_for_dist(law.center, checked.labels))


def checked_in(
    layout: Layout, law: Law, checks: Mapping[str, Callable[..., Any]] = CHECKS
) -> Checked:
    """The parameters in the order of the settled layout. Data is checked as it now stands."""
    layout.lend_labels(law.center)
    ordered = {
        k: in_key_order(x, layout.keys, k, layout.key_source) for k, x in law.numbers().items()
    }
    checked = current = _checked(law := law._replace(**ordered), checks)
    if any(isinstance(x, SharedVariable) for x in law):
        current = _checked(Law(*map(_now, law)), checks)
    layout.check_parameters(current.batches)
    return checked._replace(labels=labels_for_dist(law.center, None))
