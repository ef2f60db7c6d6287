"""An Op for any kernel: its shapes come from the kernel's signature."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType, disconnected_grad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Cast, cast, float64
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Storage, Tensor, TensorLike
from pymc_qacorr.compiled import Kernel

#: The step of the central differences that give second derivatives. Their error is about its
#: square over that of the smallest eigenvalue, plus 1e-13 over it.
_STEP = 2e-6


class _Widen(Cast):
    """A cast whose gradient is cast back, which PyTensor's own is not."""

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [cast(cotangents[0], inputs[0].dtype)]

    L_op = pullback


def widened(value: TensorLike) -> Tensor:
    """As float64: in a float32 model, only the results are rounded."""
    tensor = pt.as_tensor(value)
    return (
        Elemwise(_Widen(float64))(tensor) if tensor.dtype == "float32" else tensor.astype("float64")
    )


def is_fixed(variable: Tensor) -> bool:
    """Whether a variable depends on constants and data alone."""
    return all(
        isinstance(root, Constant | SharedVariable) and not isinstance(root.type, RandomType)
        for root in ancestors([variable])
        if root.owner is None
    )


def is_zero(variable: Tensor) -> bool:
    """Whether a variable is a constant zero, perhaps cast or with further axes."""
    while variable.owner and isinstance(
        getattr(variable.owner.op, "scalar_op", variable.owner.op), Cast | DimShuffle
    ):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and not variable.data.any()


def is_connected(cotangent: Tensor) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


class KernelOp(Op):
    """Runs `kernel` in float64.

    Its gradients come from `pullback_kernel`, which takes the inputs, the outputs and a cotangent
    for each value. Without one, the kernel gives one value and then that value's gradients.
    """

    __props__: tuple[str, ...] = ()
    kernel: Kernel
    pullback_kernel: ClassVar[Kernel | None] = None
    #: How many leading outputs are differentiable.
    n_values: ClassVar[int] = 1
    #: The inputs that those outputs depend on differentiably.
    differentiable: ClassVar[tuple[int, ...]] = (0,)
    #: A gradient that the pullback skips if its last input is zero, which a rewrite arranges.
    optional_gradient: ClassVar[int | None] = None

    @property
    def gufunc_signature(self) -> str:
        return self.kernel.signature

    @property
    def gufunc_spec(self) -> tuple[str, int, int]:
        """With it, Blockwise passes whole batches instead of looping in Python."""
        path = f"{self.kernel.body.__module__}.{self.kernel.name}"
        return path, len(self.kernel.inputs), len(self.kernel.outputs)

    @classmethod
    def batched(cls, *inputs: TensorLike) -> Any:
        """Apply the Op to inputs whose leading dimensions broadcast."""
        tensors = list(map(widened, inputs))
        pairs = zip(tensors, cls.kernel.inputs, strict=True)
        has_batch = any(tensor.ndim > len(core) for tensor, core in pairs)
        return (Blockwise(cls()) if has_batch else cls())(*tensors)

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = list(map(widened, inputs))
        shapes = self.kernel.output_shapes([tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *arguments: Any) -> list[tuple[Tensor | int, ...]]:
        # PyTensor 2 passes the function graph first, and PyTensor 3 does not.
        return self.kernel.output_shapes(arguments[-1])

    def perform(self, node: Apply, inputs: Sequence[Array], output_storage: Storage) -> None:
        results = self.kernel(*inputs)
        several = results if isinstance(results, tuple) else (results,)
        for storage, result in zip(output_storage, several, strict=True):
            storage[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i in self.differentiable] * len(node.outputs) for i in range(len(node.inputs))]

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        """One for each differentiable input."""
        if self.pullback_kernel is not None:
            is_needed = [1.0] * (self.optional_gradient is not None)
            return Pullback(self)(*inputs, *outputs, *cotangents, *is_needed, return_list=True)
        [cotangent] = cotangents
        return [pt.shape_padright(cotangent, x.ndim - cotangent.ndim) * x for x in outputs[1:]]

    def in_units(self, inputs: Sequence[Tensor], directions: Sequence[Tensor]) -> Sequence[Tensor]:
        """The directions, in units in which the function is smooth over a length of one."""
        return directions

    def slopes(
        self,
        function: Callable[[list[Tensor]], Sequence[Tensor]],
        inputs: Sequence[Tensor],
        directions: Sequence[Tensor],
    ) -> list[Tensor]:
        """The derivatives of `function` as the differentiable inputs move in these directions."""
        scaled = self.in_units(inputs, directions)
        length = pt.sqrt(sum(pt.square(direction).sum() for direction in scaled))
        step = disconnected_grad(_STEP / pt.switch(length > 0, length, 1.0))
        moves, ends = dict(zip(self.differentiable, directions, strict=True)), []
        for signed in (step, -step):
            moved = [x + signed * moves[i] if i in moves else x for i, x in enumerate(inputs)]
            ends.append(function(moved))
        return [(after - before) / (2 * step) for after, before in zip(*ends, strict=True)]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        bars = filled(cotangents, outputs)
        found = self.gradients(inputs, outputs, bars[: self.n_values])
        if self.pullback_kernel is None and any(map(is_connected, cotangents[1:])):
            # A Hessian is symmetric, so a gradient's pullback is its slope along the cotangent.
            curvatures = self.slopes(lambda moved: self(*moved)[1:], inputs, bars[1:])
            found = [first + second for first, second in zip(found, curvatures, strict=True)]
        return placed(dict(zip(self.differentiable, found, strict=True)), len(inputs))

    L_op = pullback


def filled(cotangents: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(cotangents, outputs, strict=True)
    return [bar if is_connected(bar) else pt.zeros_like(output) for bar, output in pairs]


def placed(gradients: dict[int, Tensor], n_inputs: int) -> list[Tensor]:
    return [gradients.get(i, DisconnectedType()()) for i in range(n_inputs)]


class Pullback(KernelOp):
    """The gradients of another Op. The outputs that it is handed count as recomputed."""

    __props__ = ("forward",)

    def __init__(self, forward: KernelOp) -> None:
        assert forward.pullback_kernel is not None
        self.forward, self.kernel = forward, forward.pullback_kernel

    @property
    def _cotangents(self) -> range:
        start = len(self.forward.kernel.inputs) + len(self.forward.kernel.outputs)
        return range(start, start + self.forward.n_values)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        connected = (*self.forward.differentiable, *self._cotangents)
        return [[i in connected] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        forward, bars = self.forward, [inputs[i] for i in self._cotangents]

        def gradients_and_values(moved: list[Tensor]) -> list[Tensor]:
            values = forward(*moved, return_list=True)
            return forward.gradients(moved, values, bars) + values[: forward.n_values]

        own_inputs, directions = inputs[: len(forward.kernel.inputs)], filled(cotangents, outputs)
        slopes = forward.slopes(gradients_and_values, own_inputs, directions)
        places = (*forward.differentiable, *self._cotangents)
        return placed(dict(zip(places, slopes, strict=True)), len(inputs))

    L_op = pullback


def core_op(variable: Variable) -> Op | None:
    """The Op that made a variable, looking inside a Blockwise."""
    op = variable.owner and variable.owner.op
    return op.core_op if isinstance(op, Blockwise) else op
