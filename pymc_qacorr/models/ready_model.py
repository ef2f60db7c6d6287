"""A PyMC model that also has its whole density as one kernel, which needs no compiling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compiled import fields_of, layout_of, own_layout
from pymc_qacorr.models import foreign_traces  # noqa: F401
from pymc_qacorr.ops.base import KernelOp, widened

Shapes: TypeAlias = dict[str, tuple[int, ...]]


class Slot(NamedTuple):
    """A field of a kernel's point or draw, and the model's variables that fill it."""

    shape: tuple[int, ...]
    variables: Shapes

    @classmethod
    def of(cls, name: str, *shape: int) -> Any:
        return cls(shape, {name: shape})

    @classmethod
    def stacked(cls, name: str, batch: Sequence[int], shape: tuple[int, ...]) -> Any:
        """The field has a batch axis, also if the variable has none."""
        return cls((math.prod(batch), *shape), {name: (*batch, *shape)})

    @classmethod
    def scalars(cls, names: list[str]) -> Any:
        return cls((len(names),), dict.fromkeys(names, ()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def laid_out(record: tuple) -> tuple[Array, Shapes]:
    """The layout of a record of slots, and its variables in their order."""
    slots = [slot for slot, _ in fields_of(record, type(record))]
    variables = {name: x for slot in slots if slot.size for name, x in slot.variables.items()}
    return layout_of([slot.shape for slot in slots]), variables


def normal_constant(*sds: Array | float) -> float:
    """The sum of the logs of the constants of normal densities."""
    return -sum(float(np.log(np.sqrt(2 * np.pi) * np.asarray(x)).sum()) for x in sds)


def _is_shared(field: object) -> bool:
    return isinstance(field, SharedVariable)


def _now(field: Any) -> Array:
    return np.asarray(field.get_value(borrow=True) if _is_shared(field) else field, float)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The kernels of one model, with their argument and the meaning of their vectors."""

    density: type[KernelOp]
    variables: type[KernelOp]
    #: Its fields are arrays, or shared variables that keep their shapes.
    plan: tuple
    #: The shape of each variable's coordinates in a point, and of each variable in a draw.
    coordinates: Shapes
    stored: Shapes
    #: Where chains start, if not at zero.
    starts: dict[str, float]
    #: The likelihood's name.
    likelihood: str
    #: Adds the variables that follow from the stored ones, as arrays or as tensors.
    completed: Callable[[dict[str, Any]], dict[str, Any]] = dict

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.coordinates.values()))

    def _parts(self) -> list[Any]:
        pairs = list(fields_of(self.plan, type(self.plan)))
        shapes = [np.atleast_1d(_now(x)).shape if ndim else () for x, ndim in pairs]
        return [own_layout(shapes), *(field for field, _ in pairs)]

    def packed_plan(self) -> Array:
        return np.concatenate([_now(part).ravel() for part in self._parts()])

    def symbolic_plan(self) -> Tensor:
        """The packed plan, which follows its shared variables."""
        pieces = []
        for is_shared, run in groupby(self._parts(), _is_shared):
            if is_shared:
                pieces += [pt.specify_shape(widened(x).ravel(), _now(x).size) for x in run]
            else:
                pieces.append(pt.as_tensor(np.concatenate([_now(x).ravel() for x in run])))
        return pt.concatenate(pieces)

    def start(self) -> Array:
        pairs = self.coordinates.items()
        return np.hstack([np.full(math.prod(x), self.starts.get(name, 0.0)) for name, x in pairs])

    def variables_at(self, points: Array, plan: Array) -> dict[str, Array]:
        """A variable that is not stored is its own coordinate."""
        draws = self.variables.kernel(points, plan, self.template())
        return self.split(points, self.coordinates) | self.completed(self.split(draws, self.stored))

    @staticmethod
    def split(vectors: Any, shapes: Shapes) -> dict[str, Any]:
        """The variables that lie end to end along the last axis."""
        batch, found, start = tuple(vectors.shape)[:-1], {}, 0
        for name, shape in shapes.items():
            stop = start + math.prod(shape)
            found[name], start = vectors[..., start:stop].reshape((*batch, *shape)), stop
        return found

    def template(self) -> Array:
        return np.zeros(sum(map(math.prod, self.stored.values())))


class ReadyModel(pm.Model):
    """Samplers get the kernel, and every other use gets the variables' own graphs.

    Both give the same numbers. What a user adds is added to the kernel's density, and a copy such
    as ``pm.do`` makes is a plain model.
    """

    posterior: Posterior | None = None

    def _arguments(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        values = [self.rvs_to_values[self[name]].ravel() for name in posterior.coordinates]
        return pt.specify_shape(pt.concatenate(values), posterior.size), posterior.symbolic_plan()

    def logp(
        self, vars: Tensor | Sequence[Tensor] | None = None, jacobian: bool = True, sum: bool = True
    ) -> Any:
        if (posterior := self.posterior) is None or vars is not None or not (jacobian and sum):
            return super().logp(vars, jacobian, sum)
        value = posterior.density()(*self._arguments(posterior))[0].astype(pytensor.config.floatX)
        known = {*posterior.coordinates, posterior.likelihood}
        others = [x for x in self.basic_RVs + self.potentials if x.name not in known]
        return value + super().logp(others) if others else value

    @property
    def unobserved_value_vars(self) -> list[Tensor]:
        if (posterior := self.posterior) is None:
            return super().unobserved_value_vars
        draw = posterior.variables()(*self._arguments(posterior), posterior.template())
        known = posterior.completed(posterior.split(draw, posterior.stored))
        transformed = [rv for rv in self.free_RVs if self.rvs_to_transforms[rv] is not None]
        wanted = transformed + self.deterministics
        others = iter(self.replace_rvs_by_values([x for x in wanted if x.name not in known]))
        found = [
            known[x.name].astype(x.dtype).copy(name=x.name) if x.name in known else next(others)
            for x in wanted
        ]
        return self.value_vars + found
