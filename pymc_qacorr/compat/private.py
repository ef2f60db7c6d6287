"""PyMC's private names.

A distribution outside PyMC has no public way to register its logp, support point, transform,
resizing or printed name, nor to make its Op anew for each call.
"""

from collections.abc import Sequence
from types import SimpleNamespace

from pymc.distributions.distribution import Distribution
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.shape_utils import _change_dist_size as resize_dispatch
from pymc.distributions.transforms import _default_transform as default_transform_dispatch
from pymc.logprob.abstract import _logprob as logp_dispatch
from pytensor.graph.op import Op

from pymc_qacorr.compat.graph_types import Tensor, TensorLike

__all__ = [
    "PrintedByName",
    "default_transform_dispatch",
    "dist_with_op",
    "logp_dispatch",
    "resize_dispatch",
    "support_point_dispatch",
]


class PrintedByName:
    """For an Op that a printed model should call by its `name`."""

    name: str

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.name, rf"\operatorname{{{self.name}}}"


def dist_with_op(op: Op, parameters: Sequence[TensorLike], **options: object) -> Tensor:
    """`Distribution.dist` for an Op made per call; PyMC's own reads the Op from the class."""
    return Distribution.dist.__func__(
        SimpleNamespace(rv_op=op, rv_type=None), parameters, **options
    )
