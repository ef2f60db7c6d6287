"""Labelled inputs against the same numbers as plain arrays in one order."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from tests.helpers import equal, frame, random_correlations, with_gaps

pytestmark = [
    pytest.mark.usefixtures("python_backend"),
    pytest.mark.filterwarnings("error:.*(order|by position):UserWarning"),
]
A, B, C = random_correlations(np.random.default_rng(0), 3, (3,), 5)
COORDS = {"study": ["y", "x"], "row": list("abc"), "column": list("abc")}
DIMS, SIZES = tuple(COORDS), [30, 300]


def shuffled(matrix):
    return frame(matrix).loc[list("cab"), list("cab")]


def logp(model):
    return model.compile_logp(model["r"])(model.initial_point())


def expected(sizes=SIZES):
    noise = np.sqrt(2 / (np.array(sizes) - 1.8 - 0.6 * 3))
    return qa.logpdf([B, C], A, noise, nu=np.inf).sum()


@pytest.mark.parametrize(
    ("first", "second", "union"),
    [("X1 X2 X3", "X1 X2 Y", "X1 X2 X3 Y"), ("V1 V2 V3", "V2 V3 V4", "V1 V2 V3 V4")],
)
def test_default_looking_names_are_names_once_another_input_shares_one(first, second, union):
    both = frame(A, first.split()), frame(B, second.split())
    with pytest.warns(UserWarning, match="No study reports"):
        model = qa.pooling_model(list(both), 50)
    assert model.coords["row"] == tuple(union.split())
    seen = frame(model.rvs_to_values[model["r"]].eval()[1], union.split())
    assert_allclose(seen.loc[second.split(), second.split()], B)
    with pytest.raises(ValueError, match="Only in"):
        qa.distance(*both)


def test_default_names_go_by_position_otherwise():
    defaults = frame(B, ["V1", "V2", "V3"])
    assert_allclose(qa.distance(frame(A), defaults), qa.distance(A, B))
    with pytest.raises(ValueError, match="Only in"):
        qa.fit([frame(A), defaults, frame(C, ["V0", "V1", "V2"])])
    with pytest.raises(ValueError, match="Only in"):  # Which variable does the short one lack?
        qa.pooling_model([defaults, defaults.iloc[:2, :2]], 50)
    with pytest.warns(UserWarning, match="by position, although both have 1, 2"):
        qa.distance(pd.DataFrame(A), frame(B, [1, 2, 3]))
    with pytest.warns(UserWarning, match="by position"):
        qa.frechet_mean([frame(A), defaults, defaults])
    with pm.Model() as model, pytest.warns(UserWarning, match="center has no labels"):
        qa.SampleCorrelations(
            "r", defaults, 50, 0.1, pair_scales=shuffled(1 + C), observed=frame(A)
        )
    assert_allclose(np.tril(model["r"].owner.inputs[-2].eval(), -1), np.tril(1 + C, -1))
    assert model.coords["r_row"] == ("V1", "V2", "V3")


def data(name, matrix=A):
    return pm.Data(name, matrix, dims=DIMS[1:])


CENTERS = {
    "a deterministic": lambda: pm.Deterministic("d", qa.math.geodesic(frame(A), frame(B), 0)),
    "a stack by group": lambda: pt.stack([data("a", B), data("b")])[[1, 1]],
    "results by group": lambda: pt.stack([qa.math.geodesic(frame(A), frame(x), 0) for x in (B, C)])[
        pm.Data("group", [0, 1]), :, :
    ],
    "a blend": lambda: 0.5 * (data("a") + data("b").T),
    "a switch": lambda: pt.switch(pm.Data("on", [1, 1])[:, None, None], data("a"), np.eye(3)),
    "a product": lambda: (root := pt.linalg.cholesky(data("a"))) @ root.T,
    "repeats": lambda: pt.repeat(pt.specify_shape(data("a"), (3, 3))[None], 2, 0),
    "a broadcast": lambda: pt.broadcast_to(data("a"), (2, 3, 3)),
    "a mean": lambda: pt.stack([data("a"), data("b")]).mean(axis=0),
    "a step": lambda: qa.math.exp_map(A, 0 * data("a")),
}


@pytest.mark.parametrize("name", CENTERS)
def test_labels_pass_through_operations_that_keep_the_order(name):
    with pm.Model(coords=COORDS) as model:
        qa.SampleCorrelations("r", CENTERS[name](), SIZES, observed=[shuffled(B), shuffled(C)])
    assert_allclose(logp(model), expected())


def test_a_tensor_of_two_orders_is_refused_and_an_untraceable_one_warns():
    with pm.Model(coords=COORDS) as model:
        both = pt.stack([data("a"), qa.math.geodesic(shuffled(A), shuffled(B), 0)])
        with pytest.raises(ValueError, match=r"another order.*same dims"):
            qa.SampleCorrelations("r", both, SIZES, observed=[B, C])
        by_hand = model["a"][[2, 0, 1]][:, [2, 0, 1]]
        studies = [shuffled(B), shuffled(C)]
        with pytest.warns(UserWarning, match=r"cannot be traced.*pm.Deterministic"):
            qa.SampleCorrelations("unsure", by_hand, SIZES, observed=studies)
        walk = pytensor.scan(lambda x: 1 * x, outputs_info=[model["a"]], n_steps=2)[0]
        with pytest.warns(UserWarning, match="cannot be traced"):
            qa.SampleCorrelations("walk", walk, SIZES, observed=studies)
        qa.SampleCorrelations("same", walk, SIZES, observed=[frame(B), frame(C)])
        model.add_coords({"i": list("cab"), "j": list("cab")})
        stated = pm.Deterministic("stated", by_hand, dims=("i", "j"))
        qa.SampleCorrelations("r", stated, SIZES, observed=[frame(B), frame(C)])
    assert_allclose(logp(model), expected())


def test_an_unlabelled_variable_keeps_the_order_of_its_first_use():
    with pm.Model() as model:
        corr = qa.LKJCorrMatrix("corr", 3, 1)
        pm.Potential("first", qa.math.distance(corr, frame(A)))
        pm.Potential("second", qa.math.distance(shuffled(A), corr))
    assert_allclose(*pm.draw(model.potentials, random_seed=0))


def test_the_dims_of_data_count():
    with pm.Model(coords=COORDS) as model:
        n = pm.Data("n", SIZES[::-1], dims="study")
        qa.SampleCorrelations("r", A, n, observed={"x": B, "y": C})
    assert_allclose(logp(model), expected())
    with pm.Model(coords=COORDS) as model:
        seen = pm.Data("seen", [C, B], dims=DIMS)
        qa.SampleCorrelations("r", shuffled(A), {"x": 30, "y": 300}, observed=seen)
    assert_allclose(logp(model), expected())


@pytest.mark.parametrize("n", [lambda: SIZES, lambda: pm.Data("n", SIZES)])
def test_a_list_beside_reordered_studies_is_refused(n):
    studies = {"x": B, "y": C}
    with pm.Model(coords=COORDS) as model:
        with pytest.raises(ValueError, match=r"n has no labels.*dict or a Series"):
            qa.SampleCorrelations("r", A, n(), observed=studies, dims=DIMS)
        qa.SampleCorrelations("equal", A, [50, 50], observed=studies, dims=DIMS)
        qa.SampleCorrelations("r", A, {"x": 30, "y": 300}, observed=studies, dims=DIMS)
    assert_allclose(logp(model), expected())


def test_an_array_beside_reordered_variables_warns_unless_its_order_cannot_matter():
    with pm.Model(coords=COORDS):
        for i, center in enumerate([np.eye(3), equal(3, 0.3), qa.LKJCorrMatrix("c", 3, 1)]):
            qa.QACorrGaussian(f"x{i}", center, 0.3, observed=shuffled(B), dims=DIMS[1:])
        with pytest.warns(UserWarning, match="center has no labels") as caught:
            qa.QACorrGaussian("y", A, 0.3, observed=shuffled(B), dims=DIMS[1:])
        with pytest.warns(UserWarning, match="sd_dist has no labels"):
            qa.QACholeskyCov("z", shuffled(A), 0.3, pm.Exponential.dist([1, 2, 3]), dims="row")
        groups = pt.as_tensor([np.eye(3), equal(3, 0.3)])[[0, 1]]
        with pytest.warns(UserWarning, match="center has no labels for them"):
            qa.SampleCorrelations("r", groups, 50, observed={"x": B, "y": C}, dims=DIMS)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="center has no labels"):
        qa.logpdf([frame(B), shuffled(C)], A, 0.3)


def test_keys_count_everywhere():
    stack, other = {"x": A, "y": B}, {"y": B, "x": A}
    assert_allclose(qa.math.distance(stack, other).eval(), 0, atol=1e-7)
    assert_allclose(qa.geodesic(stack, C, pd.Series({"y": 1, "x": 0})), [A, C], atol=1e-9)
    sigma = pd.Series({"y": 0.2, "x": 0.1})
    assert_array_equal(qa.pooling_model(stack, 50, sigma=sigma)["sigma"].get_value(), [0.1, 0.2])
    with pm.Model() as model:
        scales = {"y": np.full((3, 3), 2), "x": np.ones((3, 3))}
        qa.SampleCorrelations("r", A, 1e12, 0.1, pair_scales=scales, observed={"x": B, "y": C})
    assert_allclose(logp(model), qa.logpdf([B, C], A, [0.1, 0.2], nu=np.inf).sum())
    with pm.Model(coords=COORDS):
        centers = {"x": shuffled(equal(3, 0.2) * A), "y": shuffled(B)}
        dist = qa.QACorrGaussian.dist(centers, [1e-3, 1e-4])
        draws = pm.draw(qa.ConstrainedCorr("c", dist, lower=-0.99, dims=DIMS), 5, random_seed=0)
    errors = np.abs(draws - [B, equal(3, 0.2) * A]).max(axis=(0, 2, 3))
    assert errors[0] < 4e-4 < errors[1] < 4e-3


def test_every_axis_of_a_batch_is_aligned():
    values = random_correlations(np.random.default_rng(1), 3, (2, 2))
    array = xr.DataArray(values, {"site": ["p", "q"], "study": ["x", "y"]}, ["site", *DIMS])
    nested = {
        "q": {"y": values[1, 1], "x": values[1, 0]},
        "p": dict(zip("xy", values[0], strict=True)),
    }
    for other in (array[::-1, ::-1], nested):
        assert_allclose(qa.distance(array, other), 0, atol=1e-7)
    with pm.Model(coords=COORDS | {"site": ["q", "p"]}) as model:
        qa.QACorrGaussian("r", A, 0.3, observed=array, dims=("site", *DIMS))
    assert_allclose(model.rvs_to_values[model["r"]].eval(), values[::-1, ::-1])


def test_constraints_line_up_with_each_other_around_an_unlabelled_prior():
    lower, upper = np.full((2, 3, 3), np.nan)
    lower[0, 1], upper[0, 2] = 0.2, -0.2
    dist = qa.ConstrainedCorr.dist(qa.LKJCorrMatrix.dist(3, 1), frame(lower), shuffled(upper))
    draws = pm.draw(dist, 20, random_seed=0)
    assert draws[:, 0, 1].min() > 0.2 > -0.2 > draws[:, 0, 2].max()


GAPPY = np.array([with_gaps(B, [0]), with_gaps(C, pairs=[(1, 2)])])
TRIANGLES = np.where(np.tri(3), [B, C], np.nan)


def gaps_of(model):
    return np.isnan(pm.draw(model["r"], random_seed=0))


def test_observe_gives_the_density_and_the_gaps_of_the_new_data():
    with pm.Model() as model:
        qa.SampleCorrelations("r", A, SIZES, observed=GAPPY)
    complete = pm.observe(model, {"r": TRIANGLES})
    assert_allclose(logp(complete), expected())
    assert not gaps_of(complete).any()
    assert_array_equal(gaps_of(model), np.isnan(GAPPY))
    again = pm.observe(complete, {"r": np.where(np.tri(3), GAPPY, np.nan)})
    assert_allclose(logp(again), logp(model))
    assert_array_equal(gaps_of(again), np.isnan(GAPPY))
    with pytest.raises(ValueError, match=r"not symmetric.*NaN"):
        pm.observe(model, {"r": np.tril([B, C])})


def test_set_data_changes_the_density_and_the_gaps():
    with pm.Model() as model:
        qa.SampleCorrelations("r", A, [50, 50], observed=pm.Data("seen", [C, B]))
        pm.set_data({"seen": [B, C], "r_n": SIZES})
        assert_allclose(logp(model), expected())
        with pytest.raises(TypeError, match="r_parameters"):
            pm.set_data({"r_parameters": np.ones(6)})
    model["seen"].set_value(TRIANGLES)  # PyMC's own set_data takes no NaN.
    assert_allclose(logp(model), expected())
    model["seen"].set_value(GAPPY)
    for same in (model, pm.do(model, {})):
        assert_array_equal(gaps_of(same), np.isnan(GAPPY))
    model["seen"].set_value(np.tril([B, C]))
    assert logp(model) == -np.inf


def test_one_sample_size_for_all_can_be_changed_too():
    with qa.pooling_model([B, C], 50, center=A, sigma=0, strength_sd=0, nu=np.inf) as model:
        pm.set_data({"r_n": 80.0})
    assert_allclose(logp(model), expected(sizes=80))


def test_repeated_names_and_covariances_get_their_way_out():
    repeated = xr.DataArray([A, B, C], {"study": list("xxy")}, DIMS)
    with pytest.raises(ValueError, match=r"duplicated labels \['x'\].*its own name"):
        qa.pooling_model(repeated, {"x": 40, "y": 50})
    assert qa.pooling_model(repeated, [40, 45, 50]).coords["study"] == tuple("xxy")
    with pytest.raises(ValueError, match=r"covariances with qa.as_correlation\(matrices"):
        qa.pooling_model([4 * A, 2 * B], 50)
    assert_allclose(qa.as_correlation([4 * A, 2 * B], diagonal="variances"), [A, B])


def test_the_chart_carries_its_labels_back_to_a_matrix():
    x, ones = qa.math.to_chart(shuffled(A)), np.ones(3)
    assert_allclose(qa.math.distance(qa.math.from_chart(x), frame(A)).eval(), 0, atol=1e-7)
    with pm.Model(coords=COORDS | {"pair": ["p", "q", "r"]}):
        for moved in (x, 1 * x + 0 * ones, pm.Normal("x", x, 0.1, dims="pair")):
            with pytest.raises(ValueError, match="another order"):
                qa.QACorrGaussian("corr", qa.math.from_chart(moved), 0.2, dims=DIMS[1:])
        with pytest.warns(UserWarning, match="another order|order is ambiguous"):
            qa.QACorrGaussian("far", qa.math.from_chart(x[::-1][::-1]), 0.2, dims=DIMS[1:])
    with pytest.raises(ValueError, match="another order"):
        qa.math.from_chart(x + qa.math.to_chart(frame(A)))


def test_a_variable_named_owner_does_not_make_a_frame_a_tensor():
    labelled = frame(A, ["owner", "tenant", "guest"])
    for law, value in [
        (lambda x: qa.QACorrGaussian.dist(x, 0.3), B),
        (lambda x: qa.MvNormalRows.dist(np.zeros(3), x), np.ones((2, 3))),
    ]:
        assert_allclose(pm.logp(law(labelled), value).eval(), pm.logp(law(A), value).eval())
