"""One sign for each factor, so that R-hat does not mistake mirror images for disagreement."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_qacorr.compat.graph_types import Tensor


class ColumnSignTransform(Transform):
    """Negates each column whose sum is negative.

    It is not one-to-one, and so serves only a model that is unchanged by the sign of a column. The
    sampler then moves freely, and the trace holds one of the mirror images.
    """

    name = "signed"
    ndim_supp = 0

    def forward(self, value: Tensor, *_inputs: Tensor) -> Tensor:
        return pt.as_tensor(value)

    def backward(self, value: Tensor, *_inputs: Tensor) -> Tensor:
        return pt.switch(value.sum(axis=-2, keepdims=True) < 0, -value, value)

    def log_jac_det(self, value: Tensor, *_inputs: Tensor) -> Tensor:
        return pt.zeros_like(value)
