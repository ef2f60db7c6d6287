"""The paper's definitions, written for clarity and sharing no code with the package."""

import numpy as np
from scipy.linalg import eigvalsh
from scipy.optimize import minimize


def chart_matrix(x):
    p = round((1 + np.sqrt(1 + 8 * len(x))) / 2)
    unit = np.eye(p, dtype=np.result_type(x, float))
    unit[np.tril_indices(p, -1)] = x
    product = unit @ unit.T
    scales = np.sqrt(np.diag(product))
    return product / np.outer(scales, scales)


def horizontal_lift(corr, tangent):
    inverse = np.linalg.inv(corr)
    a = np.diag(np.linalg.solve(np.eye(len(corr)) + inverse * corr, -np.diag(inverse @ tangent)))
    return tangent + a @ corr + corr @ a


def metric_tensor(x):
    corr = chart_matrix(x)
    # A complex step differentiates to rounding error.
    tangents = [chart_matrix(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))]
    lifts = [np.linalg.solve(corr, horizontal_lift(corr, tangent)) for tangent in tangents]
    return np.einsum("aij,bji->ab", lifts, lifts)


def log_volume_by_algorithm_2(x):
    return 0.5 * np.linalg.slogdet(metric_tensor(x))[1]


def affine_distance(a, b):
    return np.linalg.norm(np.log(eigvalsh(b, a)))


def distance_by_search(a, b, start=None, method="BFGS"):
    def objective(delta):
        return affine_distance(a, b * np.exp(delta[:, None] + delta)) ** 2

    start = np.zeros(len(a)) if start is None else start
    return np.sqrt(minimize(objective, start, method=method, tol=1e-12).fun)
