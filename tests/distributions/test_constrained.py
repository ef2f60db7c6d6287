"""Bounds and fixed entries, against weighted uniform points in the box of the open entries."""

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.initial_point import make_initial_point_fn

import pymc_qacorr as qa
from pymc_qacorr.laws.constrained import constrained_draws as forward
from tests.helpers import (
    banded,
    block,
    central_differences,
    equal,
    frame,
    trace_of,
    z_of_chains,
    z_of_independent,
)

MIXED = {
    "lower": {(0, 1): 0, (1, 2): -0.2},
    "upper": {(1, 2): 0.4, (2, 3): 0.5},
    "fixed": {(0, 3): 0.3},
}
CASES = {
    "positive": (qa.LKJCorrMatrix.dist(3, 1), {"lower": 0}),
    "two-sided": (qa.QACorrGaussian.dist(banded(3), 0.4), {"lower": -0.1, "upper": 0.5}),
    "fixed": (qa.QACorrStudentT.dist(4, banded(3), 0.4, 0.3), {"fixed": {(0, 2): -0.4}}),
    "positive and zero": (qa.LKJCorrMatrix.dist(4, 2), {"lower": 0, "fixed": {(1, 3): 0}}),
    "mixed": (qa.QACorrGaussian.dist(banded(4), 0.5), MIXED),
}


def with_squares(entries):
    return np.concatenate([entries, entries**2], axis=-1)


def exact_entries(dist, constraints):
    """The open entries and their squares, resampled from uniform points by the law's density."""
    rng, pairs = np.random.default_rng(0), constraints.open_pairs
    points = np.tril(rng.uniform(*constraints, (150_000, *constraints.lower.shape)), -1)
    points += points.mT + np.eye(points.shape[-1])
    points = points[np.linalg.eigvalsh(points)[:, 0] > 1e-9]
    weights = np.exp(pm.logp(dist, points).eval(mode="FAST_COMPILE"))
    count = int(min(4000, weights.sum() ** 2 / (weights @ weights) / 4))
    return with_squares(
        points[rng.choice(len(points), count, p=weights / weights.sum())][(..., *pairs)]
    )


def sampled(model, draws=2000):
    compiled = nutpie.compile_pymc_model(model)
    options = {"tune": 400, "chains": 1, "store_divergences": True, "progress_bar": False}
    return nutpie.sample(compiled, draws=draws, seed=1, **options)


def conditions_at_divergences(trace, transform):
    diverged = trace.sample_stats["diverging"].values
    if not diverged.any():
        return np.empty(0)
    starts = trace.sample_stats["divergence_start"].values[diverged]
    return np.linalg.cond(transform.backward(pt.as_tensor(starts)).eval(mode="FAST_COMPILE"))


@pytest.mark.parametrize("name", CASES)
def test_forward_draws_follow_the_restricted_law(name):
    dist, bounds = CASES[name]
    rv = qa.ConstrainedCorr.dist(dist, **bounds, size=2000)
    draws, constraints = pm.draw(rv, random_seed=1, mode="FAST_COMPILE"), rv.owner.op.constraints
    exact = exact_entries(dist, constraints)
    error = exact.std(axis=0) / np.sqrt(len(exact))
    assert (
        z_of_independent(
            with_squares(draws[(..., *constraints.open_pairs)]), exact.mean(axis=0), error
        ).max()
        < 4
    )
    assert constraints.admits(draws).all()


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "mixed")) for x in CASES]
)
def test_nuts_follows_the_restricted_law_and_would_not_without_the_jacobian(name):
    dist, bounds = CASES[name]
    with pm.Model() as model:
        rv = qa.ConstrainedCorr("corr", dist, **bounds)
    trace, constraints = sampled(model), rv.owner.op.constraints
    draws, exact = trace.posterior["corr"].values, exact_entries(dist, constraints)
    entries = with_squares(draws[(..., *constraints.open_pairs)])
    assert z_of_chains(entries, exact) < 4
    assert constraints.admits(draws).all()
    # The Student-t's tail ends where float64 does, and about 3 chains in 100 step over that edge.
    transform, edge = model.rvs_to_transforms[rv], 1e10 if name == "fixed" else np.inf
    assert (conditions_at_divergences(trace, transform) > edge).all()
    jacobians = transform.log_jac_det(constraints.coordinates(draws[0])).eval(mode="FAST_COMPILE")
    shift = np.average(entries[0], axis=0, weights=np.exp(-jacobians)) - entries[0].mean(axis=0)
    assert z_of_chains(entries + shift, exact) > 4


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_the_jacobian_and_gradient_are_exact_also_at_tied_eigenvalues(mode):
    for bounds, count in [(MIXED, 5), ({"lower": 0}, 6), ({"fixed": {(0, 1): 0}}, 5)][
        : 3 if mode == "FAST_COMPILE" else 1
    ]:
        with pm.Model() as model:
            rv = qa.ConstrainedCorr("corr", qa.LKJCorrMatrix.dist(4, 1), **bounds)
        x, transform, pairs = (
            pt.vector("x", shape=(count,)),
            model.rvs_to_transforms[rv],
            rv.owner.op.constraints.open_pairs,
        )
        matrix, jacobian = transform.backward(x), transform.log_jac_det(x)
        total = jacobian + (matrix * np.arange(16).reshape(4, 4)).sum() / 9
        outputs = [matrix, jacobian, total, pt.grad(total, x), transform.forward(matrix)]
        function = pytensor.function([x], outputs, mode=mode)
        for point in (np.zeros(count), np.full(count, 0.4), np.linspace(-2.5, 2, count)):
            slopes = central_differences(lambda x, f=function, at=pairs: f(x)[0][at], point, 1e-4)
            _, jacobian, _, gradient, back = function(point)
            assert_allclose(jacobian, np.linalg.slogdet(slopes)[1], atol=1e-4)
            assert_allclose(
                gradient, central_differences(lambda x, f=function: f(x)[2], point, 1e-4), atol=1e-5
            )
            assert_allclose(back, point, atol=1e-6)
        assert function(np.full(count, 1e3))[1] < 0


