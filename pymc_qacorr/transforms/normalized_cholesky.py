"""The normalized-Cholesky chart."""

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.geometry.chart import size_from_chart
from pymc_qacorr.ops.geometry import ChartFactor
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, entries


class NormalizedCholeskyTransform(CorrelationChart):
    """The normalized-Cholesky chart of `to_chart`, with its exact Jacobian.

    It maps a vector of p(p-1)/2 free numbers to a correlation matrix. The Jacobian is that to the
    entries below the diagonal. Our distributions have it by default; give it to a ``pm.CustomDist``
    of your own.

    Parameters
    ----------
    cholesky : bool, default False
        Map to the matrix's lower Cholesky factor.

    Returns
    -------
    Transform
        A PyMC transform, for the keyword `transform`.

    Examples
    --------
    >>> qa.NormalizedCholeskyTransform().backward(pt.as_tensor([0.75])).eval()
    array([[1. , 0.6],
           [0.6, 1. ]])
    """

    name = "chart"
    #: The number of variables, for a Mixture, whose type does not say it.
    _p: int | None = None

    def plain(self, variable: Tensor) -> "NormalizedCholeskyTransform":
        chart = NormalizedCholeskyTransform(cholesky=self.cholesky)
        chart._p = self._p or variable.type.shape[-1]
        return chart

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        factor = self.factor_of(value)
        p = self._p or factor.type.shape[-1]
        if p is None:
            rows, columns = pt.tril_indices(factor.shape[-1], -1)
            return factor[..., rows, columns] / factor[..., rows, rows]
        factor = pt.specify_shape(factor, (*factor.type.shape[:-2], p, p))
        rows, columns = np.tril_indices(p, -1)
        return entries(factor, rows, columns) / entries(factor, rows, rows)

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        if coordinates.type.shape[-1] is not None:
            powers = self.powers(size_from_chart(coordinates.type.shape[-1], "value"))
        else:
            p = pt.ceil(pt.sqrt(2.0 * coordinates.shape[-1])).astype("int64")
            powers = pt.arange(p) + 2 if self.cholesky else pt.full((p,), p + 1)
        factor, log_jacobian = ChartFactor.batched(coordinates, powers)
        return Decoded(factor, self.value_of(factor), log_jacobian)
