"""All that knows numba's and LLVM's insides. The rest of the package imports only these names.

Compiled code checks nothing and raises nothing but a MemoryError, since nutpie would lose the
message: what float64 cannot resolve gives NaN or infinity.
"""

from pymc_qacorr.compiled.array_types import empty, empty_stack, empty_vector
from pymc_qacorr.compiled.callback import new_memory, remembering
from pymc_qacorr.compiled.entries import contiguous
from pymc_qacorr.compiled.kernels import Kernel, kernel
from pymc_qacorr.compiled.linking import Matrix, Stack, Strided, Vector
from pymc_qacorr.compiled.routines import inlined, routine
from pymc_qacorr.compiled.vectors import LANES, lanes, load, store, total

__all__ = [
    "LANES",
    "Kernel",
    "Matrix",
    "Stack",
    "Strided",
    "Vector",
    "contiguous",
    "empty",
    "empty_stack",
    "empty_vector",
    "inlined",
    "kernel",
    "lanes",
    "load",
    "new_memory",
    "remembering",
    "routine",
    "store",
    "total",
]