@pytest.mark.parametrize("name", ["positive and zero", "mixed", "fixed"])
def test_the_forward_chains_gradient_is_exact(name):
    rv = qa.ConstrainedCorr.dist(CASES[name][0], **CASES[name][1])
    center, *numbers = (x.eval(mode="FAST_COMPILE") for x in rv.owner.inputs[2:])
    target = forward.Restricted.unpacked(
        np.r_[center.ravel(), np.frombuffer(rv.owner.op.bounds), numbers], len(center)
    )
    x = np.linspace(-0.3, 0.5, len(target.constraints.open_pairs[0]))
    assert_allclose(
        target.log_density(x)[1],
        central_differences(lambda x: target.log_density(x)[0], x, 1e-5),
        atol=1e-5,
    )


@pytest.mark.slow_on_both
def test_compiled_draws_and_chains_that_have_not_mixed(monkeypatch):
    rv = qa.ConstrainedCorr.dist(
        qa.QACorrGaussian.dist([banded(3), banded(3, -0.6)], 0.05), fixed={(0, 2): 0.4}
    )
    draws = pm.draw(rv, 3, random_seed=0, mode="NUMBA")
    assert_array_equal(draws[..., 0, 2], 0.4)
    assert_allclose(draws[..., 0, 1], [[0.6, -0.6]] * 3, atol=0.1)
    monkeypatch.setattr(forward, "_MOST_LEAPS", 1)
    monkeypatch.setattr(forward, "_TARGET_ACCEPTANCE", 1.1)
    with pytest.warns(qa.AccuracyWarning, match="not mixed"):
        pm.draw(
            qa.ConstrainedCorr.dist(qa.LKJCorrMatrix.dist(3, 1.1), fixed={(0, 1): 0}),
            mode="FAST_COMPILE",
        )


