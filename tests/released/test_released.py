"""Programs and pickles of release 0.1.0 keep working. Both files were made with that release."""

import inspect
import json
import pickle
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from tests.helpers import banded

HERE = Path(__file__).parent
SIGNATURES = json.loads((HERE / "signatures-0.1.0.json").read_text())
#: The default became None, which still means 0.02 unless rounding explains the fault.
NEW_DEFAULTS = {("as_correlation", "min_eigenvalue")}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_order_kinds_and_defaults(name):
    function = attrgetter(name)(qa)
    if SIGNATURES[name] is None:
        assert issubclass(function, UserWarning)
        return
    now, old = inspect.signature(function).parameters, [row[0] for row in SIGNATURES[name]]
    assert [argument for argument in now if argument in old] == old
    for position, (argument, kind, default) in enumerate(SIGNATURES[name]):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now).index(argument) == position
        if default is not None and (name, argument) not in NEW_DEFAULTS:
            assert repr(now[argument].default) == default
    assert all(now[new].default is not inspect.Parameter.empty for new in set(now) - set(old))


def test_pickled_results_open_whole_and_equal_todays():
    old = pickle.loads((HERE / "results-0.1.0.pickle").read_bytes())
    sample, center = old["sample"], banded(3)
    assert_allclose(sample, qa.rvs(center, 0.2, 8, 0), atol=1e-12)
    fit, mixture = qa.fit(sample), qa.fit_mixture(sample, 1, 0)
    assert type(old["fit"]) is type(fit)
    assert list(old["fit"].center.columns) == ["a", "b", "c"]
    assert_allclose(old["fit"].center, fit.center, atol=1e-9)
    assert_allclose(old["fit"].normalizer.value, fit.normalizer.value, atol=2e-4)
    assert_allclose(old["fit_mixture"].logpdf(sample), mixture.logpdf(sample), atol=2e-4)
    assert_allclose(old["log_normalizer"].value, qa.log_normalizer(center, 0.2).value)
    assert_allclose(old["align"].scaling, qa.align(center, sample[0]).scaling)
    assert old["diagnostics"] == qa.rvs(center, 0.2, 2, 0, return_diagnostics=True)[1]
    assert [finding.kind for finding in old["check"]] == ["conflict"]
    assert "disagree" in repr(old["check"])
    assert np.array_equal(old["compare_priors"].table["rank"], [0])
