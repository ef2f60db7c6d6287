"""Our own products and decompositions against LAPACK's."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_qacorr.compiled import Matrix, Vector, kernel
from pymc_qacorr.linalg.eigen import Eigen, eigen
from pymc_qacorr.linalg.products import FULL, LOWER, UPPER, product, shaped_product
from pymc_qacorr.linalg.triangular import cholesky, invert_lower


@kernel("(p,p)->(p),(p,p)")
def decomposition(matrix: Matrix) -> Eigen:
    return eigen(matrix)


@kernel("(k,n),(k,m)->(n,m)")
def transposed_product(a: Matrix, b: Matrix) -> Matrix:
    return product(a.T, b)


@kernel("(p,p),(p,p),(k)->(p,p)")
def product_in_forms(a: Matrix, b: Matrix, forms: Vector) -> Matrix:
    return shaped_product(a, int(forms[0]), b, int(forms[1]), int(forms[2]))


@kernel("(p,p)->(p,p)")
def inverse_factor(matrix: Matrix) -> Matrix:
    return invert_lower(cholesky(matrix))


@pytest.mark.parametrize("p", [2, 3, 7, 8, 9, 16, 33, 128, 129])
def test_the_eigensolver_agrees_with_lapack_on_awkward_matrices(p):
    noise = np.random.default_rng(p).normal(size=(p, p))
    noise, grades, chain = noise + noise.T, np.logspace(0, -40, p), np.eye(p, k=1) + np.eye(p, k=-1)
    wilkinson = chain + np.diag(np.abs(np.arange(p) - p // 2))
    graded = noise * np.outer(grades, grades)
    special = [0 * noise, np.eye(p), np.ones((p, p)), chain, wilkinson, graded, graded[::-1, ::-1]]
    scaled = [noise, 1e-120 * noise, 1e90 * noise, np.eye(p) + 1e-150 * noise]
    for matrix in special + scaled:
        (values, rows), allowed = decomposition(matrix), 1e-13 * np.linalg.norm(matrix)
        assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), rtol=0, atol=allowed)
        assert_allclose(rows.T * values @ rows, matrix, rtol=0, atol=allowed)
        assert_allclose(rows @ rows.T, np.eye(p), atol=1e-13)
    assert np.isnan(decomposition([np.nan * noise, np.inf * noise]).values[:, 0]).all()


def test_products_and_factors_at_every_edge_of_a_tile():
    rng = np.random.default_rng(0)
    for n in range(1, 20):
        for m in range(1, 35):
            a, b = rng.normal(size=(3, n)), rng.normal(size=(3, m))
            assert_allclose(transposed_product(a, b), a.T @ b, atol=1e-14)
        matrix = a.T @ a + np.eye(n)
        expected = np.linalg.inv(np.linalg.cholesky(matrix))
        assert_allclose(inverse_factor(matrix), expected, atol=1e-13)


def test_products_skip_only_the_zeros_of_triangles():
    rng, part = np.random.default_rng(0), {FULL: np.array, LOWER: np.tril, UPPER: np.triu}
    for p, forms in itertools.product(range(1, 60), itertools.product(part, repeat=3)):
        a, b = (part[form](rng.normal(size=(p, p))) for form in forms[:2])
        wanted = part[forms[2]]
        assert_allclose(wanted(product_in_forms(a, b, forms)), wanted(a @ b), atol=1e-13)
