"""The private numba names in use. If a release lacks one, compilation takes the plain way."""

import warnings
from contextlib import nullcontext

import numba

from pymc_qacorr.compiled.compiler_types import Dispatcher

try:
    from numba.core.callconv import CPUCallConv
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock as compiler_lock
    from numba.core.cpu import CPUContext, CPUTargetOptions

    _USED = {
        CPUCallConv: ("get_function_type", "call_function", "return_status_propagate"),
        CPUContext: ("call_conv", "compile_internal", "enable_nrt"),
        CPUTargetOptions: ("_nrt", "no_cpython_wrapper", "no_cfunc_wrapper"),
        CompileResult: ("library", "fndesc"),
        JITCodeLibrary: ("get_pointer_to_function",),
    }
    for _owner, _names in _USED.items():
        for _name in _names:
            getattr(_owner, _name)
    MISSING = ""
except (ImportError, AttributeError) as error:
    MISSING, compiler_lock = str(error), nullcontext()

#: A routine counts no references, and only compiled code calls it.
ROUTINE_OPTIONS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def address_of(dispatcher: Dispatcher) -> int:
    [result] = dispatcher.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def warn_of_change(fault: str) -> None:
    warnings.warn(
        f"numba {numba.__version__} has changed ({fault}), so pymc_qacorr will be slower. "
        "Results are the same. Upgrade pymc_qacorr, or install an earlier numba.",
        stacklevel=2,
    )
