"""What a center buys: held-out log scores under four priors, on real data. Needs PyMC 6.

Each split has a center from earlier or other rows, 20 rows to fit and rows to score. A prior has
four spreads, and each split takes the one that did best on the other splits.
"""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from joblib import Parallel, delayed
from pytensor.graph.traversal import ancestors
from scipy.linalg import logm

import pymc_qacorr as qa
from examples.data import personality, standardized, stock_shocks, yield_changes
from examples.scores import log_score

P, N_ROWS, N_SPLITS = 6, 20, 10
#: How many rows the center is worth.
WORTHS = (8.0, 25.0, 80.0, 250.0)


def lkj(_center, worth):
    return qa.LKJCorrMatrix("corr", P, worth / 16)


def quotient_affine(center, worth):
    return qa.QACorrGaussian("corr", center, pt.sqrt(2 / worth), parametrization="noncentered")


def log_normal(_center, worth):
    """Normal entries of the matrix logarithm (Archakov and Hansen): our chart with no bounds."""
    chart = pm.Model(model=None)
    with chart:
        transform = chart.rvs_to_transforms[qa.ConstrainedCorr("x", qa.LKJCorrMatrix.dist(P, 1))]
    at = pm.Data("logarithm", np.zeros(P * (P - 1) // 2))
    entries = at + pm.Normal("z", shape=P * (P - 1) // 2) / pt.sqrt(worth)
    return pm.Deterministic("corr", transform.backward(entries))


def inverse_wishart(_center, worth):
    """The correlations of an inverse Wishart matrix, by Bartlett's decomposition."""
    diagonal = pt.sqrt(pm.ChiSquared("squares", worth + P + 1 - np.arange(P)))
    bartlett = pt.diag(diagonal)[np.tril_indices(P, -1)].set(pm.Normal("z", shape=P * (P - 1) // 2))
    root = pt.linalg.solve_triangular(bartlett, pm.Data("root", np.eye(P)), lower=True)
    root /= pt.sqrt(pt.square(root).sum(axis=0))
    return pm.Deterministic("corr", root.T @ root)


def through_time(frame, n_earlier, n_later):
    for start in np.linspace(n_earlier, len(frame) - N_ROWS - n_later, N_SPLITS).astype(int):
        later = standardized(frame[start : start + N_ROWS + n_later]).to_numpy()
        yield frame[start - n_earlier : start].corr().to_numpy(), later[:N_ROWS], later[N_ROWS:]


def across_ages():
    people, items = personality(), ["A2", "C1", "E4", "N1", "N4", "O1"]
    young, old = (people.query(ages)[items] for ages in ("age < 25", "age >= 35"))
    for split in range(N_SPLITS):
        center = young.sample(100, random_state=split).corr().to_numpy()
        rows = standardized(old).sample(frac=1, random_state=split).to_numpy()
        yield center, rows[:N_ROWS], rows[N_ROWS:]


def scores_of(prior, problems):
    with pm.Model() as model:
        center = pt.specify_shape(pm.Data("center", np.eye(P)), (P, P))
        corr = prior(center, pm.Data("worth", WORTHS[0]))
        pm.MvNormal("y", 0, cov=corr, observed=pm.Data("rows", np.zeros((N_ROWS, P))))
    compiled, found = nutpie.compile_pymc_model(model), {}

    used = {x.name for x in ancestors(model.basic_RVs)}

    def score(center, rows, held_out, worth):
        data = {
            "center": center,
            "rows": rows,
            "worth": worth,
            "root": np.linalg.cholesky(center).T,
        }
        data["logarithm"] = logm(center)[np.tril_indices(P, -1)]
        data = {name: np.array(x, order="C") for name, x in data.items() if name in used}
        options = {"tune": 200, "draws": 400, "chains": 1, "seed": 1, "progress_bar": False}
        return log_score(nutpie.sample(compiled.with_data(**data), **options), held_out)

    for name, splits in problems.items():
        table = np.array([[score(*split, worth) for worth in WORTHS] for split in splits])
        best = np.argmax(table.sum(axis=0) - table, axis=1)
        found[name] = table[np.arange(len(table)), best]
    return pd.DataFrame(found)


if __name__ == "__main__":
    rates = yield_changes()[["r1", "r3", "r6", "r12", "r60", "r120"]]
    problems = {
        "interest rates": list(through_time(rates, 60, 24)),
        "stocks": list(through_time(stock_shocks().iloc[:, :P], 250, 120)),
        "personality": list(across_ages()),
    }
    priors = quotient_affine, lkj, log_normal, inverse_wishart
    ours, *peers = Parallel(-1)(delayed(scores_of)(prior, problems) for prior in priors)
    for prior, peer in zip(priors[1:], peers, strict=True):
        print(f"Our gain per held-out row over {prior.__name__}")
        print((ours - peer).agg(["mean", "sem"]).round(3))
