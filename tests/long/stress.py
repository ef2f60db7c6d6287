"""Extreme inputs on every back end, and the distance against a long search: ``make stress``."""

import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
from joblib import Parallel, delayed
from scipy.special import softmax

import pymc_qacorr as qa
from pymc_qacorr.geometry.chart import chart_factor, correlation
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.laws.normalizer.rays import log_theta_along
from pymc_qacorr.laws.normalizer.spherical import matched_width
from pymc_qacorr.ops import geometry
from tests.helpers import banded, equal, random_correlations

# Fewer where each costs more: 100,000 in all.
COUNTS = {30: 150, 20: 350, 10: 1500, 7: 3000, 5: 10_000, 4: 20_000, 3: 40_000, 2: 25_000}
#: Past the cut locus. More would show beside the normalizer's own error.
MOST_MASS = 1e-4


def cases(p, count):
    """Centers, and chart points: half those of random matrices, half with entries up to ±1e6.

    In a tenth of the cases both matrices may be badly conditioned, which costs up to 200 restarts.
    In the rest one of the two is mild.
    """
    rng, d, index = np.random.default_rng(p), p * (p - 1) // 2, np.arange(count)
    digits, is_wild = rng.uniform(0, 12, (2, count)), index < count // 2
    mild_side = np.where(is_wild, 0, index % 2)
    digits[mild_side, index] /= np.where(rng.uniform(size=count) < 0.1, 1, 12)
    centers, others = random_correlations(rng, p, (2, count), 10**digits)
    magnitudes = rng.uniform(-2, 6, (count, 1)) * rng.uniform(size=(count, d)) ** 0.3
    wild = rng.uniform(-1, 1, (count, d)) * 10**magnitudes
    wild[:2] = [[1e6], [-1e6]]
    return np.where(is_wild[:, None], wild, qa.to_chart(others)), np.linalg.cholesky(centers)


def evaluated(p, mode, points, centers):
    x, center = pt.vector("x", shape=points.shape[1:]), pt.matrix("center", shape=(p, p))
    factor = geometry.ChartFactor.batched(x, np.zeros(p))[0]
    squares, volume = (
        geometry.squared_distance(factor, center),
        geometry.LogVolume.batched(factor, np.zeros(p))[0],
    )
    end, _, jacobian, *_ = geometry.NormalPoint.batched(center, x, np.zeros(p), 1)
    log_theta = jacobian + geometry.LogVolume.batched(end, np.zeros(p))[0]
    chart, normal = (
        pt.grad(volume - squares, [x, center]),
        pt.grad(log_theta + end.sum(), [x, center]),
    )
    sizes = [pt.sqrt(pt.square(gradient).sum()) for gradient in chart + normal]
    function = pytensor.function(
        [x, center], pt.stack([pt.sqrt(squares), volume, log_theta, *sizes]), mode=mode
    )
    return np.array([function(*case) for case in zip(points, centers, strict=True)])


def faults(p, count):
    """How many cases break each rule; empty if none does."""
    points, centers = cases(p, count)
    results = {
        mode: evaluated(p, mode, points, centers) for mode in ("FAST_COMPILE", "NUMBA", "JAX")
    }
    python, found = results["FAST_COMPILE"], {}
    with np.errstate(all="ignore"):
        condition = (
            np.maximum(
                np.linalg.cond(chart_factor(points, np.zeros(p))[0]), np.linalg.cond(centers)
            )
            ** 2
        )
        allowed = 1e-6 + 1e-14 * condition
        for mode, result in results.items():
            found[mode, "NaN"] = np.isnan(result).any(axis=1)
            found[mode, "infinite density"] = (result[:, 1:3] == np.inf).any(axis=1)
            found[mode, "no value"] = (condition < 1e13) & ~np.isfinite(result[:, :2]).all(axis=1)
            gaps = np.abs(result - python)
            found[mode, "other distance"] = (condition < 1e13) & (gaps[:, 0] > allowed)
            found[mode, "other volume"] = (condition < 1e13) & (gaps[:, 1] > allowed)
            mild = (
                (condition < 1e8) & (np.linalg.norm(points, axis=1) < 5) & np.isfinite(python[:, 2])
            )
            found[mode, "other theta"] = mild & ~(gaps[:, 2] <= 100 * allowed)
            found[mode, "other gradient"] = mild & ~(gaps[:, 3:] <= 1e-3 * (1 + python[:, 3:])).all(
                axis=1
            )
    return {rule: int(broken.sum()) for rule, broken in found.items() if broken.any()}


