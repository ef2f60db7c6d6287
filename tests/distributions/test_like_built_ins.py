"""What works with PyMC's own distributions, and what must not go wrong in silence."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from scipy import stats
from scipy.special import logsumexp

import pymc_qacorr as qa
from tests.helpers import banded, equal, frame, trace_of, z_of_independent

pytestmark = [
    pytest.mark.usefixtures("python_backend"),
    pytest.mark.filterwarnings("error:(center|sigma|eta|sd_dist|No safe):UserWarning"),
]
CENTER, OTHER = banded(3), equal(3, -0.3)
SHUFFLED = frame(CENTER).loc[list("cab"), list("cab")]
COORDS = {"group": ["x", "y"], "a": list("abc"), "b": list("abc")}
QUICK = {"chains": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


@pytest.mark.parametrize(
    ("options", "var_names"),
    [({"store_in_trace": False}, None), ({"compute_corr": False}, None), ({}, ["cov"])],
)
def test_a_batched_covariance_is_predicted_from_its_posterior(options, var_names):
    with pm.Model(coords=COORDS):
        qa.QACholeskyCov("cov", CENTER, 0.01, pm.Exponential.dist(1), dims=list(COORDS), **options)
        packed = pm.modelcontext(None)["cov"]
        pm.Normal("y", packed[:, 0], 0.01, observed=[6.0, 8.0])
        start = {"cov": np.outer([6, 8], np.linalg.cholesky(CENTER)[np.tril_indices(3)])}
        trace = pm.sample(
            20, tune=0, step=pm.Metropolis(), initvals=start, var_names=var_names, **QUICK
        )
        predicted = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
    assert_allclose(predicted.posterior_predictive["y"].mean(("chain", "draw")), [6, 8], atol=0.1)
    table = qa.summary(trace, "cov")
    assert_allclose(table["mean"], [0.6, 0.36, 0.6] * 2, atol=0.05)
    assert table.index[-1] == ("y", "b, c" if options else "1, 2")


def test_small_packed_factors_are_told_from_a_vector_of_correlations_only_by_their_model():
    with pm.Model():
        qa.QACholeskyCov("cov", CENTER, 0.01, pm.Exponential.dist(100), store_in_trace=False)
        prior = pm.sample_prior_predictive(50, random_seed=0)
    assert_allclose(qa.summary(prior, "cov", group="prior")["mean"], [0.6, 0.36, 0.6], atol=0.01)
    with pytest.raises(ValueError, match="as far as the trace shows"):
        qa.summary(trace_of(cov=prior.prior["cov"].values), "cov")


@pytest.mark.parametrize(
    ("sd_dist", "law"),
    [
        (lambda: pm.Normal.dist(), stats.halfnorm()),
        (lambda: pm.Normal.dist(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (lambda: pm.Uniform.dist(-1, 3), stats.uniform(0, 3)),
        (lambda: pm.Uniform.dist(1, 3), stats.uniform(1, 2)),
        (lambda: pm.Laplace.dist(0, pm.Uniform.dist(1, 1 + 1e-9)), stats.expon()),
    ],
)
def test_forward_draws_take_the_positive_part_of_sd_dist(sd_dist, law):
    parts = qa.QACholeskyCov.dist(CENTER, 0.05, sd_dist(), size=1500)
    _, corr, stds = pm.draw(parts, random_seed=0)
    assert_allclose(corr.mean(axis=0), CENTER, atol=0.005)
    assert z_of_independent(stds.ravel(), law.mean()) < 4


@pytest.mark.parametrize(
    "sd_dist",
    [lambda: pm.MvNormal.dist(np.ones(3), np.eye(3)), lambda: pm.Normal.dist(pm.Normal("mu"))],
)
def test_an_sd_dist_whose_positive_part_cannot_be_drawn_warns(sd_dist):
    with pm.Model(), pytest.warns(UserWarning, match="sd_dist gives weight to negative"):
        _, corr, _ = qa.QACholeskyCov("cov", CENTER, 0.01, sd_dist())
    assert_allclose(pm.draw(corr, 20, random_seed=0) - CENTER, 0, atol=0.05)


DECLARATIONS = {
    qa.QACorrGaussian: (CENTER, 0.3),
    qa.QACorrCholesky: (CENTER, 0.3),
    qa.QACholeskyCov: (CENTER, 0.3, pm.Exponential.dist(1)),
    qa.LKJCorrMatrix: (3, 2),
}


@pytest.mark.parametrize("kind", DECLARATIONS)
def test_a_misspelt_keyword_is_refused_with_the_right_one(kind):
    wrong, right = (
        ("sizes", "size") if kind is qa.LKJCorrMatrix else ("parameterization", "parametrization")
    )
    with pytest.raises(TypeError, match=f"no argument '{wrong}'. Did you mean '{right}'"):
        kind.dist(*DECLARATIONS[kind], **{wrong: 2})
    with pm.Model() as model, pytest.raises(TypeError, match="Did you mean 'observed'"):
        kind("x", *DECLARATIONS[kind], obseved=CENTER)
    assert not model.named_vars


def test_compare_priors_refuses_a_misspelt_keyword():
    with pytest.raises(TypeError, match="Did you mean 'parametrization'"):
        qa.compare_priors(None, CENTER, parameterization="noncentered")


@pytest.mark.parametrize("kind", DECLARATIONS)
@pytest.mark.parametrize("shape", [(3, 3), (3,)])
def test_a_spread_per_pair_warns_unless_a_batch_is_declared(kind, shape):
    first, _, *rest = DECLARATIONS[kind]
    for center in (first, first if kind is qa.LKJCorrMatrix else frame(first)):
        arguments = (center, np.full(shape, 0.3), *rest)
        with pm.Model():
            with pytest.warns(UserWarning, match="not a spread per pair") as caught:
                kind("x", *arguments)
            assert len(caught) == 1
            kind("y", *arguments, size=shape)
        with pytest.warns(UserWarning, match="not a spread per pair"):
            kind.dist(*arguments)


def test_a_spread_per_pair_warns_outside_models_too():
    sigma = np.full((3, 3), 0.3)
    for call in (lambda: qa.rvs(CENTER, sigma, rng=0), lambda: qa.logpdf(OTHER, CENTER, sigma)):
        with pytest.warns(UserWarning, match="not a spread per pair"):
            call()


def learned(kind, parametrization="noncentered"):
    with pm.Model() as model:
        center, sigma = qa.LKJCorrMatrix("center", 3, 2), pm.HalfNormal("sigma", 0.3)
        kind("x", center, sigma, *DECLARATIONS[kind][2:], parametrization=parametrization)
    return model


@pytest.mark.parametrize("kind", list(DECLARATIONS)[:3])
def test_a_point_of_the_model_serves_as_its_start(kind):
    model, rng = learned(kind), np.random.default_rng(0)
    point = {name: rng.uniform(-1, 0, x.shape) for name, x in model.initial_point().items()}
    start = make_initial_point_fn(model=model, overrides=point)(0)
    for name in point:
        assert_allclose(start[name], point[name])
    trace = pm.sample(2, tune=2, model=model, initvals=point, nuts_sampler="pymc", **QUICK)
    assert np.isfinite(trace.posterior["x"]).all()


@pytest.mark.parametrize("kind", list(DECLARATIONS)[:3])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_coordinates_are_never_taken_at_a_random_center(kind, mode):
    model = learned(kind)
    rv, given = model["x"], {model["center"]: CENTER, model["sigma"]: 0.5}
    value = pm.draw(rv, random_seed=0)
    coordinates = model.rvs_to_transforms[rv].forward(symbol := rv.type(), *rv.owner.inputs)
    back = model.rvs_to_transforms[rv].backward(coordinates, *rv.owner.inputs)
    assert_allclose(back.eval({symbol: value, **given}, mode="FAST_COMPILE"), value, atol=1e-9)
    if kind is qa.QACorrGaussian or mode == "FAST_COMPILE":
        with pytest.raises(ValueError, match='parametrization="chart"'):
            pytensor.function([symbol], coordinates, mode=mode)(value)


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="ArviZ 0 has no moment matching")
def test_moment_matching_is_refused_when_non_centered_and_right_in_the_chart():
    from arviz_stats.loo.loo_moment_match_helper import mm_from_pymc

    def model_in(parametrization):
        with pm.Model() as model:
            corr = qa.QACorrGaussian(
                "x", CENTER, pm.HalfNormal("sigma"), parametrization=parametrization
            )
            pm.MvNormal("y", 0, cov=corr, observed=np.eye(3))
        return model

    draws = qa.rvs(CENTER, 0.3, (1, 5), rng=0)
    trace = pm.compute_log_likelihood(
        trace_of(x=draws, sigma=np.full((1, 5), 0.3)), model=model_in("chart"), progressbar=False
    )
    with pytest.raises(ValueError, match="moment matching"):
        mm_from_pymc(trace, model=model_in("noncentered"))
    _, log_likelihood, points = mm_from_pymc(trace, model=model_in("chart"))
    assert_allclose(log_likelihood(points, 1), trace.log_likelihood["y"][..., 1])


def test_a_latent_mixture_of_any_components_moves_in_the_chart():
    with pm.Model() as model:
        components = [
            qa.QACorrGaussian.dist(CENTER, 0.3, parametrization="noncentered"),
            qa.QACorrGaussian.dist(OTHER, 0.2, parametrization="noncentered"),
            qa.LKJCorrMatrix.dist(3, 1),
        ]
        pm.Mixture("x", [0.2, 0.3, 0.5], components)
    densities = [qa.logpdf(OTHER, CENTER, 0.3), qa.logpdf(OTHER, OTHER, 0.2), np.log(2 / np.pi**2)]
    expected = logsumexp(densities, b=[0.2, 0.3, 0.5]) + 2 * np.linalg.slogdet(OTHER)[1]
    assert_allclose(model.compile_logp()({"x_chart__": qa.to_chart(OTHER)}), expected)


def test_a_latent_mixture_of_covariances():
    law = (CENTER, 0.3, pm.Exponential.dist(1))
    with pm.Model() as mixed:
        twins = [
            qa.QACholeskyCov.dist(*law, compute_corr=False, parametrization="noncentered")
            for _ in "ab"
        ]
        pm.Mixture("x", [0.5, 0.5], twins)
    with pm.Model() as plain:
        qa.QACholeskyCov("x", *law)
    point = {"x_chart__": np.linspace(-1, 1, 6)}
    assert_allclose(mixed.compile_logp()(point), plain.compile_logp()(point))


@pytest.mark.parametrize("keyword", ["transform", "default_transform"])
def test_a_custom_distribution_takes_the_chart(keyword):
    chart = {keyword: qa.NormalizedCholeskyTransform(), "initval": CENTER}

    def density(value, center, _other):
        return pm.logp(qa.QACorrGaussian.dist(center, 0.3), value)

    with pm.Model() as model:
        pm.CustomDist(
            "x", 0.3, dist=lambda s, size: qa.QACorrGaussian.dist(CENTER, s, size=size), **chart
        )
        pm.CustomDist("y", CENTER, np.eye(5), logp=density, signature="(p,p),(q,q)->(p,p)", **chart)
    assert_allclose(list(model.initial_point().values()), [qa.to_chart(CENTER)] * 2)
    found = model.compile_logp(jacobian=False, sum=False)(
        dict.fromkeys(["x_chart__", "y_chart__"], qa.to_chart(OTHER))
    )
    assert_allclose(found, qa.logpdf(OTHER, CENTER, 0.3), atol=1e-3)


def test_two_orders_are_noticed_where_they_meet():
    components = [qa.QACorrGaussian.dist(center, 0.3) for center in (frame(CENTER), SHUFFLED)]
    with pytest.raises(ValueError, match="components of a Mixture"):
        pm.logp(pm.Mixture.dist([0.5, 0.5], components), CENTER)
    with pm.Model(), pytest.raises(ValueError, match="components of a Mixture"):
        pm.Mixture("x", [0.5, 0.5], components)
    with pm.Model(coords=COORDS):
        shuffled = qa.QACorrGaussian.dist(SHUFFLED, 0.3)
        packed = qa.QACholeskyCov.dist(SHUFFLED, 0.3, pm.Exponential.dist(1), compute_corr=False)
        for use in (
            lambda: pm.logp(shuffled, CENTER),
            lambda: pm.logp(packed, np.ones(6)),
            lambda: pm.Mixture("y", [0.5, 0.5], [shuffled] * 2, observed=CENTER),
            lambda: pm.modelcontext(None).register_rv(shuffled, "z", dims=("a", "b")),
        ):
            with pytest.warns(UserWarning, match="does not reorder"):
                use()
        with pytest.raises(ValueError, match="another order"):
            qa.QACorrGaussian("x", components[1], 0.3, dims=("a", "b"))
    with pm.Model():
        pm.Potential("first", pm.logp(components[0], free := qa.LKJCorrMatrix("free", 3, 1)))
        with pytest.warns(UserWarning, match="does not reorder"):
            pm.logp(qa.QACorrGaussian.dist(SHUFFLED, 0.3), free)
        mixture = pm.Mixture("center", [0.5, 0.5], components[1:] * 2)
        seen = qa.QACorrGaussian("seen", mixture, 0.3, observed=frame(OTHER * CENTER))
    assert_allclose(seen.tag.observations.data, (OTHER * CENTER)[np.ix_([2, 0, 1], [2, 0, 1])])


@pytest.mark.parametrize("p", [20, 50, 200])
def test_the_jittered_start_is_valid_up_to_the_limit(p):
    with pm.Model() as model:
        qa.QACorrCholesky("factor", banded(p, 0.9), 0.01)
        qa.QACholeskyCov("cov", np.eye(p), 0.01, pm.Exponential.dist(1))
        qa.LKJCorrMatrix("lkj", p, 2)
    jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
    first, second = jittered(0), jittered(1)
    for name, x in first.items():
        assert np.std(x - second[name]) > 0.05
        assert np.linalg.cond(qa.from_chart(x[: p * (p - 1) // 2])) < 1e12
    assert_allclose(model.initial_point()["factor_chart__"], qa.to_chart(banded(p, 0.9)), atol=1e-9)
