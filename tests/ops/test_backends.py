"""The same checks of values and gradients on every back end."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from pymc_qacorr.geometry.exponential import JACOBIAN, JACOBIAN_SIGN, NO_JACOBIAN
from pymc_qacorr.ops import geometry, normalizer
from pymc_qacorr.ops.base import Pullback, core_op
from tests.helpers import (
    ROOT,
    banded,
    central_differences,
    equal,
    gradient_nodes,
    random_correlations,
    reference,
)
from tests.long import stress

MODES = ["FAST_COMPILE", "NUMBA", "JAX"]
RNG = np.random.default_rng(0)
GENERIC, OTHER = random_correlations(RNG, 4, (2,))
WEIGHTS, DIRECTIONS = RNG.normal(size=(4, 4)), RNG.normal(size=(3, 6))


def shrunk(matrix):
    """A step between the product and its factorization, which no rewrite can then cancel."""
    return 0.9 * matrix + 0.1 * np.eye(4)


def quantities(x, y):
    """Every differentiable Op, with `x` and `y` as the chart points of a value and a center."""
    factor, jacobian = geometry.ChartFactor.batched(x, np.arange(4.0))
    matrix = geometry.Correlation.batched(geometry.ChartFactor.batched(y, np.zeros(4))[0])
    center = geometry.CorrelationFactor.batched(shrunk(matrix))
    end, log_scales, log_theta, *_ = geometry.NormalPoint.batched(center, x, np.arange(4.0), 1)
    coordinates, log_jacobian = geometry.log_coordinates(center, factor, np.arange(4.0))
    return [
        geometry.squared_distance(factor, center),
        geometry.LogVolume.batched(factor, np.arange(4.0))[0] + jacobian,
        coordinates @ DIRECTIONS[0] + log_jacobian,
        (end * WEIGHTS).sum() + (log_scales * WEIGHTS[0]).sum() + log_theta,
        normalizer.log_sphere_mean(
            center, DIRECTIONS, 0.3 + x[[0, 1, 0]] ** 2 / 10, pt.zeros(3)
        ).sum(),
    ]


@pytest.fixture(scope="module", params=MODES)
def values_and_gradients(request):
    point = pt.tensor("point", shape=(2, 6))
    values = quantities(point[0], point[1])
    gradients = [pt.grad(value, point) for value in values]
    return pytensor.function([point], [pt.stack(values), pt.stack(gradients)], mode=request.param)


POINTS = {
    "generic": qa.to_chart([GENERIC, OTHER]),
    "value at the center": qa.to_chart([shrunk(OTHER), OTHER]),
    "identity": np.zeros((2, 6)),
    "zero coordinates": np.array([np.zeros(6), qa.to_chart(OTHER)]),
    "repeated eigenvalues": np.array([np.full(6, 0.3), np.zeros(6)]),
    "nearly repeated": np.array([0.3 + 3e-5 * np.arange(6), np.zeros(6)]),
    "both equicorrelated": qa.to_chart([equal(4, 0.7), equal(4, -0.2)]),
}


@pytest.mark.parametrize("name", POINTS)
def test_gradients_match_finite_differences(values_and_gradients, name):
    values, gradients = values_and_gradients(POINTS[name])
    expected = central_differences(lambda point: values_and_gradients(point)[0], POINTS[name], 1e-5)
    assert_allclose(gradients, expected, atol=3e-6, rtol=1e-6)
    value, center = qa.from_chart(POINTS[name])
    assert_allclose(values[0], qa.distance(value, shrunk(center)) ** 2, atol=1e-11)


def test_values_agree_across_back_ends(values_and_gradients):
    python = pt.stack(quantities(*map(pt.as_tensor, POINTS["generic"]))).eval(mode="FAST_COMPILE")
    assert_allclose(values_and_gradients(POINTS["generic"])[0], python, rtol=1e-10)


@pytest.mark.parametrize("mode", MODES)
def test_several_minima_on_every_back_end(mode):
    rows = [
        row
        for row in reference("distance")
        if row["kind"] == "several minima" and len(row["a"]) == 5
    ]
    a, b = pt.tensor3("a", shape=(None, 5, 5)), pt.tensor3("b", shape=(None, 5, 5))
    function = pytensor.function([a, b], geometry.squared_distance(a, b), mode=mode)
    found = function(*(np.linalg.cholesky([row[key] for row in rows]) for key in "ab"))
    assert_allclose(np.sqrt(found), [row["distance"] for row in rows], atol=2e-9, rtol=0)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_kernels_refuse_shapes_that_would_read_out_of_bounds(mode):
    center, lower, x = pt.matrix("center"), pt.matrix("lower"), pt.vector("x")
    outputs = [geometry.Coordinates()(center, lower), qa.NormalizedCholeskyTransform().backward(x)]
    function = pytensor.function([center, lower, x], outputs, mode=mode)
    assert_allclose(function(np.eye(3), np.eye(3), np.zeros(3))[1], np.eye(3))
    for shapes in [((3, 3), (2, 2), 3), ((3, 4), (4, 4), 3), ((3, 3), (3, 3), 2)]:
        with pytest.raises(ValueError, match="cannot take these shapes"):
            function(*map(np.ones, shapes))


@pytest.mark.slow
def test_extreme_points_give_no_nan_and_the_back_ends_agree():
    assert stress.faults(p=3, count=400) == {}


@pytest.mark.parametrize(
    ("parametrization", "solves"),
    [("chart", ["SquaredDistance"]), ("noncentered", ["NormalPoint"])],
)
def test_one_solve_serves_value_and_gradient_and_nothing_is_factored_again(parametrization, solves):
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", banded(3), 0.3, parametrization=parametrization)
        pm.MvNormal("y", 0, cov=corr, observed=np.ones((5, 3)))
    names = [type(core_op(node.outputs[0])).__name__ for node in gradient_nodes(model)]
    costly = ("SquaredDistance", "NormalPoint", "Cholesky", "CorrelationFactor", "FixedNormalizer")
    assert [name for name in names if name in costly] == solves


@pytest.mark.parametrize("has_scales", [False, True])
def test_the_sampler_never_computes_the_jacobian_of_a_noncentered_student_t(has_scales):
    with pm.Model() as model:
        law = {"center": qa.LKJCorrMatrix("center", 3, 2), "sigma": pm.HalfNormal("sigma")}
        law |= {"nu": 4, "parametrization": "noncentered"}
        if has_scales:
            chol = qa.QACholeskyCov("cov", sd_dist=pm.Exponential.dist(1), **law)[0]
        else:
            chol = qa.QACorrCholesky("factor", **law, size=5)
        pm.MvNormal("y", 0, chol=chol, observed=np.ones((5, 3)))
    nodes = [
        x for x in gradient_nodes(model) if isinstance(core_op(x.outputs[0]), geometry.NormalPoint)
    ]
    assert [node.inputs[3].data.item() for node in nodes] == [JACOBIAN_SIGN]


@pytest.mark.parametrize("mode", MODES)
def test_the_jacobians_sign_has_the_same_support_and_factor_as_its_log(mode):
    rng = np.random.default_rng(0)
    centers = np.linalg.cholesky(random_correlations(rng, 4, (600,), np.geomspace(2, 1e8, 600)))
    steps = rng.normal(size=(600, 6)) * rng.uniform(1, 8, (600, 1))
    x = pt.tensor("x", shape=steps.shape)
    outputs = [
        geometry.NormalPoint.batched(centers, x, np.zeros(4), wanted)[:3:2]
        for wanted in (JACOBIAN, JACOBIAN_SIGN, NO_JACOBIAN)
    ]
    function = pytensor.function([x], [y for pair in outputs for y in pair], mode=mode)
    factors, logs, same_factors, signs, _, in_range = map(np.asarray, function(steps))
    assert 10 < (np.isfinite(in_range) & np.isinf(logs)).sum() < 300  # Past a conjugate point.
    assert_allclose(signs, np.where(np.isfinite(logs), 0, -np.inf))
    assert_allclose(same_factors, factors, atol=1e-9)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_centers_gradient_is_skipped_only_where_it_is_unused(batch):
    center, x = pt.matrix("center", shape=(4, 4)), pt.tensor("x", shape=(*batch, 6))
    gradients = pt.grad(
        geometry.NormalPoint.batched(center, x, np.ones(4), 1)[2].sum(), [x, center]
    )
    arguments, found = (np.linalg.cholesky(GENERIC), np.full((*batch, 6), 0.2)), []
    for count in (1, 2):
        with pytensor.config.change_flags(cxx=""):
            mode = pytensor.compile.Mode("py", "fast_run")
            function = pytensor.function([center, x], gradients[:count], mode=mode)
        [flag] = [
            node.inputs[-1].data.item()
            for node in function.maker.fgraph.apply_nodes
            if isinstance(core_op(node.outputs[0]), Pullback)
        ]
        assert flag == count - 1
        found.append(function(*arguments)[0])
    assert_allclose(*found)


@pytest.mark.slow_on_both
def test_a_fresh_process_loads_models_and_functions_and_imports_jax_only_then(tmp_path):
    with pm.Model() as model:
        qa.QACorrGaussian("corr", pm.Data("center", banded(3)), 0.3, parametrization="noncentered")
    x = pt.vector("x", shape=(3,))
    entry = qa.NormalizedCholeskyTransform().backward(x)[1, 0]
    (tmp_path / "model").write_bytes(cloudpickle.dumps(model))
    for mode in ("NUMBA", "JAX"):
        (tmp_path / mode).write_bytes(cloudpickle.dumps(pytensor.function([x], entry, mode=mode)))
    point = {"corr_noncentered__": [0.1, 0.2, 0.3]}
    script = f"""
