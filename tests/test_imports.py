"""Public names load on first use, and whatever loads first brings what it needs."""

import subprocess
import sys

import cloudpickle
import pytest

import pymc_qacorr as qa
from tests.helpers import ROOT, banded


def run(program, given=b""):
    subprocess.run([sys.executable, "-c", program], input=given, cwd=ROOT, check=True)


def test_all_public_names_are_listed_and_found():
    names = {}
    exec("from pymc_qacorr import *", names)
    assert set(qa.__all__) <= set(names) & set(dir(qa))
    assert not hasattr(qa, "sumary")


@pytest.mark.slow
def test_a_fit_and_its_reports_load_only_what_they_use():
    run("""
import sys, pymc_qacorr as qa
assert "numpy" not in sys.modules
import pymc
before = set(sys.modules)
qa.correlation_model, qa.summary, qa.check
assert not {"scipy.stats", "pymc_qacorr.tables", "pymc_qacorr.plots"} & set(sys.modules) - before
""")


@pytest.mark.slow
@pytest.mark.parametrize("first", ["ops.random", "transforms.signs", "distributions.qa", "math"])
def test_an_unpickled_variable_has_its_density(first):
    program = f"""
import pickle, sys, numpy as np, pymc as pm, pymc_qacorr.{first}
for rv in pickle.load(sys.stdin.buffer):
    pm.logp(rv, np.eye(3))
"""
    dists = qa.QACorrGaussian.dist(banded(3), 0.3), qa.LKJCorrMatrix.dist(3, 2)
    run(program, cloudpickle.dumps(dists))
