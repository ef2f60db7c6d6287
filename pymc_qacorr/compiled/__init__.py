"""All that knows numba's and LLVM's insides. The rest of the package imports only these names.

Compiled code checks nothing and raises nothing but a MemoryError, since nutpie would lose the
message: what float64 cannot resolve gives NaN or infinity.
"""

from pymc_qacorr.compiled.array_types import empty, empty_stack, empty_vector
from pymc_qacorr.compiled.c_functions import CDensity, c_density
from pymc_qacorr.compiled.callback import new_memory, remembering
from pymc_qacorr.compiled.entries import contiguous
from pymc_qacorr.compiled.kernels import Kernel, kernel
from pymc_qacorr.compiled.linking import Matrix, Stack, Strided, Vector
from pymc_qacorr.compiled.packing import fields_of, flattened, layout_of, own_layout, packed, viewer
from pymc_qacorr.compiled.routines import inlined, routine
from pymc_qacorr.compiled.twins import flat_view, numbers_of, twin
from pymc_qacorr.compiled.vectors import LANES, InLanes, lanes, load, store, total

__all__ = [
    "LANES",
    "CDensity",
    "InLanes",
    "Kernel",
    "Matrix",
    "Stack",
    "Strided",
    "Vector",
    "c_density",
    "contiguous",
    "empty",
    "empty_stack",
    "empty_vector",
    "fields_of",
    "flat_view",
    "flattened",
    "inlined",
    "kernel",
    "lanes",
    "layout_of",
    "load",
    "new_memory",
    "numbers_of",
    "own_layout",
    "packed",
    "remembering",
    "routine",
    "store",
    "total",
    "twin",
    "viewer",
]
