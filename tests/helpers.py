"""Matrices, reference values and statistical comparisons that tests share."""

import ast
import json
import multiprocessing
import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_qacorr as qa

ROOT = Path(__file__).parents[1]
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="Windows cannot fork"
)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text("utf-8"))


def banded(p, r=0.6):
    return r ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def equal(p, r):
    return r + (1 - r) * np.eye(p)


def block(p, r):
    matrix = np.eye(p)
    matrix[0, 1] = matrix[1, 0] = r
    return matrix


def center_of(row):
    return {"ar": banded, "equi": equal, "block": block}[row["family"]](row["p"], row["r"])


#: Chart points of close, nearly singular pairs whose first local minimum is not the lowest.
HIDDEN_MINIMA = [
    ([1.72, 93.84, 49.4], [16.5, 551.06, 23.16]),
    ([18.58, 3.09, 2.31], [20.34, 166.95, 15.14]),
    ([-8.15, 12.05, 2.08], [-69.59, 14.57, 5.22]),
    ([6.27, 6.28, -1.12, -61.59, 0.96, -3.46], [11.17, 126.32, -3.18, -484.73, 2.49, -2.91]),
    ([0.2, -12.55, -16.74, 302.0, 91.82, -21.72], [0.39, -8.31, -5.02, 373.67, 41.25, -29.16]),
]


def law_id(row):
    return f"{row['family']}{row['r']}-p{row['p']}-sigma{row['sigma']}"


def random_correlations(rng, p, size=(), condition=30.0):
    """Random axes, with eigenvalues spread log-uniformly up to `condition`."""
    axes = np.linalg.qr(rng.standard_normal((*size, p, p)))[0]
    spectrum = np.asarray(condition)[..., None, None] ** rng.uniform(size=(*size, 1, p))
    rows = axes * np.sqrt(spectrum)
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows @ rows.swapaxes(-1, -2)


def frame(matrix, labels="abcd"):
    labels = list(labels)[: len(matrix)]
    return pd.DataFrame(matrix, labels, labels)


def below(matrices):
    return matrices[(..., *np.tril_indices(matrices.shape[-1], -1))]


def central_differences(function, x, step=1e-6):
    """The Jacobian, with the axes of `x` last."""
    x = np.asarray(x, dtype=float)
    columns = [
        (np.asarray(function(x + move)) - np.asarray(function(x - move))) / (2 * step)
        for move in step * np.eye(x.size).reshape(-1, *x.shape)
    ]
    return np.moveaxis(columns, 0, -1).reshape(np.shape(columns[0]) + x.shape)


def z_of_independent(draws, expected, expected_error=0.0):
    error = np.hypot(draws.std(axis=0) / np.sqrt(len(draws)), expected_error)
    return np.abs(draws.mean(axis=0) - expected) / error


def z_of_chains(chains, exact):
    """Largest gap between the means of (chain, draw, k) and of exact draws, in standard errors."""
    dataset = xr.Dataset({"x": (("chain", "draw", "k"), chains)})
    variance = chains.var(axis=(0, 1)) / az.ess(dataset, method="mean")["x"].values
    gap = chains.mean(axis=(0, 1)) - exact.mean(axis=0)
    return np.max(np.abs(gap) / np.sqrt(variance + exact.var(axis=0) / len(exact)))


def trace_of(dims=None, coords=None, diverging=None, **variables):
    """A trace of either ArviZ generation, from arrays that lead with (chain, draw)."""
    groups = {"posterior": variables}
    if diverging is not None:
        groups["sample_stats"] = {"diverging": diverging}
    if az.__version__.startswith("0."):
        return az.from_dict(**groups, dims=dims, coords=coords)
    return az.from_dict(groups, dims=dims, coords=coords)


