"""The cuts of ordinal columns in a graph, and the guard that keeps other samplers off them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Node, Tensor
from pymc_qacorr.compat.graphs import is_random
from pymc_qacorr.compat.private import PrintedByName
from pymc_qacorr.compat.second_import import register_pass
from pymc_qacorr.laws.rows.answers import Answers
from pymc_qacorr.laws.rows.sweep import Swept
from pymc_qacorr.laws.rows.weighted_rows import Rows

NEEDS_THE_SWEEP = (
    "A correlation_model with ordinal columns needs its own step for their latent values, which "
    "only pm.sample() assigns. Leave out nuts_sampler and step; find_MAP, pm.fit and SMC cannot "
    "fit it. To treat the columns as continuous, make them floats and leave out ordinal."
)


class NeedsTheSweep(CheckAndRaise):
    """Passes the cuts on, unless something but the sweep has moved them. They have no gradient."""

    def __init__(self, exc_type: type = ValueError, msg: str = NEEDS_THE_SWEEP) -> None:
        super().__init__(exc_type, msg)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [grad_undefined(self, 0, inputs[0], self.msg), DisconnectedType()()]

    L_op = pullback


@node_rewriter([NeedsTheSweep])
def _let_draws_pass(_fgraph: FunctionGraph, node: Node) -> list[Tensor] | None:
    """A picture of the model draws everything to learn its shape. A logp holds no draws."""
    return [node.inputs[0]] if is_random(node.inputs[0]) else None


register_pass("qacorr_let_draws_pass", in2out(_let_draws_pass), "minimum_compile", position=-0.02)


@dataclass(frozen=True, eq=False)
class LatentSums:
    """What the model holds of the latents: the few rows that stand for them, and their cuts."""

    answers: Answers
    #: At the first latents. Only their values and covariates vary.
    few: Rows
    #: Shared variables, which the sweep sets.
    values: TensorSharedVariable
    covariates: TensorSharedVariable
    cuts: TensorSharedVariable

    @classmethod
    def of(cls, answers: Answers) -> "LatentSums":
        few = answers.sums(answers.rows.values)
        arrays = few.values, few.covariates, answers.first_cuts
        return cls(answers, few, *(pytensor.shared(x, shape=x.shape) for x in arrays))

    def rows(self) -> Rows:
        return self.few._replace(values=self.values, covariates=self.covariates)

    def hold(self, state: Swept) -> None:
        few = self.answers.sums(state.values)
        self.values.set_value(few.values, borrow=True)
        self.covariates.set_value(np.ascontiguousarray(few.covariates), borrow=True)
        self.cuts.set_value(state.cuts)

    def guard(self, cuts: Tensor) -> Tensor:
        """Zero, as long as `cuts` are the first ones or the sweep's."""
        is_known = [pt.abs(cuts - x).max() < 1e-5 for x in (self.answers.first_cuts, self.cuts)]
        checked = NeedsTheSweep()(cuts.sum(), is_known[0] | is_known[1])
        return pt.switch(pt.isnan(checked), checked, 0.0)


class CutsRV(PrintedByName, RandomVariable):
    """Those of one group. Its parameter is only there to give their number."""

    __props__ = (*RandomVariable.__props__, "sums")
    name = "Cuts"
    signature = "(c)->(c)"
    dtype = "floatX"

    def __init__(self, sums: LatentSums, **options: object) -> None:
        self.sums = sums
        super().__init__(**options)

    def rng_fn(self, rng: np.random.Generator, anchors: Array, size: Sequence[int] | None) -> Array:
        return self.sums.answers.prior.drawn(rng, () if size is None else tuple(size))
