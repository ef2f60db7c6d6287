"""An argument that is true or false refuses anything that was meant to say more."""

import inspect

import numpy as np
import pymc as pm
import pytest

import pymc_qacorr as qa
from tests.helpers import banded, trace_of
from tests.released.record import public_callables

DRAWS = qa.rvs(banded(3), 0.2, (1, 40), 0)
NEEDED = {
    "idata": trace_of(c=DRAWS),
    "var_name": "c",
    "model": "1 ~ 0",
    "name": "x",
    "data": DRAWS[0, :, 0],
    "center": banded(3),
    "matrix": banded(3),
    "matrices": DRAWS[0],
    "sigma": 0.2,
    "sd_dist": pm.Exponential.dist(1),
    "n_components": 1,
}
PUBLIC = {name: x for name, x in public_callables().items() if not name.endswith("Warning")}
OF_STUDIES = ("heterogeneity", "plot_studies")
FLAGS = [
    (name, argument)
    for name, function in PUBLIC.items()
    for argument, x in inspect.signature(function).parameters.items()
    if isinstance(x.default, bool) or (argument == "robust" and name not in OF_STUDIES)
]


@pytest.mark.parametrize(("name", "argument"), FLAGS)
@pytest.mark.parametrize("value", [{"year": 2014}, "no", 0.5])
def test_every_flag_refuses_other_values(name, argument, value):
    parameters = inspect.signature(PUBLIC[name]).parameters.items()
    needed = [key for key, x in parameters if x.default is x.empty or key in ("var_name", "model")]
    given = {key: NEEDED[key] for key in needed if key in NEEDED}
    with pm.Model(), pytest.raises(ValueError, match=f"^{argument} "):
        PUBLIC[name](**given, **{argument: value})


def test_none_is_false_and_numpys_booleans_count():
    trace = NEEDED["idata"]
    assert qa.summary(trace, "c", predict=None, i2=0, partial=None).equals(qa.summary(trace, "c"))
    assert qa.summary(trace, "c", partial=np.True_).equals(qa.summary(trace, "c", partial=True))
