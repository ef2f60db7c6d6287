"""PyTensor Ops over the kernels. Importing this package registers their back ends and rewrites."""

from pymc_qacorr.ops import numba_dispatch, rewrites

__all__ = ["numba_dispatch", "rewrites"]
