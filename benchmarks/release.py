"""Run a benchmark under release 0.4.0, which git supplies."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT, COMMIT = Path(__file__).parents[1], "fa8883e"


def run_under_release(module, *arguments):
    archive = subprocess.check_output(["git", "archive", COMMIT, "pymc_qacorr"], cwd=ROOT)
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        paths = {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        # -P keeps the working directory, and so today's package, from coming first.
        command = [sys.executable, "-P", "-m", module, *arguments]
        subprocess.run(command, env=os.environ | paths, check=True)
