"""Kernels in new processes: caches, other processors and allocators, and a numba that changed."""

import os
import platform
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_qacorr.compiled import Kernel, Matrix, Vector
from pymc_qacorr.compiled.linking import Routine
from tests.compiled import every_path
from tests.helpers import ROOT
from tests.released.models import from_a_frame

VOLUME = "import pymc_qacorr as qa; print(qa.log_chart_volume([[1, 0], [0, 1]]))"
DISTANCE = "import pymc_qacorr as qa; print(qa.distance([[1, 0], [0, 1]], [[1, 0.5], [0.5, 1]]))"
EXPECTED = {VOLUME: 0.5 * np.log(2), DISTANCE: np.sqrt(2) * np.arctanh(0.5)}


def test_a_cache_key_changes_with_the_types_and_the_shapes():
    def variant(kind):
        def first(values: kind) -> float:
            return values.flat[0]

        return first

    assert Routine(variant(Vector)).symbol == Routine(variant(Vector)).symbol
    assert Routine(variant(Vector)).symbol != Routine(variant(Matrix)).symbol
    square, oblong = (Kernel(shapes, variant(Matrix)) for shapes in ("(p,p)->()", "(n,m)->()"))
    assert square.linked() != oblong.linked()
    assert square.native.__name__ != oblong.native.__name__


@pytest.mark.parametrize(
    ("expression", "first", "second"),
    [
        ("x[{}].sum()", "1:", "2:"),  # A constant from Python 3.14 on.
        ("x[PART].sum()\nPART = {}", "slice(1)", "slice(2)"),
        ("x[0] * SEED\nSEED = np.uint64({})", "1", "2"),
        ("x[0] * len({!r})", "a", "ab"),
        ("x[0] * (len(x) in {})", "{1, 2, 3}", "{1, 2, 4}"),
        ("helper()\ndef helper(n={}): return n", "1", "2"),
        ("limits.MOST\nlimits = type(np)('tests.limits'); limits.MOST = {}", "1", "2"),
    ],
)
def test_a_symbol_changes_with_every_kind_of_constant(expression, first, second):
    def symbol(constant):
        scope = {"__name__": "tests.variant", "np": np, "Vector": Vector}
        exec(f"def body(x: Vector) -> float: return {expression.format(constant)}", scope)
        return Routine(scope["body"]).symbol

    assert symbol(first) == symbol(first) != symbol(second)


class Install:
    """A copy of the package with an empty cache, and scripts that run on it."""

    def __init__(self, folder):
        self.package, self.cache = folder / "pymc_qacorr", folder / "cache" / "pymc_qacorr"
        shutil.copytree(ROOT / "pymc_qacorr", self.package, ignore=lambda *_: ["__pycache__"])
        (self.package / "__init__.py").write_text(  # PyMC would take most of the time.
            "from pymc_qacorr.geometry.metric import distance\n"
            "from pymc_qacorr.geometry.volume import log_chart_volume\n"
        )

    def edit(self, name, old, new):
        source = (self.package / name).read_text("utf-8")
        assert old in source
        (self.package / name).write_text(source.replace(old, new), "utf-8")

    def start(self, script=VOLUME, **variables):
        own = {"PYTHONPATH": "", "NUMBA_CACHE_DIR": str(self.cache.parent)}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", script],
            cwd=self.package.parent,
            env=os.environ | own | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def printed(process, warning=None):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert (warning in errors) if warning else ("will be slower" not in errors)
    return float(output)


def test_caches_survive_races_and_damage_and_are_never_stale(install):
    racing = [install.start(), install.start()]
    assert_allclose(list(map(printed, racing)), EXPECTED[VOLUME])
    for pattern in ("*log_volume*.nbi", "*cholesky*.nbc"):
        [cached, *_] = install.cache.rglob(pattern)
        cached.write_bytes(cached.read_bytes()[:40])
    assert_allclose(printed(install.start()), EXPECTED[VOLUME])
    install.edit("linalg/basics.py", "return logs + math", "return 1 + logs + math")
    assert_allclose(printed(install.start()), EXPECTED[VOLUME] - 1)
    install.edit("arrays.py", "PRECISION = 1e15", "PRECISION = 0.5")
    assert printed(install.start()) == -np.inf


def test_only_idle_files_are_removed_and_nothing_stays_in_the_package(install):
    files = sorted(install.package.rglob("*.*"))
    idle, recent, foreign = (install.cache / name for name in ("code-0", "code-1", "notes"))
    for folder, days in [(idle, 31), (recent, 29), (foreign, 31)]:
        (folder / "inner").mkdir(parents=True)
        os.utime(folder, (time.time() - days * 86400,) * 2)
    assert_allclose(printed(install.start()), EXPECTED[VOLUME])
    assert [folder.exists() for folder in (idle, recent, foreign)] == [False, True, True]
    assert sorted(install.package.rglob("*.*")) == files

    used = {file.parents[1] for file in install.cache.rglob("*.nbi")}
    for folder in used:
        os.utime(folder, (0, 0))
    assert_allclose(printed(install.start()), EXPECTED[VOLUME])
    assert min(folder.stat().st_mtime for folder in used) > 0


