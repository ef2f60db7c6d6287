"""Second derivatives, scan, pymc.dims and pymc-extras, each against a value known another way."""

from functools import partial

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pymc_extras as pmx
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import collect_default_updates
from pymc_extras.prior import Prior
from scipy import stats
from scipy.special import logsumexp

import pymc_qacorr as qa
from tests.helpers import banded, block, central_differences, equal, frame, with_gaps

pytestmark = pytest.mark.usefixtures("python_backend")
CENTER = banded(3)
SEEN = qa.rvs(CENTER, 0.3, 4, rng=0)
GAPPY = np.array([SEEN[0], with_gaps(SEEN[1], [1]), with_gaps(SEEN[2], pairs=[(0, 1)])])
LATENT = {
    "chart": lambda center, sigma: qa.QACorrGaussian("x", center, sigma),
    "non-centered": lambda center, sigma: qa.QACorrGaussian(
        "x", center, sigma, parametrization="noncentered"
    ),
    "t": lambda center, sigma: qa.QACorrStudentT("x", 5, center, sigma, sigma, size=2),
    "t, non-centered": lambda center, sigma: qa.QACorrStudentT(
        "x", 5, center, sigma, 0.2, parametrization="noncentered"
    ),
    "covariance": lambda center, sigma: qa.QACholeskyCov("x", center, sigma, pm.LogNormal.dist())[
        1
    ],
    "studies": lambda center, sigma: qa.SampleCorrelations(
        "x", center, 50, sigma, sigma, 5, observed=GAPPY
    )[0],
    "constrained": lambda *_: qa.ConstrainedCorr(
        "x", qa.QACorrGaussian.dist(CENTER, 0.3), lower=0, fixed={(0, 2): 0.1}
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATENT)
def test_find_hessian_equals_differences_of_the_gradient(name):
    with pm.Model() as model:
        corr = LATENT[name](qa.LKJCorrMatrix("center", 3, 2), pm.LogNormal("sigma", -1))
        pm.Potential("data", -pt.square(corr - CENTER).sum())
    names, shapes = zip(*((k, x.shape) for k, x in model.initial_point().items()), strict=True)
    ends, gradient = (
        np.cumsum([np.prod(shape, dtype=int) for shape in shapes]),
        model.compile_dlogp(),
    )

    def point(x):
        return {
            k: part.reshape(shape)
            for k, part, shape in zip(names, np.split(x, ends[:-1]), shapes, strict=True)
        }

    x = np.random.default_rng(0).normal(-0.2, 0.3, ends[-1])
    expected = central_differences(lambda x: gradient(point(x)), x, 1e-4)
    found = pm.find_hessian(point(x), model=model, negate_output=False)
    assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_fit_laplace_is_exact_where_the_law_is_normal():
    """With one pair, the non-centered coordinate of a prior is a standard normal."""
    with pm.Model():
        qa.QACorrGaussian("corr", block(2, 0.0), 0.05, parametrization="noncentered")
        trace = pmx.fit_laplace(draws=2000, random_seed=0, progressbar=False)
    assert_allclose(
        np.arctanh(trace.posterior["corr"][..., 0, 1]).std(), 0.05 / np.sqrt(2), rtol=0.06
    )


def random_walk(kind, start, sigma, size=None):
    def step(previous, sigma):
        following = kind(previous, sigma)
        return following, collect_default_updates([following])

    return pytensor.scan(step, outputs_info=[start], non_sequences=[sigma], n_steps=4, strict=True)[
        0
    ]


@pytest.mark.parametrize(
    ("law", "keyword"),
    [({}, None), ({"nu": 5}, None), ({}, "transform"), ({}, "default_transform")],
)
def test_a_random_walk_of_matrices_in_a_scan(law, keyword):
    kind = partial(qa.QACorrStudentT.dist, 5) if law else qa.QACorrGaussian.dist
    options = {"dist": partial(random_walk, kind), "signature": "(p,p),()->(t,p,p)"}
    options |= {keyword: qa.NormalizedCholeskyTransform()} if keyword else {}
    with pm.Model() as model:
        walk = pm.CustomDist("walk", pt.as_tensor(CENTER), 0.3, **options)
    [name] = model.initial_point()
    expected = qa.logpdf(SEEN, np.r_[[CENTER], SEEN[:-1]], 0.3, **law).sum()
    assert_allclose(
        model.compile_logp(jacobian=False)({name: qa.to_chart(SEEN)}), expected, atol=3e-3
    )
    jacobian = qa.NormalizedCholeskyTransform().log_jac_det(qa.to_chart(SEEN)).eval().sum()
    assert_allclose(model.compile_logp()({name: qa.to_chart(SEEN)}), expected + jacobian, atol=3e-3)
    assert np.isfinite(model.compile_dlogp()({name: qa.to_chart(SEEN)})).all()
    steps = pm.draw(walk, 300, random_seed=0)
    assert_allclose(
        np.mean(qa.distance(steps[:, 2], steps[:, 3]) ** 2), 0.27 * (5 / 3 if law else 1), rtol=0.25
    )


@pytest.mark.parametrize("is_observed", [False, True])
def test_a_label_that_picks_a_center_can_be_marginalized(is_observed):
    centers, weights = np.array([CENTER, equal(3, 0.2)]), [0.3, 0.7]
    with pm.Model() as model:
        label = pm.Categorical("label", weights, size=4 if is_observed else None)
        qa.QACorrGaussian(
            "x", pt.as_tensor(centers)[label], 0.3, observed=SEEN if is_observed else None
        )
    point, seen = ({}, SEEN) if is_observed else ({"x_chart__": qa.to_chart(SEEN[0])}, SEEN[:1])
    expected = logsumexp(qa.logpdf(seen[:, None], centers, 0.3), b=weights, axis=1).sum()
    assert_allclose(
        pmx.marginalize(model, ["label"]).compile_logp(jacobian=False)(point), expected, atol=3e-3
    )


@pytest.mark.parametrize("law", [{}, {"nu": 5, "strength_sd": 0.2}])
def test_a_marginalized_noncentered_variable_moves_in_the_chart(law):
    with pm.Model() as model:
        center = pt.as_tensor(SEEN)[pm.Bernoulli("label", 0.5)]
        qa.QACorrCholesky("x", center, 0.3, parametrization="noncentered", **law)
    marginal, x = pmx.marginalize(model, ["label"]), qa.to_chart(CENTER)
    assert np.isfinite(marginal.compile_logp()(marginal.initial_point()))
    jacobian = qa.NormalizedCholeskyTransform().log_jac_det(x).eval()
    expected = logsumexp(qa.logpdf(CENTER, SEEN[:2], 0.3, **law), b=0.5) + jacobian
    assert_allclose(marginal.compile_logp()({"x_noncentered__": x}), expected, atol=3e-3)


def test_parameters_from_pymc_dims():
    with pm.Model(coords={"a": list("cba"), "b": list("cba"), "group": range(2)}) as model:
        center = pmd.Data("center", block(3, 0.5), dims=("a", "b"))
        qa.QACorrGaussian("x", center, pmd.Data("sigma", 0.3, dims=()), observed=frame(SEEN[0]))
        with pytest.raises(TypeError, match=r"sigma has the named dims .*\.values"):
            qa.QACorrGaussian("y", center, pmd.Data("sigmas", [0.3, 0.4], dims=("group",)))
    assert_allclose(model.compile_logp()({}), qa.logpdf(SEEN[0][::-1, ::-1], block(3, 0.5), 0.3))


class CorrelationPrior:
    dims = ("a", "b")

    def create_variable(self, name, **_):
        sigma = Prior("HalfNormal", sigma=0.3).create_variable(f"{name}_sigma")
        return qa.QACorrStudentT(name, 4, frame(CENTER), sigma, dims=self.dims)


def test_a_factory_for_pymc_extras_priors():
    with pm.Model(coords={"a": list("abc"), "b": list("abc")}) as model:
        Prior("Normal", mu=CorrelationPrior(), sigma=0.1, dims=("a", "b")).create_variable("x")
    point = {"x_mu_sigma_log__": np.log(0.2), "x_mu_chart__": qa.to_chart(SEEN[0]), "x": SEEN[0]}
    expected = (
        qa.logpdf(SEEN[0], CENTER, 0.2, nu=4)
        + stats.halfnorm(0, 0.3).logpdf(0.2)
        + 9 * stats.norm(0, 0.1).logpdf(0)
    )
    assert_allclose(model.compile_logp(jacobian=False)(point), expected)


def test_draws_in_jax_mode_name_a_mode_that_works():
    for dist in (
        qa.QACorrGaussian.dist(CENTER, 0.3),
        qa.LKJCorrMatrix.dist(3, 1),
        qa.SampleCorrelations.dist(CENTER, 50),
    ):
        with pytest.raises(NotImplementedError, match="mode='NUMBA'"):
            pm.draw(dist, mode="JAX")


def test_the_probit_recipe_gives_the_orthant_probability():
    """Both answers agree with probability 1/2 + arcsin(r)/π."""
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", block(2, 0.4), 0.3)
        latent = np.array([1, -1]) * pm.HalfFlat("size", shape=2)
        pm.Potential("y", pm.logp(pm.MvNormal.dist(0, corr), latent))
    logp, x = model.compile_logp(), qa.to_chart(block(2, 0.6))
    grid = np.arange(-9, 2.1, 0.4)
    total = logsumexp(
        [logp({"corr_chart__": x, "size_log__": np.r_[a, b]}) for a in grid for b in grid]
    )
    prior = model.compile_logp(model["corr"])({"corr_chart__": x, "size_log__": np.zeros(2)})
    assert_allclose(np.exp(total - prior) * 0.4**2, 0.25 - np.arcsin(0.6) / (2 * np.pi), rtol=2e-3)