import pickle, sys
load = lambda name: pickle.load(open({str(tmp_path)!r} + "/" + name, "rb"))
print(load("model").compile_logp(mode="FAST_COMPILE")({point}), load("NUMBA")([1.0, 0, 0]))
assert "jax" not in sys.modules
print(load("JAX")([1.0, 0, 0]))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    expected = [model.compile_logp(mode="FAST_COMPILE")(point), 0.5**0.5, 0.5**0.5]
    assert_allclose(np.array(printed.split(), float), expected)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "Fortran": np.asfortranarray,
    "transposed": lambda x: np.ascontiguousarray(x.swapaxes(-1, -2)).swapaxes(-1, -2),
    "strided": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "reversed": lambda x: x[::-1].copy()[::-1],
    "read-only": read_only,
}


def every_op(matrices, factors, x):
    """Each Op and its gradient, straight on arrays whose layout the caller chooses."""
    values = [
        geometry.ChartFactor.batched(x, np.arange(4.0))[1],
        geometry.Correlation.batched(factors),
        geometry.CorrelationFactor.batched(matrices),
        geometry.LogVolume.batched(factors, np.arange(4.0))[0],
        geometry.squared_distance(factors, np.eye(4)),
        geometry.NormalPoint.batched(factors, x, np.ones(4), 1)[2],
        geometry.Logarithm.batched(factors, np.eye(4), np.ones(4))[0],
        geometry.Entries.batched(factors, x),
        geometry.Coordinates.batched(factors, matrices),
        normalizer.LogSphereMean.batched(factors, DIRECTIONS, 0.3, 0.0)[0],
    ]
    total = sum((value**3).sum() for value in values)
    gradients = pt.grad(total, [matrices, factors, x])
    return [
        *values,
        *gradients,
    ]