def far_pairs(p, count):
    rng = np.random.default_rng([p, 1])
    a, b = random_correlations(rng, p, (2, 8 * count), 10 ** rng.uniform(6, 12, (2, 8 * count)))
    far = np.flatnonzero(qa.align(a, b, n_starts=1).distance > 10)[:count]
    return a[far], b[far]


def pairs_near_the_cut_locus(p, count):
    """The ends of geodesics of length 5 to 10, where a second minimum first appears."""
    rng = np.random.default_rng([p, 2])
    a = random_correlations(rng, p, (2 * count,), 10 ** rng.uniform(4, 12, 2 * count))
    v = rng.normal(size=(2 * count, p * (p - 1) // 2))
    v *= rng.uniform(5, 10, (2 * count, 1)) / np.linalg.norm(v, axis=1, keepdims=True)
    b = correlation(exponential(np.linalg.cholesky(a), v))
    usable = np.flatnonzero(np.linalg.cond(b) < 1e12)[:count]
    return a[usable], b[usable]


def wide_pairs(p, count):
    """Two draws around one center, with a spread near that at which restarts begin."""
    rng = np.random.default_rng([p, 3])
    centers = random_correlations(rng, p, (count,), 10 ** rng.uniform(0.5, 3, count))
    v = rng.normal(size=(2, count, p * (p - 1) // 2)) * rng.uniform(1.2, 2.4, (count, 1)) / p**0.5
    return correlation(exponential(np.linalg.cholesky(centers), v))


SEARCHED = {
    far_pairs: {3: 500, 4: 500, 5: 400, 6: 300, 8: 200, 10: 80, 20: 20},
    pairs_near_the_cut_locus: {3: 8000, 4: 6000, 5: 4000, 7: 2000},
    wide_pairs: {3: 4000, 5: 2000, 10: 400, 20: 100, 50: 15},
}


def misses(a, b):
    """Counts of pairs: all, with several minima, asymmetric, and beaten by a search."""
    allowed = 1e-6 + 1e-14 * np.maximum(np.linalg.cond(a), np.linalg.cond(b))
    ours = qa.align(a, b)
    # Relabelling the variables gives the search other starts than ours.
    searched = qa.align(b[:, ::-1, ::-1], a[:, ::-1, ::-1], n_starts=100).distance
    asymmetric = np.abs(ours.distance - qa.distance(b, a)) > allowed
    return (
        len(a),
        int((ours.gap > 0).sum()),
        int(asymmetric.sum()),
        int((ours.distance > searched + allowed).sum()),
    )


def cut_locus_mass(center, sigma, count=20_000):
    """The share of the normal-coordinate integral that lies on geodesics no longer shortest."""
    factor, d = np.linalg.cholesky(center), len(center) * (len(center) - 1) // 2
    width = matched_width(factor, sigma)
    v = np.random.default_rng(0).normal(0, width, (count, d))
    ends, log_theta = exponential(factor, v), log_theta_along(factor, v, [1.0])[:, 0]
    squares = np.sum(v**2, axis=1)
    weights = softmax(log_theta + squares / 2 * (width**-2 - sigma**-2))
    return weights[squared_distances(ends, factor) < 0.9999 * squares].sum()


def main():
    wrong = False
    print("p, sigma, largest mass past the cut locus over four centers")
    for p, sigma in [(3, 0.5), (3, 1.0), (3, 2.0), (5, 0.5), (5, 1.0), (5, 1.5)]:
        centers = [
            equal(p, 0.99),
            banded(p, 0.9),
            *random_correlations(np.random.default_rng(p), p, (2,), 1e4),
        ]
        mass = max(cut_locus_mass(center, sigma) for center in centers)
        wrong |= not mass < MOST_MASS
        print(p, sigma, f"{mass:.1g}", flush=True)
    for family, counts in SEARCHED.items():
        print(f"{family.__name__}: p, pairs, several minima, asymmetric, beaten by 100 starts")
        for p, count in counts.items():
            n_pairs, several, asymmetric, beaten = misses(*family(p, count))
            wrong |= asymmetric + beaten > 0
            print(p, n_pairs, several, asymmetric, beaten, flush=True)
    results = Parallel(-1)(delayed(faults)(*case) for case in COUNTS.items())
    for (p, count), found in zip(COUNTS.items(), results, strict=True):
        print(f"p={p}, {count} cases: {found or 'no fault'}")
    return int(wrong or any(results))


if __name__ == "__main__":
    sys.exit(main())
