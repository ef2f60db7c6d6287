"""Run a benchmark under release 0.4.0, which git supplies."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT, COMMIT = Path(__file__).parents[1], "fa8883e"


@contextmanager
def release_environment():
    """Run Python with -P, which keeps the working directory's package from coming first."""
    archive = subprocess.check_output(["git", "archive", COMMIT, "pymc_qacorr"], cwd=ROOT)
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}


def run_under_release(module, *arguments):
    with release_environment() as variables:
        subprocess.run([sys.executable, "-P", "-m", module, *arguments], env=variables, check=True)
