"""log Z in a graph, by the cheapest form that covers what is learned."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat.graph_types import Storage, Tensor, TensorLike
from pymc_qacorr.compiled import new_memory
from pymc_qacorr.geometry.tangent import tangent_at
from pymc_qacorr.inputs.numbers import largest_sigma
from pymc_qacorr.laws.normalizer import rays, tables
from pymc_qacorr.laws.normalizer.estimate import default_log_normalizers
from pymc_qacorr.ops.base import KernelOp, is_fixed, widened

_MEMORY_NUMBERS = count()


class LogSphereMean(KernelOp):
    kernel = rays.log_sphere_mean
    differentiable = (0, 2)


class LogSphereMeans(LogSphereMean):
    kernel = rays.log_sphere_means


def _flattened(center: Tensor, *numbers: Tensor) -> tuple[Any, ...]:
    """A function that restores the batch shape, then the arguments with one batch axis."""
    batch, p = sum(numbers, center[..., 0, 0]), center.type.shape[-1]
    if batch.ndim == 0:
        return (lambda stack: stack[0]), center[None], *(x[None] for x in numbers)
    shape = tuple(batch.shape)

    def restored(stack: Tensor) -> Tensor:
        core = stack.type.shape[1:]
        return pt.specify_shape(stack.reshape((*shape, *core)), (*batch.type.shape, *core))

    centers = pt.broadcast_to(center, (*shape, p, p)).reshape((-1, p, p))
    return restored, centers, *(pt.broadcast_to(x, shape).ravel() for x in numbers)


def log_sphere_mean(center: Tensor, directions: Array, radius: Tensor, typical: Tensor) -> Tensor:
    """Evaluated once per distinct center and radius, however often a batch repeats them."""
    if all((radius + center[..., 0, 0]).type.broadcastable):
        return LogSphereMean.batched(center, directions, radius, typical)[0]
    restored, centers, radii, typicals = _flattened(center, radius, typical)
    return restored(LogSphereMeans.batched(centers, directions, radii, typicals)[0])


def _normalizer_row(center: Array, sigma: float) -> Array:
    """log Z and its gradients for σ and the factor, by the paper's score identities."""
    if not (np.isfinite(center).all() and 0 < sigma <= largest_sigma(center)):
        return np.full(2 + center.size, np.nan)
    value, squares, drift = default_log_normalizers(center, np.asarray(sigma))
    whitened = 2 * tangent_at(center, drift) / sigma**2
    return np.r_[value, squares / sigma**3, np.tril(np.linalg.solve(center.T, whitened)).ravel()]


def _table_row(center: Array, n_nodes: float) -> Array:
    if not np.isfinite(center).all():
        return np.full(tables.TABLE_SIZE, np.nan)
    return tables.sigma_table(center, int(n_nodes))


@lru_cache(maxsize=64)
def _rows(row: Callable[[Array, float], Array], packed: bytes, p: int) -> Array:
    laws = np.frombuffer(packed).reshape(-1, p * p + 1)
    return np.ravel([row(law[:-1].reshape(p, p), float(law[-1])) for law in laws])


def normalizer_rows(packed: Array, p: int) -> Array:
    return _rows(_normalizer_row, packed.tobytes(), p).copy()


def table_rows(packed: Array, p: int) -> Array:
    return _rows(_table_row, packed.tobytes(), p).copy()


class FixedRows(Op):
    """A row of results from Python for each center and number, which are constants or data.

    `set_data` has no hook, so the graph must look at the data on every evaluation. The last input
    is the node's memory, in which compiled code keeps the last values and their results.
    """

    __props__ = ("p",)
    function: ClassVar[Any]
    width: int

    def __init__(self, p: int) -> None:
        self.p = p

    @classmethod
    def batched(cls, center: Tensor, number: TensorLike) -> Tensor:
        op = cls(center.type.shape[-1])
        restored, centers, numbers = _flattened(center, widened(number))
        memory = pt.constant(new_memory(0))
        if any(isinstance(root, SharedVariable) for root in ancestors([centers, numbers])):
            size = int(numbers.shape[0].eval(mode="FAST_COMPILE")) * (op.p**2 + 1 + op.width)
            memory = pytensor.shared(new_memory(size), f"qacorr_memory_{next(_MEMORY_NUMBERS)}")
        return restored(op(centers, numbers, memory))

    def make_node(self, centers: Tensor, numbers: Tensor, memory: Tensor) -> Apply:
        rows = pt.tensor(dtype="float64", shape=(numbers.type.shape[0], self.width))
        return Apply(self, [centers, numbers, memory], [rows])

    def infer_shape(self, *arguments: Any) -> list[tuple[Tensor | int, ...]]:
        return [(arguments[-1][1][0], self.width)]

    def rows(self, centers: Array, numbers: Array) -> Array:
        packed = np.column_stack([centers.reshape(-1, self.p**2), numbers])
        return type(self).function(packed, self.p).reshape(-1, self.width)

    def perform(self, node: Apply, inputs: Sequence[Array], output_storage: Storage) -> None:
        output_storage[0][0] = self.rows(*inputs[:2])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False]]


class FixedNormalizer(FixedRows):
    function = normalizer_rows

    def __init__(self, p: int) -> None:
        self.p, self.width = p, 2 + p * p

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        bars = cotangents[0][:, :1] * outputs[0]
        return [bars[:, 2:].reshape(inputs[0].shape), bars[:, 1], DisconnectedType()()]

    L_op = pullback


class SigmaTable(FixedRows):
    function = table_rows
    width = tables.TABLE_SIZE

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        raise NotImplementedError(
            "With a learned sigma, log Z has no gradient for a center held in a shared variable. "
            "Make the center a random variable or a symbolic input."
        )

    L_op = pullback


def log_normalizer(center: Tensor, sigma: Tensor, n_nodes: int | None) -> Tensor:
    """log Z for a center's factor of static size, with the batch shape of the parameters alone."""
    p = center.type.shape[-1]
    flat = n_pairs(p) * (pt.log(sigma) + 0.5 * np.log(2 * np.pi))
    if p == 2:
        return flat
    if is_fixed(center) and is_fixed(sigma):
        return FixedNormalizer.batched(center, sigma)[..., 0]
    n_nodes = n_nodes or tables.default_nodes(p)
    if is_fixed(center):
        return flat + tables.tabulated_excess(SigmaTable.batched(center, n_nodes), sigma, p)
    return flat + tables.learned_excess(center, sigma, p, n_nodes, log_sphere_mean, pt)