def trace_with(model, **draws):
    """The model's own data and record, with a posterior that was worked out without a sampler."""
    made = pm.sample_prior_predictive(
        1, model=model, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    groups = {
        name: xr.Dataset(dict(made[name].data_vars)) for name in ("constant_data", "observed_data")
    }
    dims = {name: list(model.named_vars_to_dims.get(name, ())) for name in draws}
    coords = {dim: list(model.coords[dim]) for own in dims.values() for dim in own}
    groups["posterior"] = xr.Dataset(dict(trace_of(dims, coords, **draws).posterior.data_vars))
    return xr.DataTree.from_dict(groups)


def sampled_once(model, seed, draws=500, tune=400, chains=1):
    """The trace of one run, as `correlate` and `pool` make it."""
    from pymc_qacorr.one_call.runs import Settings, one_run  # Release 0.4.0 uses this file too.

    return one_run(model, Settings(draws, chains, tune, 0.8), seed).idata


def one_pair(z):
    """The 2×2 matrices with these Fisher z."""
    return np.where(np.eye(2), 1.0, np.tanh(z)[..., None, None])


def normal_scores(rng, count, width=1):
    """(2, count / 2, width), with exactly the mean and covariance of standard normals."""
    half = rng.standard_normal((count // 2, width))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return rng.permutation(np.r_[half, -half]).reshape(2, -1, width)


def olkin_siotani(c):
    """n/2 times the covariance of sample correlations, by the delta method on the Wishart's."""
    p = len(c)

    def entries(flat):
        s = flat.reshape(p, p)
        return below(s / np.sqrt(np.outer(np.diag(s), np.diag(s))))

    slopes = central_differences(entries, c.ravel())
    wishart = np.einsum("ik,jl->ijkl", c, c) + np.einsum("il,jk->ijkl", c, c)
    return slopes @ wishart.reshape(p * p, p * p) @ slopes.T / 2


def with_gaps(matrix, variables=(), pairs=()):
    matrix = matrix.copy()
    matrix[list(variables)] = matrix[:, list(variables)] = np.nan
    for i, j in pairs:
        matrix[i, j] = matrix[j, i] = np.nan
    return matrix


def reported_studies(rng, center, count, sigma, strength_sd=0.0, nu=np.inf):
    """Gaussian rows from each study's own true matrix, with variables and pairs deleted."""
    p, sizes, studies = len(center), np.geomspace(20, 500, count).astype(int), []
    truths = qa.rvs(center, sigma, count, rng, nu=nu, strength_sd=strength_sd)
    for truth, n in zip(truths, sizes, strict=True):
        order, kind = rng.permutation(p), int(rng.integers(4))
        sample = np.corrcoef(rng.multivariate_normal(np.zeros(p), truth, n).T)
        studies.append(with_gaps(sample, order[:1] if kind % 2 else [], [order[1:3]] * (kind > 1)))
    return np.array(studies), sizes


def gradient_nodes(model):
    """The nodes of the graph that NUTS evaluates."""
    with pytensor.config.change_flags(cxx=""):
        mode = pytensor.compile.Mode("py", "fast_run")
        function = model.logp_dlogp_function(ravel_inputs=True, mode=mode)
    return function._pytensor_function.maker.fgraph.apply_nodes


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def rows_from(corr, count, rng=0):
    """So many Gaussian rows from a matrix, or from each one of a stack."""
    noise = np.random.default_rng(rng).standard_normal((*corr.shape[:-2], count, corr.shape[-1]))
    return noise @ np.linalg.cholesky(corr).mT


def recipe(page, function):
    """A function of the manual, without running the rest of its code block."""
    [code] = [x for x in blocks(ROOT / "docs" / page) if f"def {function}(" in x]
    kinds = ast.Import | ast.ImportFrom | ast.FunctionDef
    definitions = [ast.unparse(x) for x in ast.parse(code).body if isinstance(x, kinds)]
    exec("\n".join(definitions), names := {"np": np, "pd": pd, "pm": pm, "qa": qa})
    return names[function]
