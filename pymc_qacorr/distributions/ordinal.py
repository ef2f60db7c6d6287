"""The likelihood of rows with ordinal columns, and the step method that it needs.

The model holds the latents' sums, so NUTS on everything else costs the same for any number of rows.
The step holds the latents themselves, and no trace has them.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator

from pymc_qacorr.arrays import Array, Seed
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import dist_with_op, logp_dispatch, support_point_dispatch
from pymc_qacorr.laws.rows.answers import Answers
from pymc_qacorr.laws.rows.sweep import LOCATION_SD, LOG_GAP_SD, Swept
from pymc_qacorr.linalg.streams import seeds
from pymc_qacorr.ops.base import core_op
from pymc_qacorr.ops.ordinal_ops import CutsRV, LatentSums
from pymc_qacorr.ops.row_ops import log_total


@logp_dispatch.register(CutsRV)
def _logp(op: CutsRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    [cuts], prior = values, op.sums.answers.prior
    to_means, to_gaps = prior.linear_parts()
    means = pm.logp(pm.Normal.dist(prior.anchors @ to_means, LOCATION_SD), cuts @ to_means)
    if not to_gaps.size:
        return means.sum(axis=-1)
    gaps = pm.logp(pm.LogNormal.dist(np.log(prior.anchors @ to_gaps), LOG_GAP_SD), cuts @ to_gaps)
    return means.sum(axis=-1) + gaps.sum(axis=-1)


@support_point_dispatch.register(CutsRV)
def _support_point(op: CutsRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.as_tensor(op.sums.answers.first_cuts.reshape(rv.type.shape).astype(rv.dtype))


def declare_cuts(answers: Answers, dims: tuple[str, ...]) -> Tensor:
    """Declare them first, so that the sweep is a chain's first step."""
    size = answers.first_cuts.shape[:1] if len(dims) == 2 else None
    cuts = dist_with_op(CutsRV(LatentSums.of(answers)), [answers.prior.anchors], size=size)
    return pm.modelcontext(None).register_rv(cuts, "cuts", dims=dims, default_transform=None)


def declare_latents(
    name: str, cuts: Tensor, means: Tensor, slopes: Tensor | None, covariances: Tensor
) -> None:
    """The latents' density. The step finds these parameters by their names in the model."""
    sums = cuts.owner.op.sums
    rows = sums.rows()
    total = log_total(rows, means, slopes, covariances, rows.groups)
    pm.Potential(name, total)
    pm.Potential("cuts_guard", sums.guard(cuts))


class LatentSweep(BlockedStep):
    """Draws the latents and their cuts, given everything else."""

    name = "latent_sweep"

    def __init__(
        self,
        vars: list[Tensor],
        *,
        model: pm.Model | None = None,
        initial_point: Mapping[str, Array] | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        rng: Seed | None = None,
        blocked: bool = True,
    ) -> None:
        model, self.vars = pm.modelcontext(model), vars
        self.sums: LatentSums = model.values_to_rvs[vars[0]].owner.op.sums
        self.rng = get_random_generator(rng)
        named = {x.name: x for x in model.unobserved_value_vars}
        parameters = [named[name] for name in ("corr", "mean", "sd", "slopes") if name in named]
        self.parameters_at = model.compile_fn(
            parameters, inputs=model.value_vars, on_unused_input="ignore", **compile_kwargs or {}
        )
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """PyMC calls this before each chain, which must not inherit the last one's latents."""
        answers = self.sums.answers
        self.state = Swept(answers.rows.values, answers.first_cuts)
        self.sums.hold(self.state)

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, float]]]:
        corr, means, sds, *slopes = self.parameters_at(point)
        means, sds = np.atleast_2d(means, sds)
        covariances, seed = sds[:, :, None] * corr * sds[:, None], seeds(self.rng, ())
        shifts = slopes[0] if slopes else np.empty((0, len(corr.T)))
        self.state = self.sums.answers.swept(self.state, means, shifts, covariances, seed)
        self.sums.hold(self.state)
        name = str(self.vars[0].name)
        cuts = self.state.cuts.reshape(point[name].shape).astype(point[name].dtype)
        return point | {name: cuts}, [{}]

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        return Competence.IDEAL if isinstance(core_op(var), CutsRV) else Competence.INCOMPATIBLE


STEP_METHODS.append(LatentSweep)
