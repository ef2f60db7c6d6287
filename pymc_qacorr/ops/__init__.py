"""PyTensor Ops over the kernels. Importing this package registers their back ends and rewrites."""

from importlib import import_module

from pymc_qacorr.ops import likelihood, numba_dispatch, rewrites

__all__ = ["likelihood", "numba_dispatch", "rewrites"]

# Unpickling a random variable imports only its Op, but PyMC must know its density too.
import_module("pymc_qacorr.distributions")