@pytest.mark.parametrize("mode", MODES)
def test_the_layout_of_an_array_changes_nothing(mode):
    stack = np.array([GENERIC, OTHER, banded(4)])
    arrays = [stack, np.linalg.cholesky(stack), qa.to_chart(stack)]
    inputs = [pt.tensor(shape=array.shape) for array in arrays]
    function = pytensor.function(inputs, every_op(*inputs), mode=mode)
    same_kernels = pytensor.function(inputs, every_op(*inputs), mode="FAST_COMPILE")
    expected = [np.array(x) for x in same_kernels(*arrays)]
    # Each layout costs numba a compilation, so the three inputs take different ones.
    layouts = list(LAYOUTS.values())
    choices = [layouts[:3], layouts[-3:], layouts[::-2]]
    for chosen in choices[: 1 if mode == "NUMBA" else 3]:
        found = function(*(layout(x) for layout, x in zip(chosen, arrays, strict=True)))
        for one, other in zip(found, expected, strict=True):
            assert_allclose(one, other, rtol=1e-12, atol=1e-12)
    factor_of = pytensor.function(
        inputs[:1], geometry.CorrelationFactor.batched(inputs[0]), mode=mode
    )
    for layout in layouts:
        assert_allclose(factor_of(layout(stack)), arrays[1], rtol=1e-12)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_fortran_ordered_data_gives_the_right_density_and_draws(mode):
    stack = np.asfortranarray([GENERIC, OTHER])
    with pm.Model() as model:
        seen = qa.QACorrGaussian(
            "x", pm.Data("center", stack), 0.01, observed=pm.Data("seen", stack)
        )
    assert_allclose(model.compile_logp(mode=mode)({}), qa.logpdf(stack, stack, 0.01).sum())
    assert_allclose(pm.draw(seen, random_seed=0, mode=mode), stack, atol=0.05)
