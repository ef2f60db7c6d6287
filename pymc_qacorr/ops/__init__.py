"""PyTensor Ops over the kernels. Importing this package registers their back ends and rewrites."""

from pymc_qacorr.ops import likelihood, numba_dispatch, rewrites

__all__ = ["likelihood", "numba_dispatch", "rewrites"]
