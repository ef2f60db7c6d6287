"""A script that imports the package twice, as test runners and reloading apps do."""

import importlib
import sys
import warnings

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose

center = np.array([[1, 0.4, 0.2], [0.4, 1, 0.3], [0.2, 0.3, 1]])
rows = np.random.default_rng(0).normal(size=(20, 3))


def model_of(qa):
    with pm.Model() as model:
        corr = qa.QACorrStudentT("corr", 5, center, 0.3)
        pm.MvNormal("rows", np.zeros(3), corr, observed=rows)
        pm.Mixture("mixed", [0.5, 0.5], [qa.LKJCorrMatrix.dist(3, eta) for eta in (1, 4)])
    return model


def results(model):
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    logp, gradient = function(np.linspace(-0.3, 0.4, 6))
    nodes = function._pytensor_function.maker.fgraph.apply_nodes
    ours = [x for x in nodes if type(x.op).__module__.startswith("pymc_qacorr")]
    return np.r_[logp, gradient], sorted(type(x.op).__name__ for x in ours)


first = importlib.import_module("pymc_qacorr")
old_model = model_of(first)
expected, expected_ops = results(old_model)
for name in [name for name in sys.modules if name.startswith("pymc_qacorr")]:
    del sys.modules[name]
second = importlib.import_module("pymc_qacorr")
assert second.QACorrStudentT is not first.QACorrStudentT
for name in ("mixture_components", "scan"):  # A wrapper must not come to call itself.
    importlib.reload(sys.modules[f"pymc_qacorr.compat.{name}"])
warnings.filterwarnings("error", module="pymc_qacorr")
for model in (model_of(second), old_model):
    found, ops = results(model)
    assert_allclose(found, expected, rtol=1e-10)
    assert ops == expected_ops  # Each rewrite has acted, and only once.
