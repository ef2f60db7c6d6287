"""`AdaptiveCorr` and `AdaptiveCholeskyCov`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.distributions.adaptive import STRUCTURES
from tests.helpers import (
    banded,
    below,
    central_differences,
    equal,
    rows_from,
    trace_of,
    z_of_chains,
)

NAMES = ["tide", "wind", "haze", "glare"]
COORDS = {"row": NAMES, "column": NAMES, "site": ["north", "south", "east"]}
QUIET = {"progressbar": False, "random_seed": 1}


def sd_dist():
    return pm.LogNormal.dist(0, 0.3)


@pytest.mark.usefixtures("python_backend")
class TestDeclaration:
    def test_the_density_is_that_of_the_documented_hierarchy(self):
        with pm.Model() as model:
            qa.AdaptiveCorr("corr", 5, "exchangeable")
        point = {
            x.name: np.linspace(-1, 0.7, x.type.shape[0] if x.ndim else 1).squeeze()
            for x in model.value_vars
        }
        values = model.replace_rvs_by_values([model[f"corr{x}"] for x in ("", "_r", "_sigma")])
        corr, r, sigma = model.compile_fn(values, inputs=model.value_vars)(point)
        expected = (
            stats.beta.logpdf((1 + 4 * r) / 5, 2, 4)
            + stats.weibull_min.logpdf(sigma, 4, scale=0.4)
            + qa.logpdf(corr, equal(5, r), sigma, nu=np.inf)
        )
        assert_allclose(model.compile_logp(jacobian=False)(point), expected)

    @pytest.mark.parametrize("has_scales", [False, True])
    def test_the_coordinates_have_their_jacobian_and_their_inverse(self, has_scales):
        with pm.Model() as model:
            if has_scales:
                qa.AdaptiveCholeskyCov("x", 3, sd_dist(), "exchangeable", sigma=0.8)
            else:
                qa.AdaptiveCorr("x", 3, "exchangeable", sigma=0.8)
        rv, u = model["x"], np.linspace(-1, 2, 3 + 3 * has_scales)
        [value] = model.replace_rvs_by_values([rv])
        decode = model.compile_fn(value, inputs=model.value_vars)

        def point(u):
            return {"x_mean_variance_logodds__": 0.0, "x_guided__": u}

        entries = np.ravel if has_scales else below
        slopes = central_differences(lambda u: entries(decode(point(u))), u)
        logps = [model.compile_logp(rv, jacobian=x)(point(u)) for x in (True, False)]
        assert_allclose(logps[0] - logps[1], np.linalg.slogdet(slopes)[1], atol=1e-6)
        model.set_initval(model["x_mean_variance"], 0.5)
        model.set_initval(rv, decode(point(u)))
        assert_allclose(model.initial_point()["x_guided__"], u, atol=1e-7)

    @pytest.mark.parametrize("structure", ["exchangeable", "autoregressive"])
    def test_the_center_has_its_structure_and_sigma_is_the_distance_from_it(self, structure):
        with pm.Model() as model:
            qa.AdaptiveCorr("corr", 4, structure)
        names = ["corr", "corr_center", "corr_sigma"]
        corr, center, sigma = pm.draw([model[x] for x in names], 400, random_seed=0)
        c = center.transpose(1, 2, 0)
        build = equal if structure == "exchangeable" else banded
        assert_allclose(center, [build(4, r) for r in c[0, 1]], atol=1e-12)
        assert stats.kstest((qa.distance(corr, center) / sigma) ** 2, "chi2", [6]).pvalue > 0.01

    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize("structure", STRUCTURES)
    @pytest.mark.parametrize("p", [2, 60, pytest.param(200, marks=pytest.mark.slow)])
    def test_every_size_has_draws_and_a_finite_start(self, p, structure):
        with pm.Model() as model:
            corr = qa.AdaptiveCorr("corr", p, structure)
        assert (np.linalg.eigvalsh(pm.draw(corr, 4, random_seed=0)) > 0).all()
        start = pm.initial_point.make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
        assert np.isfinite(model.compile_logp()(start(0)))
        assert np.isfinite(model.compile_dlogp()(start(0))).all()

    @pytest.mark.parametrize("structure", STRUCTURES)
    def test_a_batch_shares_one_labelled_center(self, structure):
        with pm.Model(coords=COORDS):
            qa.AdaptiveCorr("corr", 4, structure, dims=("site", "row", "column"))
            qa.AdaptiveCholeskyCov("cov", 4, sd_dist(), structure, dims=("site", "row", "column"))
            chol, _, stds = qa.AdaptiveCholeskyCov("one", 4, sd_dist(), structure, dims="row")
            prior = pm.sample_prior_predictive(2, random_seed=0).prior
        for name in ("corr", "cov_corr"):
            assert prior[name].dims[2:] == ("site", "row", "column")
        assert prior["corr_center"].dims[2:] == prior["cov_center"].dims[2:] == ("row", "column")
        assert prior["corr_sigma"].ndim == prior["cov_sigma"].ndim == 2
        assert list(prior["one_center"]["row_column"]) == NAMES
        assert_allclose(*pm.draw([(chol**2).sum(axis=1), stds**2], random_seed=0))

    def test_sigma_is_a_dist_a_variable_or_values_by_name(self):
        shared, dims = pm.Uniform.dist(0.1, 0.2), ("site", "row", "column")
        by_site = pd.Series({"east": 0.3, "north": 1e-5, "south": 0.1})
        with pm.Model(coords=COORDS):
            qa.AdaptiveCorr("a", 4, sigma=shared)
            qa.AdaptiveCorr("b", 4, sigma=shared)
            qa.AdaptiveCorr("c", 4, sigma=pm.Uniform("own", 0.3, 0.4))
            qa.AdaptiveCorr("d", 4, sigma=by_site, dims=dims)
            qa.AdaptiveCorr("e", 4, sigma=pm.Uniform.dist(0.1, 0.2, size=3), dims=dims)
            prior = pm.sample_prior_predictive(5, random_seed=0).prior
        assert (abs(prior["a_sigma"] - 0.15) < 0.05).all()
        assert (prior["a_sigma"] != prior["b_sigma"]).all()
        assert_allclose(prior["c_sigma"], prior["own"])
        assert_allclose(prior["d_sigma"].sel(site="east"), 0.3)
        assert_allclose(prior["d"].sel(site="north"), prior["d_center"], atol=0.005)
        assert prior["e_sigma"].dims[-1] == "site"

    def test_it_works_in_a_named_model_and_under_interventions(self):
        with pm.Model(coords=COORDS) as model, pm.Model("inner"):
            qa.AdaptiveCorr("corr", 4, "exchangeable", sigma=0.001, dims=("row", "column"))
            qa.AdaptiveCorr("other", 4, rank=3, dims=("row", "column"))
        assert model["inner::other_weights_z"].eval().shape == (4, 3)
        moved = pm.do(model, {"inner::corr_center": banded(4)}, prune_vars=False)
        assert_allclose(pm.draw(moved["inner::corr"], random_seed=0), banded(4), atol=0.005)

    def test_the_sign_of_a_factor_reaches_neither_the_density_nor_the_trace(self):
        with pm.Model() as model:
            pm.MvNormal(
                "y", 0, cov=qa.AdaptiveCorr("c", 4, rank=2), observed=rows_from(banded(4), 5)
            )
        outputs = [model.logp(), *model.replace_rvs_by_values([model["c_weights_z"]])]
        function = model.compile_fn(outputs, inputs=model.value_vars)
        z = np.random.default_rng(0).normal(size=(4, 2))
        found = [
            function(model.initial_point() | {"c_weights_z_signed__": z * signs})
            for signs in ([1, 1], [-1, 1], [1, -1])
        ]
        for logp, stored in found[1:]:
            assert_allclose(logp, found[0][0])
            assert_allclose(stored, found[0][1])

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"n": 1}, "at least 2 variables"),
            ({"n": 201}, "limit of 200"),
            ({"eta": 2}, "leave eta out"),
            ({"structure": 2}, "structure must be one of"),
            ({"structure": "factor"}, "structure must be one of .*'factors'"),
            ({"structure": "exchangeable", "rank": 2}, "rank is the number of factors"),
            ({"rank": 4}, "at most 3"),
            ({"rank": 0}, "rank must be an integer"),
            ({"sigma": 0}, "sigma must be positive"),
            ({"sigma": pm.Normal.dist(0.3, 0.1)}, "sigma gives weight to negative"),
            ({"sigma": [0.1, 0.2], "dims": ("site", "row", "column")}, "sigma has batch shape"),
            ({"n": 3, "dims": ("row", "column")}, "'row' has 4 labels"),
            ({"parametrization": "centred"}, "parametrization must be one of"),
        ],
    )
    @pytest.mark.parametrize("has_scales", [False, True])
    def test_bad_arguments_are_named_and_leave_no_variable(self, options, message, has_scales):
        with pm.Model(coords=COORDS) as model:
            kind = qa.AdaptiveCholeskyCov if has_scales else qa.AdaptiveCorr
            options = {"n": 4} | options | ({"sd_dist": sd_dist()} if has_scales else {})
            with pytest.raises((ValueError, TypeError), match=message):
                kind("x", **options)
        assert not model.named_vars

    @pytest.mark.parametrize("kind", [qa.AdaptiveCorr, qa.AdaptiveCholeskyCov])
    def test_there_is_no_dist(self, kind):
        with pytest.raises(TypeError, match=r"qa\.math\.exchangeable"):
            kind.dist(n=3)


def features(corr, sigma):
    return np.concatenate([below(corr), below(corr) ** 2, np.log(sigma)[..., None]], axis=-1)


@pytest.mark.parametrize(
    ("sampler", "structure"),
    [
        ("pymc", "exchangeable"),
        ("metropolis", "autoregressive"),
        ("nutpie", "factors"),
        ("numpyro", "factors"),
        ("smc", "factors"),
    ],
)
@pytest.mark.slow
def test_samplers_give_the_posterior_of_importance_sampling(sampler, structure):
    rows = rows_from(banded(3, -0.6), 6)
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=qa.AdaptiveCorr("corr", 3, structure), observed=rows)
        if sampler == "smc":
            trace = pm.sample_smc(1000, chains=2, cores=1, **QUIET)
        else:
            is_nuts = sampler != "metropolis"
            options = {"nuts_sampler": sampler} if is_nuts else {"step": pm.Metropolis()}
            trace = pm.sample(
                1000 if is_nuts else 8000, tune=500, chains=2, cores=1, **options, **QUIET
            )
    with pytensor.config.change_flags(cxx=""):
        drawn = [model["corr"], model["corr_sigma"]]
        corr, sigma = pm.draw(drawn, 20_000, random_seed=0, mode="FAST_COMPILE")
    fit = (
        np.einsum("kij,ij->k", np.linalg.inv(corr), rows.T @ rows) + 6 * np.linalg.slogdet(corr)[1]
    )
    is_kept = np.random.default_rng(0).uniform(size=len(fit)) < np.exp((fit.min() - fit) / 2)
    chains = features(trace.posterior["corr"].values, trace.posterior["corr_sigma"].values)
    assert z_of_chains(chains, features(corr, sigma)[is_kept]) < 4


@pytest.mark.slow
def test_factors_find_a_reverse_scored_variable_and_the_reports_read_the_fit():
    signs = np.array([1, -1, 1, 1])
    truth = equal(4, 0.6) * np.outer(signs, signs)
    with pm.Model(coords=COORDS) as model:
        chol, *_ = qa.AdaptiveCholeskyCov("cov", 4, sd_dist(), "factors", dims="row")
        pm.MvNormal("y", 0, chol=chol, observed=rows_from(truth, 150))
        trace = pm.sample(chains=2, cores=1, **QUIET)
        replicates = pm.sample_posterior_predictive(trace, **QUIET).posterior_predictive["y"]
    assert_allclose(np.corrcoef(replicates.values.reshape(-1, 4).T), truth, atol=0.12)
    # One matrix is one draw around the center, which settles its signs but hardly its size.
    assert (trace.posterior["cov_center"].mean(["chain", "draw"]) * np.sign(truth) > 0.2).all()
    assert qa.summary(trace, "cov")["r_hat"].max() < 1.02
    assert pm.stats.rhat(trace, var_names=["cov_weights_z"])["cov_weights_z"].max() < 1.03
    assert qa.paths(trace, "cov", "tide ~ wind").loc[("direct", "tide", "wind"), "upper"] < -0.4
    assert [x for x in qa.check(trace, model) if x.kind != "divergences"] == []


def test_plot_distance_measures_each_draw_from_its_own_center():
    centers = np.array([equal(4, r) for r in np.linspace(-0.2, 0.9, 300)])[None]
    draws = qa.rvs(centers, 0.05, rng=0, nu=np.inf)
    groups = np.stack([draws, centers[:, ::-1]], axis=2)
    dims = {"cov_corr": ["site", "row", "column"], "cov_center": ["row", "column"]}
    trace = trace_of(dims, COORDS | {"site": ["near", "far"]}, cov_corr=groups, cov_center=centers)
    for name in ("cov", "cov_corr"):
        ax = qa.plot_distance(trace, name, coords={"site": "near"}, eta=2)
        reach = ax.collections[0].get_paths()[0].vertices[:, 0].max()
        assert_allclose(reach, qa.distance(draws, centers).max())
    with pytest.raises(ValueError, match="no learned center 'corr_center'"):
        qa.plot_distance(xr.Dataset({"corr": trace.posterior["cov_center"]}), "corr")
    with pytest.raises(ValueError, match="Pass both, or neither"):
        qa.plot_distance(trace, "cov_center", centers[0, 0])


@pytest.mark.slow
def test_compare_priors_needs_no_center():
    def build_model(prior):
        with pm.Model() as model:
            pm.MvNormal("y", 0, cov=prior("corr"), observed=rows_from(equal(8, 0.6), 16))
        return model

    options = {"draws": 500, "tune": 300, "chains": 2, "cores": 1}
    table, _ = qa.compare_priors(build_model, n=8, **options, **QUIET)
    assert set(table.index[:2]) == {"Adaptive(exchangeable)", "Adaptive(factors)"}
    assert table.index[2] == "LKJ(eta=2)"


def test_compare_priors_needs_one_size():
    with pytest.raises(TypeError, match="needs a center, or else n"):
        qa.compare_priors(pm.Model)
    with pytest.raises(ValueError, match="center has 3 variables"):
        qa.compare_priors(pm.Model, banded(3), n=4)


@pytest.mark.usefixtures("python_backend")
def test_a_conflict_with_the_structure_does_not_blame_a_center_that_nobody_gave():
    with pm.Model() as model:
        qa.AdaptiveCorr("corr", 4, "exchangeable", sigma=0.1)
    draws = qa.rvs(banded(4, -0.8), 0.05, (2, 200), rng=0)
    trace = trace_of(corr=draws, corr_mean_variance=np.full((2, 200), 0.25))
    [finding] = qa.check(trace, model)
    assert finding.kind == "conflict"
    assert "without structure=" in finding.advice


@pytest.mark.usefixtures("python_backend")
def test_dims_give_the_size_and_one_dim_serves_both_axes():
    with pm.Model(coords={"item": list("abc"), "site": ["x", "y"]}) as model:
        one = qa.AdaptiveCorr("one", dims="item")
        batch = qa.AdaptiveCorr("batch", dims=("site", "item", "item_bis"))
        *_, stds = qa.AdaptiveCholeskyCov("cov", sd_dist=pm.Exponential.dist(1), dims="item")
        with pytest.raises(TypeError, match="n is missing"):
            qa.AdaptiveCorr("none", dims="unknown")
        with pytest.raises(ValueError, match="'item' has 3 labels"):
            qa.AdaptiveCorr("four", 4, dims="item")
    assert [x.shape for x in pm.draw([one, batch, stds], random_seed=0)] == [
        (3, 3),
        (2, 3, 3),
        (3,),
    ]
    assert model.coords[model.named_vars_to_dims["one"][1]] == tuple("abc")


@pytest.mark.parametrize("sigma", [None, pm.Gamma.dist(2, 4)], ids=["default", "distribution"])
def test_outside_a_model_the_error_is_pymcs(sigma):
    with pytest.raises(TypeError, match="No model on context stack"):
        qa.AdaptiveCorr("corr", 3, sigma=sigma)
