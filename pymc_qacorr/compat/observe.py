"""``pm.observe`` changes a variable's data without telling the variable.

Predictive draws of reported matrices must have the gaps of the data. PyMC has no hook, so this
steps in where it joins an observed variable to its value.
"""

from collections.abc import Callable

from pymc.model.fgraph import ModelObservedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_qacorr.compat.graph_types import Tensor


def follow_observations(
    op_type: type[Op], inputs_for: Callable[[Tensor, Tensor], list[Tensor]]
) -> None:
    """Give each observed variable of this Op the inputs that `inputs_for(rv, value)` returns."""
    pymc_make_node = ModelObservedRV.make_node

    def make_node(self: Op, rv: Tensor, value: Tensor, *dims: Variable) -> Apply:
        if rv.owner is not None and isinstance(rv.owner.op, op_type):
            name, rv = rv.name, rv.owner.op.make_node(*inputs_for(rv, value)).outputs[rv.index]
            rv.name = name
        return pymc_make_node(self, rv, value, *dims)

    ModelObservedRV.make_node = make_node
