"""pymc-extras' ``marginalize`` calls a variable's transform with the inputs of another variable.

A chart that needs its law's parameters cannot find them there, and gives way to the plain chart.
"""

from collections.abc import Sequence

from pytensor.tensor.random.type import RandomType

from pymc_qacorr.compat.graph_types import Tensor


def own_parameters(inputs: Sequence[Tensor], n_parameters: int) -> tuple[Tensor, ...] | None:
    """The parameters of a random variable that has so many. None for another one's inputs."""
    are_generators = [isinstance(getattr(x, "type", None), RandomType) for x in inputs]
    if not any(are_generators):
        return tuple(inputs[-n_parameters:])
    has_size = len(inputs) > 1 and getattr(inputs[1], "dtype", "int64") == "int64"
    is_own = has_size and are_generators == [True] + [False] * (1 + n_parameters)
    return tuple(inputs[2:]) if is_own else None
