"""``pm.observe`` changes a variable's data without telling the variable.

Predictive draws of reported matrices must have the gaps of the data. PyMC has no hook, so this
steps in where it joins an observed variable to its value.
"""

from collections.abc import Callable
from typing import Any

from pymc.model.fgraph import ModelObservedRV


def follow_observations(op_type: Any, inputs_for: Callable[[Any, Any], list[Any]]) -> None:
    """Give each observed variable of this Op the inputs that `inputs_for(rv, value)` returns."""
    pymc_make_node = ModelObservedRV.make_node

    def make_node(self: Any, rv: Any, value: Any, *dims: Any) -> Any:
        if rv.owner is not None and isinstance(rv.owner.op, op_type):
            name, rv = rv.name, rv.owner.op.make_node(*inputs_for(rv, value)).outputs[rv.index]
            rv.name = name
        return pymc_make_node(self, rv, value, *dims)

    ModelObservedRV.make_node = make_node
