"""PyTensor 3 moved its linear algebra Ops, and PyTensor 2's `eigh` takes no batch."""

import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from pymc_qacorr.compat.graph_types import Tensor

try:
    from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
    from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
except ImportError:
    from pytensor.tensor.slinalg import Cholesky, SolveTriangular

__all__ = ["Cholesky", "SolveTriangular", "eigh"]


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.ndim == 2 or hasattr(op := pt.linalg.eigh(pt.matrix())[0].owner.op, "core_op"):
        return pt.linalg.eigh(matrix)
    return Blockwise(op, "(p,p)->(p),(p,p)")(matrix)
