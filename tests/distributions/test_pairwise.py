"""The default law of `AdaptiveCorr`, against its definition by a matrix exponential."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.spatial.distance import squareform

import pymc_qacorr as qa
from pymc_qacorr.arrays import pairs_of, unit_diagonal
from tests.helpers import banded, below, central_differences, gradient_nodes, rows_from

pytestmark = pytest.mark.usefixtures("python_backend")


def matrix_of(entries):
    return unit_diagonal(linalg.expm(squareform(entries)))


def mean_of(z):
    weights = z * np.sqrt(1.5 / (len(z) * np.array([1, 2])))
    return pairs_of(weights @ weights.T)


def scale_and_df(p, a, b):
    return (0.4 + 0.2 * np.exp(a)) * 0.7 / np.sqrt(p + 4), 1.5 + 1.5 * np.exp(b)


def log_density(model, corr, z, a, b):
    """That of the matrix, given its parameters."""
    given = {"corr_weights_z": z, "corr_sigma_z": a, "corr_nu_z": b}
    return pm.logp(pm.do(model, given)["corr"], corr).eval()


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        qa.AdaptiveCorr("corr", 4)
    return model


@pytest.mark.parametrize("reach", [0.2, 1.5])
def test_the_density_is_that_of_independent_ts_on_the_logarithm(model, reach):
    rng = np.random.default_rng(0)
    x, z = reach * rng.normal(size=6), rng.normal(size=(4, 2))
    scale, df = scale_and_df(4, 0.3, -0.5)
    slopes = central_differences(lambda x: pairs_of(matrix_of(x)), x)
    expected = stats.t.logpdf(x, df, mean_of(z), scale).sum() - np.linalg.slogdet(slopes)[1]
    assert_allclose(log_density(model, matrix_of(x), z, 0.3, -0.5), expected, atol=1e-5)


def test_negating_or_reordering_variables_leaves_it_as_it_is(model):
    z, order, signs = np.sin(np.arange(8.0)).reshape(4, 2), [2, 0, 3, 1], np.array([1, -1, 1, 1])
    turned = (banded(4, 0.9) * np.outer(signs, signs))[np.ix_(order, order)]
    assert_allclose(
        log_density(model, turned, (signs[:, None] * z)[order], 0.1, 0.2),
        log_density(model, banded(4, 0.9), z, 0.1, 0.2),
    )


def test_forward_draws_and_the_center_follow_the_definition(model):
    rng, count = np.random.default_rng(0), 3000
    scale, df = scale_and_df(4, *rng.normal(size=(2, count, 1)))
    strengths = rng.lognormal(0, np.sqrt(1 / 6 - 1 / 8), (count, 1, 2))
    means = np.array([mean_of(z) for z in strengths * rng.normal(size=(count, 4, 2))])
    entries = np.clip(means + scale * rng.standard_t(df, (count, 6)), -20, 20)
    names = ["corr", "corr_center", "corr_sigma", "corr_weights_z"]
    corr, center, sigma, z = pm.draw([model[x] for x in names], count, random_seed=0)
    expected = np.array([matrix_of(x) for x in entries])
    for statistic in (lambda x: x[:, 0, 3], lambda x: np.linalg.eigvalsh(x)[:, 0]):
        assert stats.ks_2samp(statistic(corr), statistic(expected)).pvalue > 0.01
    unit = 0.7 * np.sqrt(2 / 8)
    assert stats.kstest(sigma, stats.lognorm(1, 0.4 * unit, 0.2 * unit).cdf).pvalue > 0.01
    assert_allclose(center[0], matrix_of(mean_of(z[0])), atol=1e-10)


@pytest.mark.parametrize("p", [3, 40])
def test_a_factors_strength_is_as_open_with_many_variables_as_with_few(p):
    with pm.Model() as model:
        qa.AdaptiveCorr("corr", p)
    z = pm.draw(model["corr_weights_z"], 1000, random_seed=0)
    assert 0.38 < np.log(np.linalg.norm(z, axis=1)).std() < 0.52


@pytest.mark.parametrize(("weight", "a"), [(5.0, 0.0), (0.0, 4.5)], ids=["factor", "sigma"])
def test_the_far_tails_of_its_own_parameters_still_give_a_matrix(weight, a):
    with pm.Model() as model:
        qa.AdaptiveCorr("corr", 30)
    given = {"corr_weights_z": np.full((30, 2), weight), "corr_sigma_z": a, "corr_nu_z": -2.0}
    model = pm.do(model, given)
    corr, center = pm.draw([model["corr"], model["corr_center"]], 5, random_seed=0)
    least = np.linalg.eigvalsh(corr)[:, 0]
    assert ((least > 0) & (least < 1e-3)).all()
    assert_allclose(center[:, 0, 1], float(weight > 0), atol=1e-6)


def test_a_sigma_far_beyond_float64_has_no_draw():
    with pytest.raises(ValueError, match="has no draw for this sigma"):
        pm.draw(own_model(sigma=1e6)["corr"], random_seed=0)


def own_model(**options):
    with pm.Model() as model:
        qa.AdaptiveCorr("corr", 3, **options)
    return model


def from_rows(r, count, gaps=0):
    rows = pd.DataFrame(rows_from(banded(3, r), count))
    rows.iloc[:gaps, 0] = np.nan
    return qa.correlation_model(rows)


COORDINATES = {
    "any likelihood": own_model,
    "a given sigma": lambda: own_model(sigma=0.05),
    "the chart": lambda: own_model(parametrization="chart"),
    "few rows": lambda: from_rows(0.5, 8),
    "few, nearly singular rows": lambda: from_rows(0.999, 8),
    "uneven gaps": lambda: from_rows(0.5, 900, 880),
}


@pytest.mark.parametrize("case", COORDINATES)
def test_each_kind_of_coordinates_has_its_jacobian_its_inverse_and_the_same_density(case):
    model = COORDINATES[case]()
    rv, rng = model["corr"], np.random.default_rng(0)
    point = {name: rng.normal(0, 0.5, x.shape) for name, x in model.initial_point().items()}
    [value] = model.replace_rvs_by_values([rv])
    decode = model.compile_fn(value, inputs=model.value_vars, on_unused_input="ignore")
    u = point[name := model.rvs_to_values[rv].name]
    slopes = central_differences(lambda u: below(decode(point | {name: u})), u)
    with_jacobian, plain = (
        model.compile_fn(
            model.logp(rv, jacobian=x), inputs=model.value_vars, on_unused_input="ignore"
        )(point)
        for x in (True, False)
    )
    assert_allclose(with_jacobian - plain, np.linalg.slogdet(slopes)[1], atol=1e-5)
    given = {x: point[model.rvs_to_values[x].name] for x in model.free_RVs if "corr_" in x.name}
    fixed = pm.do(model, given)["corr"]
    assert_allclose(plain, pm.logp(fixed, decode(point)).eval(), atol=1e-7)
    back = model.rvs_to_transforms[rv].forward(decode(point), *fixed.owner.inputs)
    assert_allclose(back.eval(), u, atol=1e-6)


def test_a_covariance_has_the_same_correlations():
    with pm.Model() as model:
        qa.AdaptiveCholeskyCov("corr", 3, pm.LogNormal.dist())
    rng = np.random.default_rng(0)
    point = {name: rng.normal(0, 0.5, x.shape) for name, x in model.initial_point().items()}
    [stds] = model.replace_rvs_by_values([model["corr_stds"]])
    stds = model.compile_fn(stds, inputs=model.value_vars, on_unused_input="ignore")(point)
    alone = point | {"corr_guided__": point["corr_guided__"][:3]}
    expected = own_model().compile_logp()(alone) + stats.norm.logpdf(np.log(stds)).sum()
    assert_allclose(model.compile_logp()(point), expected)


def test_a_gradient_decomposes_one_matrix_and_searches_for_none():
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=qa.AdaptiveCorr("corr", 4), observed=rows_from(banded(4), 9))
    names = [type(node.op).__name__ for node in gradient_nodes(model)]
    assert (names.count("NormalPoint"), names.count("Logarithm")) == (1, 0)