@pytest.mark.usefixtures("python_backend")
class TestInAModel:
    def test_each_way_to_state_a_constraint_aligns_by_label(self):
        center, matrix = (
            frame(equal(3, 0.3) * banded(3)),
            np.where(block(3, 1) - np.eye(3), 0.1, np.nan),
        )
        expected = qa.logpdf(block(3, 0.1), center.values, 0.3)
        dist = qa.QACorrGaussian.dist(center, 0.3)
        for fixed in (
            {("b", "a"): 0.1},
            {(2, 1): 0.1, (1, 2): 0.1},
            matrix[::-1, ::-1],
            frame(matrix),
            frame(matrix).iloc[:2, :2],
        ):
            with pm.Model(coords={"x": list("cba"), "y": list("cba")}):
                rv = qa.ConstrainedCorr(
                    "corr",
                    dist,
                    upper=0.05,
                    fixed=fixed,
                    dims=("x", "y"),
                )
            values = np.array([block(3, 0.1), block(3, 0.2), equal(3, 0.1)])[:, ::-1, ::-1]
            assert_allclose(pm.logp(rv, values).eval(), [expected, -np.inf, -np.inf])

    @pytest.mark.parametrize("p", [2, 10, 30])
    def test_jittered_starts_are_valid_for_a_center_outside(self, p):
        with pm.Model() as model:
            qa.ConstrainedCorr("corr", qa.QACorrGaussian.dist(banded(p, -0.5), 0.1), lower=0)
        start = make_initial_point_fn(
            model=model, jitter_rvs=set(model.free_RVs), return_transformed=True
        )
        logp, gradient = model.compile_fn([model.logp(), model.dlogp()])(start(0))
        assert np.isfinite([logp, *gradient]).all()

    def test_batches_initval_and_find_map(self):
        with pm.Model(coords={"group": list("uv"), "x": list("abc"), "y": list("abc")}) as model:
            dist = qa.LKJCorrMatrix.dist(3, 3)
            qa.ConstrainedCorr(
                "corr",
                dist,
                lower=-0.5,
                fixed={("a", "b"): 0.6, ("b", "c"): 0.5},
                dims=("group", "x", "y"),
                initval=np.tile([[1, 0.6, 0], [0.6, 1, 0.5], [0, 0.5, 1]], (2, 1, 1)),
            )
        assert model.initial_point()["corr_constrained__"].shape == (2, 1)
        # The determinant is largest where the outer pair is independent given the middle one.
        assert_allclose(
            pm.find_MAP(model=model, progressbar=False)["corr"][:, 0, 2], 0.3, atol=1e-4
        )

    def test_reports(self):
        with pm.Model() as model:
            rv = qa.ConstrainedCorr(
                "corr",
                qa.QACorrGaussian.dist(banded(3), 0.2, size=None),
                lower=0,
                fixed={(0, 1): 0.3},
            )
        inside, far = (
            pm.draw(
                qa.ConstrainedCorr.dist(
                    qa.QACorrGaussian.dist(center, 0.03), fixed={(0, 1): 0.3}, size=(2, 100)
                ),
                random_seed=0,
            )
            for center in (pm.draw(rv, 50, random_seed=0).mean(axis=0), banded(3, 0.08))
        )
        table = qa.summary(trace_of(corr=inside), "corr")
        assert table.iloc[0].tolist() == [0.3, 0, 0.3, 0.3, 200, 200, 1]
        assert qa.check(trace_of(corr=inside), model) == []
        assert [x.kind for x in qa.check(trace_of(corr=far), model)] == ["conflict"]
        assert (
            qa.plot_pairs(trace_of(corr=inside), "corr")[0, 0].texts[0].get_text() == "fixed at 0.3"
        )
        qa.plot_heatmap(trace_of(corr=inside), "corr").figure.canvas.draw()


LKJ = qa.LKJCorrMatrix.dist(30, 1)
TRIANGLE = {(3, 17): 0.8, (17, 22): 0.8}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"lower": TRIANGLE | {(0, 1): 0, (3, 5): 0.1}, "upper": {(3, 22): 0}},
            r"on \(3, 17\), \(3, 22\), \(17, 22\) conflict",
        ),
        (
            {"lower": 0, "fixed": TRIANGLE | {(3, 22): 0}},
            r"on \(3, 17\), \(3, 22\), \(17, 22\) conflict",
        ),
        (
            {"fixed": {(0, 1): -0.5, (0, 2): -0.5, (1, 2): -0.5}},
            r"on \(0, 1\), \(0, 2\), \(1, 2\) conflict",
        ),
        ({"upper": -0.4}, r"on \(.*\), \(.*\) conflict"),
        ({"lower": 0.5, "upper": {(0, 1): 0.5}}, r"lower must be below upper.*\(0, 1\)"),
        ({"lower": {(0, 1): 0.5}, "fixed": {(0, 1): 0}}, "outside the bounds"),
        ({"fixed": {(2, 2): 1}}, "diagonal"),
        ({"fixed": np.zeros((30, 30))}, "diagonal"),
        ({"lower": {(0, 1): 0.1, (1, 0): 0.2}}, "two values"),
        ({"lower": np.tril(np.full((30, 30), 0.1), -1)}, "two values"),
        ({"lower": {("a", 1): 0}}, "unknown variable 'a'"),
        ({"lower": 50}, "between -1 and 1"),
        ({"lower": pt.scalar()}, "numbers are needed"),
        ({"fixed": 0}, "matrix or a dict"),
        ({"dist": qa.LKJCorrMatrix.dist(46, 1), "lower": 0}, "limit of 1,000"),
        (
            {"dist": qa.LKJCorrMatrix.dist(3, pm.HalfNormal.dist()), "lower": 0},
            "not random.*constant is unknown",
        ),
        ({"dist": qa.QACorrCholesky.dist(np.eye(2), 0.3)}, r"must be the \.dist\(\)"),
        ({"lower": 0, "observed": np.eye(30)}, "cannot be observed.*constant is unknown"),
        ({"lower": 0, "initval": np.eye(30)}, "initval must lie strictly"),
    ],
)
def test_impossible_constraints_are_refused(arguments, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        qa.ConstrainedCorr("corr", **{"dist": LKJ} | arguments)
