"""The kernels that stand in for a normal likelihood's linear algebra."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.ops.base import core_op
from pymc_qacorr.ops.likelihood import CovarianceFactor, SquaredLengths
from tests.helpers import banded

RNG = np.random.default_rng(0)
UNITS = np.array([1e-7, 1.0, 1e5])
ROWS = RNG.normal(size=(6, 3))


def stand_ins(graph):
    ops = {type(core_op(variable)) for variable in ancestors([rewrite_pregrad(graph)])}
    return ops & {CovarianceFactor, SquaredLengths}


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_values_and_two_derivatives_are_pytensors_own_in_any_units(mode):
    matrix, rows = pt.matrix(shape=(3, 3)), pt.matrix(shape=(None, 3))
    lower, weights = pt.linalg.cholesky(matrix), np.arange(6.0)
    theirs = pt.square(pt.linalg.solve_triangular(lower, rows, lower=True, b_ndim=1)).sum(axis=1)
    ours = SquaredLengths()(CovarianceFactor()(matrix), rows)[0]

    def results(squares, mode):
        first = pt.grad(pt.log1p(squares) @ weights, [matrix, rows])
        along = (first[0] * np.outer(UNITS, UNITS)).sum() + (first[1] * UNITS).sum()
        outputs = [squares, *first, *pt.grad(along, [matrix, rows])]
        # Both read the lower triangle alone.
        point = np.tril(banded(3) * np.outer(UNITS, UNITS)) + 7 * np.tri(3, k=-1).T, ROWS * UNITS
        return pytensor.function([matrix, rows], outputs, mode=mode)(*point)

    for found, expected in zip(results(ours, mode), results(theirs, "FAST_COMPILE"), strict=True):
        assert_allclose(found, expected, rtol=1e-9)


def test_a_model_gets_them_and_scipys_density(python_backend):
    with pm.Model() as model:
        corr, shift = qa.QACorrGaussian("corr", banded(3), 0.3), pm.Flat("shift")
        matrix = (corr + shift * np.eye(3)) * np.outer(UNITS, UNITS)
        seen = pm.MvStudentT("y", nu=4, mu=shift * UNITS, scale=matrix, observed=ROWS * UNITS)
    logp = model.logp([seen])
    assert stand_ins(logp) == {CovarianceFactor, SquaredLengths}
    function, point = model.compile_fn(rewrite_pregrad(logp)), model.initial_point()
    law = stats.multivariate_t(np.full(3, 0.5), banded(3) + 0.5 * np.eye(3), df=4)
    expected = np.sum(law.logpdf(ROWS) - np.log(UNITS).sum())
    assert_allclose(function(point | {"shift": 0.5}), expected, rtol=1e-12)
    assert function(point | {"shift": -0.9}) == -np.inf  # No longer positive definite.


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        (lambda: {"cov": qa.QACorrGaussian("c", banded(3), 0.3)}, {SquaredLengths}),
        (lambda: {"chol": qa.QACorrCholesky("c", banded(3), 0.3)}, {SquaredLengths}),
        (lambda: {"cov": 2 * qa.QACorrGaussian("c", banded(3), 0.3, size=6)}, {CovarianceFactor}),
        (lambda: {"cov": pm.HalfNormal("c") + banded(3)}, set()),
    ],
    ids=["matrix", "factor", "one for each row", "not ours"],
)
def test_known_factors_and_other_models_are_left_alone(covariance, expected):
    with pm.Model() as model:
        seen = pm.MvNormal("y", 0, **covariance(), observed=ROWS)
    assert stand_ins(model.logp([seen])) == expected


def test_other_solves_are_left_alone():
    lower = qa.NormalizedCholeskyTransform(cholesky=True).backward(pt.vector(shape=(3,)))

    def lengths(power=2, axis=1, **options):
        solved = pt.linalg.solve_triangular(lower, ROWS, **{"lower": True, "b_ndim": 1} | options)
        return (solved**power).sum(axis=axis)

    assert stand_ins(lengths()) == {SquaredLengths}
    for change in ({"power": 3}, {"axis": 0}, {"lower": False}, {"unit_diagonal": True}):
        assert not stand_ins(lengths(**change))
    assert SquaredLengths.kernel(np.eye(3), ROWS[:0]).squares.shape == (0,)


@pytest.mark.parametrize("container", [np.asarray, lambda rows: pm.Data("rows", rows)])
def test_many_rows_and_the_switch_keep_pytensors_solves(container, monkeypatch):
    def found(count):
        with pm.Model() as model:
            corr = qa.QACorrGaussian("c", banded(50), 0.1)
            seen = pm.MvNormal("y", pm.Flat("mu"), corr, observed=container(np.zeros((count, 50))))
        return stand_ins(model.logp([seen]))

    assert found(1000) == {SquaredLengths}
    assert not found(20_000)
    monkeypatch.setenv("PYMC_QACORR_FAST_SOLVES", "0")
    assert not found(1000)