def test_a_zipped_install_with_nowhere_to_cache_works(install):
    folder = install.package.parent
    archive = shutil.make_archive(folder / "site", "zip", folder, install.package.name)
    shutil.rmtree(install.package)
    # Permissions do not bind root, but a file in the folder's place does.
    install.cache.parent.write_text("")
    process = install.start(f"{VOLUME}; assert '.zip' in qa.__file__", PYTHONPATH=archive)
    assert_allclose(printed(process), EXPECTED[VOLUME])
    assert not list(folder.rglob("*.nbi"))


def test_without_the_compiler_everything_runs_as_python(install):
    assert_allclose(printed(install.start(DISTANCE, NUMBA_DISABLE_JIT="1")), EXPECTED[DISTANCE])


def test_one_lane_of_python_gives_what_the_twins_give(install, tmp_path):
    posterior = from_a_frame().posterior
    point, plan = posterior.start() + 0.3, posterior.packed_plan()
    np.savez(tmp_path / "given.npz", point=point, plan=plan)
    script = """
import numpy as np
from pymc_qacorr.laws.posteriors.row_posterior import row_posterior
given = np.load("given.npz")
value, gradient = row_posterior(given["point"], given["plan"])
print(value + gradient @ gradient)
"""
    value, gradient = posterior.density.kernel(point, plan)
    found = printed(install.start(script, NUMBA_DISABLE_JIT="1"))
    assert_allclose(found, value + gradient @ gradient, rtol=1e-9)


def test_vectors_are_narrow_where_numba_may_not_use_avx(install):
    script = f"""
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features
host = binding.get_host_cpu_features
binding.get_host_cpu_features = lambda: binding.FeatureMap(host(), avx=True, avx512f=True)
from pymc_qacorr.compiled import vectors
assert "+avx" not in get_host_cpu_features()
assert vectors.LANES == 4 and not vectors._HAS_MASKED_LOADS
binding.get_host_cpu_features = host
{VOLUME}
"""
    assert_allclose(printed(install.start(script, NUMBA_ENABLE_AVX="0")), EXPECTED[VOLUME])


def test_a_missing_private_name_gives_a_warning_and_the_same_result(install):
    install.edit("compiled/internals.py", '"enable_nrt"', '"removed"')
    assert_allclose(printed(install.start(), "will be slower"), EXPECTED[VOLUME])


#: Edits to numba's own source that keep all of its names, and leave it working.
CONVENTIONS = {
    "the result and the exception swap places": {
        "[resptr, ir.PointerType(excinfo_ptr_t)]": "[ir.PointerType(excinfo_ptr_t), resptr]",
        "[retvaltmp, excinfoptr]": "[excinfoptr, retvaltmp]",
        "func.args[0]": "func.args[+1]",
        "func.args[1]": "func.args[0]",
    },
    "a new argument precedes the exception": {
        "[resptr, ir.Pointer": "[resptr, ir.IntType(64), ir.Pointer",
        "[retvaltmp, excinfoptr]": "[retvaltmp, ir.IntType(64)(0), excinfoptr]",
        "func.args[1]": "func.args[2]",
        "func.args[2:]": "func.args[3:]",
    },
}


@pytest.mark.parametrize("edits", CONVENTIONS.values(), ids=CONVENTIONS)
def test_another_calling_convention_gives_a_warning_and_the_same_result(install, edits):
    script = f"""
import inspect, numba
from numba.core import callconv
original, source = callconv.CPUCallConv, inspect.getsource(callconv.CPUCallConv)
for old, new in {edits}.items():
    assert old in source, old
    source = source.replace(old, new)
exec(source, vars(callconv), changed := {{}})
for name, member in vars(changed["CPUCallConv"]).items():
    if inspect.isfunction(member) and name != "__init__":
        setattr(original, name, member)
{VOLUME}
"""
    assert_allclose(printed(install.start(script), "calling convention"), EXPECTED[VOLUME])


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The setting is glibc's")
def test_an_allocator_that_gives_memory_back_costs_no_new_pages_per_call(install):
    script = """
import resource, numpy as np
from pymc_qacorr.geometry.volume import log_volume
def faults():
    for _ in range(2000):
        log_volume(np.eye(8), np.ones(8))
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt
print(-faults() + faults())
"""
    assert printed(install.start(script, MALLOC_TRIM_THRESHOLD_="65536")) < 200


def test_no_blas_is_called_and_no_wide_vectors_are_needed(install):
    """So the width of SciPy's BLAS integers cannot matter either."""
    shutil.copy(every_path.__file__, install.package.parent)
    script = """
from scipy.linalg import cython_blas, cython_lapack
cython_blas.__pyx_capi__.clear(); cython_lapack.__pyx_capi__.clear()
import every_path, numpy as np
np.savez("generic", **every_path.results())
print(0)
"""
    printed(install.start(script, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=""))
    with np.load(install.package.parent / "generic.npz") as generic:
        for name, expected in every_path.results().items():
            assert np.isfinite(expected).all()
            assert_allclose(generic[name], expected, rtol=1e-8, atol=1e-8, err_msg=name)
