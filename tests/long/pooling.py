"""Pooling on simulated studies, like the model's and unlike them. Part of ``make calibrate``."""

import sys
import warnings
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from scipy.spatial.distance import squareform

import pymc_qacorr as qa
from tests.helpers import banded, equal, one_pair, reported_studies, rows_from, sampled_once

CENTER = banded(4, 0.4)
TRUTH = squareform(CENTER, checks=False)
#: The true center, the number of studies, sigma, strength_sd and nu.
LIKE_THE_MODEL = {
    "25 studies, p=4": (banded(4), 25, 0.15, 0.2),
    "12 heavy-tailed studies, p=5": (equal(5, 0.3), 12, 0.2, 0.1, 6),
}


def fitter(sizes, **options):
    """A function from studies and a seed to the default model's trace."""

    def fit(studies, seed):
        with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):
            return sampled_once(qa.pooling_model(studies, sizes, **options), seed, 500, 150)

    return fit


def covers(table, truth):
    return np.mean((table["lower"] < truth) & (truth < table["upper"]))


def coverage(name, n_replications=120):
    """How often the default pooling model's 90% intervals hold the center's correlations."""
    rng, truth = np.random.default_rng(0), LIKE_THE_MODEL[name]
    fit, hits = fitter(reported_studies(rng, *truth)[1]), []
    for seed in range(1, 1 + n_replications):
        table = qa.summary(fit(reported_studies(rng, *truth)[0], seed), "center", robust=False)
        hits.append(covers(table, squareform(truth[0], checks=False)))
    return np.mean(hits), stats.sem(hits)


def alarms(count, is_reversed, n_replications=50):
    """How often `check` fires on sound studies, or names a reversed one and its variable."""
    rng, hits = np.random.default_rng([count, is_reversed]), []
    truth = banded(4, 0.5), count, 0.15, 0.15, 15
    fit = fitter(reported_studies(rng, *truth)[1])
    for seed in range(1, 1 + n_replications):
        studies, k = reported_studies(rng, *truth)[0], rng.integers(count)
        variable = rng.choice(np.flatnonzero(np.isfinite(np.diagonal(studies[k]))))
        signs = np.where(np.arange(4) == variable, -1 if is_reversed else 1, 1)
        studies[k] *= np.outer(signs, signs)
        messages = [finding.message for finding in qa.check(fit(studies.round(2), seed))]
        wanted = f"[{k}] look reverse-scored in {variable}:" if is_reversed else ""
        hits.append(any(wanted in message for message in messages))
    return np.mean(hits)


def true_matrix(rng, spreads, loadings=0.0):
    """Normal on Fisher's z, with a spread for each pair and one factor. Redrawn if invalid."""
    while True:
        moves = spreads * rng.standard_normal(6) + loadings * rng.standard_normal()
        matrix = np.eye(4) + squareform(np.tanh(np.arctanh(TRUTH) + moves))
        if np.linalg.eigvalsh(matrix)[0] > 0:
            return matrix


def by_pair(rng, n, _count):
    truth = true_matrix(rng, np.array([0.05, 0.2, 0.08, 0.15, 0.12, 0.1]))
    return [np.corrcoef(rows_from(truth, n, rng).T)]


def one_factor(rng, n, _count):
    truth = true_matrix(rng, 0.03, np.array([0.05, 0.2, 0.15, 0.1, 0.15, -0.05]))
    return [np.corrcoef(rows_from(truth, n, rng).T)]


