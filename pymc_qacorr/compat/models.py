"""What we need of a model that PyMC does not offer."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pymc.util import UNSET

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor


def current_model() -> pm.Model | None:
    """The model in context, or None. Inside a ``pm.CustomDist`` PyMC hides it behind a blocker."""
    model = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    return model if hasattr(model, "coords") else None


def record_constant(
    model: pm.Model, name: str, values: Array, dims: Sequence[str | None] | None
) -> None:
    """Keep values in the trace. As ``pm.Data``, ``pm.set_data`` would change them to no effect."""
    model.register_data_var(pt.constant(values, name=model.name_for(name)), dims=dims)


def name_batch(model: pm.Model, packed: Tensor, batch_dims: tuple[str, ...]) -> None:
    """Name a packed variable's batch. PyMC 5 redraws it from its prior if the trace lacks them."""
    if batch_dims and set(batch_dims) <= set(model.dim_lengths):
        last = f"{packed.name}_dim_{len(batch_dims)}"
        model.add_coord(last, length=packed.type.shape[-1])
        model.named_vars_to_dims[packed.name] = (*batch_dims, last)


def change_transform(model: pm.Model, rv: Tensor, transform: Transform) -> None:
    """Give a free variable other coordinates. PyMC's own way makes a copy of the whole model."""
    del model.values_to_rvs[model.rvs_to_values[rv]]
    model.create_value_var(rv, default_transform=transform, transform=UNSET)
