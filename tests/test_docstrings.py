"""Every public name has a docstring of numpydoc's form, whose examples give what they show."""

import doctest
import inspect
import io
from contextlib import redirect_stdout
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpydoc.validate import validate

import pymc_qacorr as qa

NAMES = [f"pymc_qacorr.{name}" for name in qa.__all__ if callable(getattr(qa, name))]
NAMES += [f"pymc_qacorr.math.{name}" for name in qa.math.__all__]
#: The summary stands on the first line, and a longer description and See Also are optional.
OUR_STYLE = {"GL01", "ES01", "SA01"}


@pytest.mark.parametrize("name", NAMES)
def test_the_form_is_numpydocs(name):
    assert [error for error in validate(name)["errors"] if error[0] not in OUR_STYLE] == []
    if not name.endswith("Warning"):
        assert "\nReturns\n---" in inspect.getdoc(resolve_name(name))


@pytest.mark.usefixtures("python_backend", "short_chains")
@pytest.mark.parametrize("name", NAMES)
def test_the_examples_give_what_they_show(name):
    imports = {"np": np, "pd": pd, "pm": pm, "pt": pt, "qa": qa}
    test = doctest.DocTestParser().get_doctest(resolve_name(name).__doc__, imports, name, None, 0)
    assert any(example.want for example in test.examples)
    with redirect_stdout(report := io.StringIO()):
        failed, _ = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test)
    assert not failed, report.getvalue()
