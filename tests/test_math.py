"""The geometry on tensors, against the NumPy functions and finite differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from pymc_qacorr.ops.base import core_op
from tests.helpers import banded, below, central_differences, equal, frame, random_correlations

pytestmark = pytest.mark.usefixtures("python_backend")
RNG = np.random.default_rng(0)
A, B = random_correlations(RNG, 4, (2, 1)), random_correlations(RNG, 4, (3,))
WEIGHTS = RNG.normal(size=(3, 3))
MODES = ["FAST_COMPILE", "NUMBA", "JAX"]


@pytest.mark.parametrize("mode", MODES)
def test_values_equal_the_numpy_functions(mode):
    a, b, times = (
        pt.tensor("a", shape=A.shape),
        pt.tensor("b", shape=(None, 4, 4)),
        np.array([-0.2, 0.5, 1]),
    )

    def results(library, a, b):
        velocity = library.log_map(a, b)
        chart = library.to_chart(b)
        return [
            library.distance(a, b),
            velocity,
            library.exp_map(a, 0.7 * velocity),
            library.geodesic(a, b, times),
            chart,
            library.from_chart(2 * chart),
        ]

    found = pytensor.function([a, b], results(qa.math, a, b), mode=mode)(A, B)
    for ours, expected in zip(found, results(qa, A, B), strict=True):
        assert_allclose(ours, expected, rtol=0, atol=1e-10)


def quantities(x):
    a, b, z, t = qa.math.from_chart(x[:3]), qa.math.from_chart(x[3:6]), x[6:9], x[9]
    velocity = qa.math.tangent(b, z)
    matrices = [
        qa.math.log_map(a, b),
        velocity,
        qa.math.exp_map(a, velocity),
        qa.math.geodesic(a, b, t),
    ]
    return pt.stack(
        [
            qa.math.distance(a, b) ** 2,
            qa.math.to_chart(a) @ WEIGHTS[0],
            *((m * WEIGHTS).sum() for m in matrices),
        ]
    )


GENERIC = RNG.normal(0, 0.6, 10)
POINTS = {
    "generic": GENERIC,
    "equal matrices, zero tangent, t = 0": np.r_[GENERIC[:3], GENERIC[:3], np.zeros(4)],
    "identity, t = 1": np.r_[np.zeros(9), 1],
    "tied eigenvalues": np.r_[np.zeros(3), qa.to_chart(equal(3, 0.5)), 0.3, 0.3, 0.3, 1],
}


@pytest.mark.parametrize("mode", MODES)
def test_every_argument_has_an_exact_gradient(mode):
    x, bar = pt.vector("x", shape=(10,)), pt.vector("bar", shape=(6,))
    values = quantities(x)
    function = pytensor.function([x, bar], [values, pt.grad(values @ bar, x)], mode=mode)
    for name, point in POINTS.items():
        expected = central_differences(lambda x: function(x, np.ones(6))[0], point, 1e-5)
        assert_allclose(
            [function(point, row)[1] for row in np.eye(6)], expected, atol=1e-6, err_msg=name
        )


def test_second_derivatives_also_where_the_distance_is_zero():
    x, move = pt.vector("x", shape=(10,)), RNG.normal(size=10)
    gradient = pt.grad(quantities(x).sum(), x)
    function = pytensor.function([x], [gradient, pt.grad(gradient @ move, x)])
    for name, point in POINTS.items():
        expected = central_differences(lambda x: function(x)[0], point, 1e-4) @ move
        assert_allclose(function(point)[1], expected, atol=1e-5, err_msg=name)
    z = pt.vector("z", shape=(3,))
    distance = qa.math.distance(
        banded(3), qa.math.exp_map(banded(3), qa.math.tangent(banded(3), z))
    )
    assert_array_equal(pt.grad(distance, z).eval({z: np.zeros(3)}), 0)
    for square in (distance**2, distance * distance, pt.square(distance)):
        assert_allclose(
            pytensor.gradient.hessian(square, z).eval({z: np.zeros(3)}), 2 * np.eye(3), atol=1e-6
        )


def test_coordinates_are_orthonormal_and_belong_to_pairs():
    z = RNG.normal(0, 0.5, (3, 6))
    ends = qa.math.exp_map(A, qa.math.tangent(A, z)).eval()
    assert_allclose(qa.distance(A, ends), np.tile(np.linalg.norm(z, axis=1), (2, 1)))
    assert_allclose(below(qa.math.tangent(np.eye(4), z).eval()), z / np.sqrt(2))


def test_a_step_along_coordinates_never_forms_its_entries():
    base, z = pt.matrix("base", shape=(4, 4)), pt.matrix("z", shape=(None, 6))
    ends = qa.math.exp_map(base, qa.math.tangent(base, z))
    function = pytensor.function([base, z], ends, mode=pytensor.compile.Mode("py", "fast_run"))
    names = {type(core_op(node.outputs[0])).__name__ for node in function.maker.fgraph.apply_nodes}
    assert not names & {"Entries", "Coordinates"}
    assert_allclose(function(B[0], np.ones((2, 6))), ends.eval({base: B[0], z: np.ones((2, 6))}))


def test_what_is_no_correlation_matrix_gives_no_number():
    x = pt.matrix("x", shape=(3, 3))
    results = [
        qa.math.distance(x, np.eye(3)),
        qa.math.log_map(np.eye(3), x),
        qa.math.geodesic(x, np.eye(3), 0.5),
        qa.math.exp_map(np.eye(3), 1e3 * x),
    ]
    for result in pytensor.function([x], results)(equal(3, -0.7)):
        assert not np.isfinite(result).all()


def test_labels_follow_the_models_variable():
    with pm.Model(coords={"a": list("dcba"), "b": list("dcba")}):
        base = pm.Data("base", B[0][::-1, ::-1], dims=("a", "b"))
        middle = qa.math.geodesic(frame(B[1]), base, 0.5)
        assert_allclose(middle.eval(), qa.geodesic(B[1], B[0], 0.5)[::-1, ::-1])
        seen = qa.QACorrStudentT("seen", 4, middle, 0.2, observed=frame(B[2]))
        assert_allclose(pm.modelcontext(None).rvs_to_values[seen].eval(), B[2][::-1, ::-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qa.distance(pt.matrix(), np.eye(2)), r"a is a PyTensor variable.*qa\.math"),
        (lambda: qa.geodesic(np.eye(2), np.eye(2), pt.scalar()), r"t is a PyTensor.*qa\.math"),
        (lambda: qa.from_chart(pt.vector()), r"qa\.math"),
        (lambda: qa.exp_map(np.eye(2), [[0, pt.scalar()], [0, 0]]), r"qa\.math"),
        (lambda: qa.math.tangent(np.eye(4), np.ones(4)), "z must have .* 6 entries"),
        (lambda: qa.math.distance(np.eye(4), pt.matrix(shape=(3, 3))), "numbers of variables"),
        (lambda: qa.math.log_map(equal(3, -0.7), np.eye(3)), "base is not positive definite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
