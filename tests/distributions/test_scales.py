"""Every continuous distribution of PyMC as `sd_dist`, against the integral of its own density."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import continuous
from scipy import integrate, stats

import pymc_qacorr as qa

pytestmark = [
    pytest.mark.usefixtures("python_backend"),
    pytest.mark.filterwarnings("error:sd_dist"),
]
LOCATED = {"mu": 0.5, "sigma": 1}
PARAMETERS = {
    "AsymmetricLaplace": {"kappa": 1.5, "mu": 0.5, "b": 1},
    "ChiSquared": (3,),
    "ExGaussian": LOCATED | {"nu": 1},
    "Exponential": (2,),
    "HalfCauchy": (1,),
    "HalfNormal": (1,),
    "Interpolated": (np.linspace(-1, 2, 20), np.linspace(1, 2, 20)),
    "Moyal": LOCATED,
    "Normal": LOCATED,
    "Rice": {"nu": 1, "sigma": 1},
    "SkewNormal": LOCATED | {"alpha": -1},
    "SkewStudentT": LOCATED | {"a": 2, "b": 3},
    "StudentT": {"nu": 3, "mu": 0, "sigma": 1},
    "Triangular": {"lower": -1, "c": 1, "upper": 3},
    "TruncatedNormal": LOCATED | {"lower": -1},
    "Uniform": (-1, 3),
}
TWO_POSITIVE = "Beta Gamma HalfStudentT InverseGamma Kumaraswamy Pareto Wald Weibull"
TWO_FREE = "Cauchy Gumbel Laplace LogNormal Logistic LogitNormal VonMises"
PARAMETERS |= dict.fromkeys(TWO_POSITIVE.split(), (3, 2)) | dict.fromkeys(
    TWO_FREE.split(), (0.5, 1)
)
#: PyMC itself cannot draw these, the last without a further package.
UNDRAWABLE = {
    "Flat": NotImplementedError,
    "HalfFlat": NotImplementedError,
    "PolyaGamma": RuntimeError,
}


@pytest.mark.parametrize("name", sorted(set(continuous.__all__) - set(UNDRAWABLE)))
@pytest.mark.slow_on_both
def test_forward_draws_follow_the_positive_part(name):
    given, kind = PARAMETERS[name], getattr(pm, name)
    sd_dist = kind.dist(**given) if isinstance(given, dict) else kind.dist(*given)
    stds = pm.draw(qa.QACholeskyCov.dist(np.eye(2), 0.1, sd_dist, size=500)[2], random_seed=0)
    grid = np.geomspace(1e-5, 1e5, 4000)
    mass = integrate.cumulative_trapezoid(np.exp(pm.logp(sd_dist, grid).eval()), grid, initial=0)
    assert stats.kstest(stds.ravel(), lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 1e-3


@pytest.mark.parametrize("name", ["Flat", "HalfFlat"])
def test_an_improper_one_can_still_be_sampled(name):
    with pm.Model() as model:
        stds = qa.QACholeskyCov("cov", np.eye(2), 0.1, getattr(pm, name).dist())[2]
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    with pytest.raises(UNDRAWABLE[name], match="Cannot sample"):
        pm.draw(stds, random_seed=0)