def paper(rng, n, count):
    """Its samples have one true matrix, and half their rows in common."""
    truth = true_matrix(rng, 0.1)
    common = rows_from(truth, n // 2, rng)
    return [np.corrcoef(np.r_[common, rows_from(truth, n - n // 2, rng)].T) for _ in range(count)]


def unlike_fits(process, count):
    """Traces for `count` independent papers with n from 40 to 600, and each matrix's paper."""
    rng = np.random.default_rng([count, len(process.__name__)])
    sizes = rng.permutation(np.geomspace(40, 600, count).astype(int))
    counts = 1 + np.arange(count) % 4 * (process is paper)

    def studies():
        return np.concatenate([process(rng, *x) for x in zip(sizes, counts, strict=True)])

    fit = fitter(np.repeat(sizes, counts))
    for seed in range(1, 101 if count < 100 else 51):
        yield fit(studies(), seed), np.repeat(np.arange(count), counts)


def robust_coverage(fits):
    """The share of the posterior's 90% intervals that cover; that of the robust, and its error."""
    hits = []
    for trace, papers in fits:
        with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):
            tables = [
                qa.summary(trace, "center", **x) for x in ({"robust": False}, {"clusters": papers})
            ]
        hits.append([covers(table, TRUTH) for table in tables])
    return *np.mean(hits, axis=0), stats.sem(hits)[1]


def moderated_coverage(count, n_replications=60):
    """As `robust_coverage`, at one sd above the mean of a moderator that moves every Fisher z."""
    rng, hits = np.random.default_rng(count), []
    sizes, x = (
        np.geomspace(40, 600, count).astype(int),
        rng.permutation(np.linspace(-1.7, 1.7, count)),
    )

    def studies():
        z = np.arctanh([squareform(by_pair(rng, n, 1)[0], checks=False) for n in sizes])
        return np.array([np.eye(4) + squareform(np.tanh(row)) for row in z + 0.05 * x[:, None]])

    fit = fitter(sizes, moderators={"x": x})
    for seed in range(1, 1 + n_replications):
        with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):
            trace = fit(studies(), seed)
            tables = [qa.summary(trace, "center", robust=x, at={"x": 1}) for x in (False, True)]
        hits.append([covers(table, np.tanh(np.arctanh(TRUTH) + 0.05)) for table in tables])
    return *np.mean(hits, axis=0), stats.sem(hits)[1]


def unequal_coverage(largest, n_replications=400):
    """Of one pair, with a paper of `largest` samples and 11 single ones.

    Half of a sample's variance on Fisher's z is shared with the others of its paper.
    """
    rng, papers, hits = np.random.default_rng(largest), np.r_[[0] * largest, 1:12], []

    def studies():
        shared, own = rng.normal(0, 0.1, 12)[papers], rng.normal(0, 0.1, len(papers))
        return one_pair(0.3 + shared + own)

    fit = fitter(200)
    for seed in range(1, 1 + n_replications):
        with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):
            table = qa.summary(fit(studies(), seed), "center", clusters=papers)
        hits.append(covers(table, np.tanh(0.3)))
    return np.mean(hits), stats.sem(hits)


def idle_moderators(process, count, n_replications=150):
    """For two that do nothing: how often each test rejects at 5%, and a robust contrast covers."""
    rng, found = np.random.default_rng(len(process.__name__)), []
    sizes = np.geomspace(40, 600, count).astype(int)
    moderators = {"x": rng.standard_normal(count), "site": list("aab") * (count // 3)}

    def studies():
        return np.concatenate([process(rng, n, 1) for n in sizes])

    fit = fitter(sizes, moderators=moderators)
    for seed in range(1, 1 + n_replications):
        trace = fit(studies(), seed)
        with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):
            tests = [qa.summary(trace, "slopes", test=True, robust=x)["p"] for x in (False, True)]
            table = qa.summary(trace, "center", contrast={"site": ("a", "b")}, robust=True)
        found.append([*(np.mean(p < 0.05) for p in tests), covers(table, 0)])
    return np.mean(found, axis=0)


def own_spreads(count, n_replications=60):
    """For three pairs with their own tau: its mean estimate, and how often a prediction covers."""
    rng, taus, z, found = np.random.default_rng(count), np.array([0.02, 0.07, 0.25]), 0.3, []

    def studies():
        truths = np.tanh(z + taus * rng.standard_normal((count, 3)))
        matrices = np.array([np.eye(3) + squareform(row) for row in truths])
        return np.array([np.corrcoef(rows.T) for rows in rows_from(matrices, 400, rng)])

    fit = fitter(400)
    for seed in range(1, 1 + n_replications):
        table = qa.heterogeneity(fit(studies(), seed))
        ends = stats.norm.cdf(np.arctanh(table[["lower", "upper"]].T), z, taus)
        found.append([table["tau"], ends[1] - ends[0]])
    return np.mean(found, axis=0)


def in_parallel(function, cases):
    results = Parallel(-1, return_as="generator")(delayed(function)(*case) for case in cases)
    return zip(cases, results, strict=True)


def most_coverage(plain):
    """A robust interval holds the posterior's, so it cannot cover less often than that one does.

    It may halve the misses: the 10% that are meant, or the posterior's own if those are fewer.
    """
    return 1 - min(0.1, 1 - plain) / 2


def like_the_model():
    for [name], (share, error) in in_parallel(coverage, [[name] for name in LIKE_THE_MODEL]):
        yield f"{name}: 90% intervals cover {share:.1%} ± {error:.1%}", 0.86 <= share <= 0.94


def findings():
    for (count, is_reversed), share in in_parallel(alarms, list(product((10, 20), (False, True)))):
        outcome = "names the reversed one in" if is_reversed else "raises a false alarm in"
        is_right = share >= 0.5 if is_reversed else share <= 0.1
        yield f"check on {count} studies {outcome} {share:.0%}", is_right


def judged(title, plain, robust, error):
    shares = f"the posterior covers {plain:.1%}, robust {robust:.1%} ± {error:.1%}"
    return f"{title}: {shares}", max(0.86, plain) <= robust <= most_coverage(plain)


def unlike_the_model():
    cases = list(product((by_pair, one_factor, paper), (6, 15, 30, 100)))
    found = in_parallel(lambda *case: robust_coverage(unlike_fits(*case)), cases)
    for (process, count), shares in found:
        text, is_right = judged(f"{count:>3} × {process.__name__}", *shares)
        yield text, is_right or count < 15


def unequal_papers():
    for [largest], (share, error) in in_parallel(unequal_coverage, [[1], [10], [30]]):
        yield f"a paper of {largest} and 11 single: robust {share:.1%} ± {error:.1%}", share >= 0.85


def moderators():
    yield judged(" 30 × by_pair, at a moderator's value", *moderated_coverage(30))
    cases = [[by_pair, 60], [one_factor, 60], [one_factor, 12]]
    for [process, count], (plain, robust, share) in in_parallel(idle_moderators, cases):
        rejections = f"the posterior's test rejects {plain:.1%}, the robust one {robust:.1%}"
        text = f"{count:>3} × {process.__name__}: {rejections}; contrasts cover {share:.1%}"
        yield text, robust <= 0.08 and share >= 0.86


def heterogeneity():
    for [count], (taus, shares) in in_parallel(own_spreads, [[15], [40]]):
        text = f"{count} studies: tau is {taus.round(3)}, and predictions cover {shares.round(3)}"
        yield text, shares[-1] >= 0.85


STUDIES = {
    study.__name__: study
    for study in (
        like_the_model,
        findings,
        unlike_the_model,
        unequal_papers,
        moderators,
        heterogeneity,
    )
}


def main(names):
    """All studies, or those that are named."""
    is_wrong = False
    for study in [STUDIES[name] for name in names or STUDIES]:
        for text, is_right in study():
            print(text if is_right else f"{text}, WHICH FAILS", flush=True)
            is_wrong |= not is_right
    return int(is_wrong)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
