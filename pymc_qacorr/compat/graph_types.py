"""Names for the types that go into a graph. PyMC has none that both generations share."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor.variable import TensorVariable

from pymc_qacorr.arrays import Array, MatrixLike

#: Also a distribution: a model's random variable, or what `.dist()` returns.
Tensor: TypeAlias = TensorVariable
#: What `pt.as_tensor` takes.
TensorLike: TypeAlias = Variable | ArrayLike
#: A user's numbers or matrices in a graph: symbolic, or in any container, with or without labels.
Parameter: TypeAlias = Variable | MatrixLike
Dims: TypeAlias = str | Sequence[str]
#: Where `Op.perform` leaves its results: a list of one entry for each.
Storage: TypeAlias = list[list[Array | None]]


class Node(Protocol):
    """An `Apply` on tensors, as a rewrite meets it. PyTensor declares only plain variables."""

    op: Op
    inputs: list[Tensor]
    outputs: list[Tensor]
