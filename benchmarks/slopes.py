"""Divergences and ESS of `AdaptiveCholeskyCov` and LKJ in varying-slopes models, under nutpie.

Each data set has its own true correlations, from LKJ(1), and 10 rows a group.
"""

import numpy as np
import nutpie
import pymc as pm
from joblib import Parallel, delayed

import pymc_qacorr as qa
from benchmarks.timing import report

#: The numbers of effects and of groups.
DESIGNS = [(2, 8), (2, 50), (3, 20), (4, 8), (6, 8), (6, 50)]
N_ROWS, N_DATA_SETS = 10, 6
PRIORS = {
    "adaptive": qa.AdaptiveCholeskyCov,
    "LKJ": lambda name, n, sd_dist: pm.LKJCholeskyCov(name, n=n, eta=2, sd_dist=sd_dist),
}


def predictors_of(n_effects, n_groups):
    predictors = np.random.default_rng(0).standard_normal((n_groups, N_ROWS, n_effects))
    predictors[..., 0] = 1
    return predictors


def simulated(predictors, seed):
    rng, (n_groups, _, n_effects) = np.random.default_rng(seed), predictors.shape
    corr = pm.draw(qa.LKJCorrMatrix.dist(n_effects, 1), random_seed=rng, mode="FAST_COMPILE")
    effects = rng.multivariate_normal(np.zeros(n_effects), corr, n_groups)
    effects *= rng.uniform(0.2, 1, n_effects)
    return rng.normal((predictors * effects[:, None]).sum(axis=-1))


def model_of(prior, predictors):
    n_groups, _, n_effects = predictors.shape
    with pm.Model() as model:
        chol, *_ = PRIORS[prior]("cov", n_effects, pm.Exponential.dist(1.0))
        offsets = pm.Normal("offsets", shape=(n_groups, n_effects))
        effects = pm.Normal("average", 0, 2, shape=n_effects) + offsets @ chol.T
        expected = (predictors * effects[:, None]).sum(axis=-1)
        data = pm.Data("data", np.zeros((n_groups, N_ROWS)))
        pm.Normal("y", expected, pm.Exponential("noise", 1.0), observed=data)
    return model


def fits(prior, design):
    """The divergences in 1,000 draws, and each data set's least ESS of a correlation in 4,000."""
    predictors, shares, sizes = predictors_of(*design), [], []
    compiled = nutpie.compile_pymc_model(model_of(prior, predictors))
    for seed in range(1, 1 + N_DATA_SETS):
        refit = compiled.with_data(data=simulated(predictors, seed))
        trace = nutpie.sample(refit, chains=4, cores=1, seed=seed, progress_bar=False)
        shares.append(float(trace["sample_stats"]["diverging"].mean()))
        sizes.append(qa.summary(trace, "cov_corr")[["ess_bulk", "ess_tail"]].min(axis=None))
    return 1000 * np.mean(shares), np.array(sizes)


if __name__ == "__main__":
    for design in DESIGNS:
        ours, peer = Parallel(-1)(delayed(fits)(x, design) for x in PRIORS)
        title = "{} effects and {} groups".format(*design)
        report(f"divergences per 1,000, {title}", ours[0], peer[0], "", ours[0], at_most=1)
        for name, statistic in {"median": np.median, "least": np.min}.items():
            size = statistic(ours[1])
            report(f"{name} ESS, {title}", size, statistic(peer[1]), "", size, at_least=400)
