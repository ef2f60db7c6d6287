"""Extreme inputs for the laws, `qa.math`, reports and the reader; and memory: ``make stress``."""

import io
import sys
import time
import warnings
from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from joblib import Parallel, delayed

import pymc_qacorr as qa
from pymc_qacorr.laws.rows.sweep import Swept
from tests.helpers import (
    ROOT,
    banded,
    random_correlations,
    reported_studies,
    rows_from,
    trace_of,
    with_gaps,
)
from tests.tables import damage

STRUCTURES = ("exchangeable", "autoregressive", "factors")
#: The neighbors' correlation, and the groups' sizes. Each gets its own kind of coordinates.
FRAMES = {
    "rows": (0.5, [1, 12, 300]),
    "nearly singular rows": (0.999, [1, 12, 300]),
    "rows that lack a variable": (0.5, [20, 3000]),
}


def frame_of(kind, p):
    (r, sizes), rng = FRAMES[kind], np.random.default_rng(p)
    rows = rows_from(banded(p, r), sum(sizes), rng) * 10.0 ** np.linspace(-6, 6, p)
    rows[2::7, 0] = np.nan
    if "lack" in kind:
        rows[sizes[0] :, 1] = np.nan
    site = np.repeat(range(len(sizes)), sizes)
    return pd.DataFrame(rows).assign(site=site, age=rng.uniform(20, 80, len(rows)))


def declare(kind, p):
    """With every parameter learned."""
    if kind == "constrained":
        dist = qa.QACorrGaussian.dist(banded(p), 0.3)
        return qa.ConstrainedCorr("x", dist, lower=0, upper={(1, 2): 0.5}, fixed={(0, 1): 0.3})
    if kind in FRAMES:
        return qa.correlation_model(frame_of(kind, p), groups="site", covariates="age")
    if kind in STRUCTURES:
        return qa.AdaptiveCorr("x", p, kind)
    if kind == "adaptive groups":
        return qa.AdaptiveCholeskyCov("x", p, pm.LogNormal.dist(), size=2)
    if kind == "moderators":
        studies, sizes = reported_studies(np.random.default_rng(p), banded(p), 8, 0.2)
        moderators = pd.DataFrame({"year": range(8), "site": list("ab") * 4})
        return qa.pooling_model(studies, sizes, moderators=moderators, pair_scales="learn")
    center = qa.LKJCorrMatrix("center", p, 1)
    law = {name: pm.LogNormal(name) for name in ("sigma", "strength_sd", "nu")}
    if kind == "studies":
        studies, sizes = reported_studies(np.random.default_rng(p), banded(p), 4, 0.2)
        return qa.SampleCorrelations("x", center, sizes, **law, observed=studies)
    return qa.QACorrStudentT("x", center=center, **law, parametrization=kind)


def gradient_of(model):
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    return function._pytensor_function, sum(x.size for x in model.initial_point().values())


def law_faults(kind, p, count):
    """Among points with entries up to ±1000: NaN or +inf, or no gradient at a finite density."""
    with pm.Model() as model:
        declared = declare(kind, p)
    model = declared if isinstance(declared, pm.Model) else model
    (function, size), rng, faults, finite = gradient_of(model), np.random.default_rng(p), 0, 0
    is_number = np.concatenate(
        [
            np.full(x.size, x.ndim == 0 or "sd_guided" in name)
            for name, x in model.initial_point().items()
        ]
    )
    for reach in 10 ** rng.uniform(-3, 3, count):
        # The parameters and the rows' sds stay within a factor of e¹² of their usual size.
        x = rng.uniform(-1, 1, size) * np.where(is_number, min(reach, 12), reach)
        value, gradient = function(x * (rng.uniform(size=size) < rng.uniform(0, 2)))
        finite += np.isfinite(value)
        faults += not (value == -np.inf or np.isfinite([value, *gradient]).all())
    return f"{kind}, p={p}, {count} points, {finite} with a density", faults


def sweep_faults(p, count):
    """Ordinal answers with rare and empty levels, swept under matrices and means far from them."""
    rng = np.random.default_rng(p)
    codes = np.digitize(rows_from(banded(p), 60, rng), [-2, 0, 0.001, 1])
    table = pd.DataFrame(codes).apply(pd.Categorical, categories=range(5), ordered=True)
    model = qa.correlation_model(table.mask(rng.uniform(size=codes.shape) < 0.1))
    answers, faults = model["cuts"].owner.op.sums.answers, 0
    state = Swept(answers.rows.values, answers.first_cuts)
    matrices = random_correlations(rng, p, (count, 1), 10 ** rng.uniform(0, 10, (count, 1)))
    for seed, corr in enumerate(matrices):
        means = rng.normal(0, 10 ** rng.uniform(-2, 2), (1, p))
        state = answers.swept(state, means, np.zeros((0, p)), corr, seed)
        faults += not all(np.isfinite(part).all() for part in state)
    return f"ordinal sweeps, p={p}, {count} times", faults


def math_faults(p, count):
    """Pairs with condition numbers up to 1e8, at distances from zero up."""
    a, b, t = pt.tensor(shape=(None, p, p)), pt.tensor(shape=(None, p, p)), pt.vector()
    end = qa.math.exp_map(a, t[:, None, None] * qa.math.log_map(a, b))
    values = [qa.math.distance(a, b), qa.math.distance(a, end), qa.math.geodesic(a, b, t), end]
    gradients = pt.grad(sum(x.sum() for x in values), [a, b, t])
    function, rng = (
        pytensor.function([a, b, t], values + gradients, mode="NUMBA"),
        np.random.default_rng(p),
    )
    first, other = random_correlations(
        rng, p, (2, count), 10 ** rng.uniform(0, [[8], [2]], (2, count))
    )
    share, times = (
        rng.choice([0, 1e-12, 1e-6, 0.1, 1], (count, 1, 1)),
        rng.choice([0, 0.3, 1], count),
    )
    whole, part, between, ends, *slopes = function(first, first + share * (other - first), times)
    is_right = (np.abs(part - times * whole) < 1e-4) & (
        np.abs(between - ends).max(axis=(1, 2)) < 1e-6
    )
    is_finite = np.isfinite(np.column_stack([x.reshape(count, -1) for x in slopes])).all(axis=1)
    return f"qa.math, p={p}, {count} pairs", int(np.sum(~(is_right & is_finite)))


def structure_faults(p, count):
    """Parameters far out and at the edge of their range: valid ones alone have a density."""
    rng, faults = np.random.default_rng(p), 0
    x, edges = pt.tensor(shape=(p,)), np.array([-1, -1 / (p - 1), 0, 1])
    lags = np.abs(np.subtract.outer(range(p), range(p)))

    def least(matrix):
        return np.linalg.eigvalsh(np.where(lags, matrix, 1))[0]

    # Each with how far its parameters are inside their range.
    centers = [
        (qa.math.exchangeable(x[0], p), lambda x: least(x[0])),
        (qa.math.autoregressive(x[0], p), lambda x: least(x[0] ** lags)),
        (qa.math.factor(x), lambda x: min(least(np.outer(x, x)), 1 - max(x**2))),
    ]
    for center, margin_of in centers:
        logp = pm.logp(qa.QACorrStudentT.dist(4, center, 0.3), banded(p))
        function = pm.compile([x], [logp, pt.grad(logp, x)], mode="NUMBA")
        for reach in 10 ** rng.uniform(-14, 3, count):
            point = rng.choice(edges, p, p=[0.1, 0.3, 0.5, 0.1]) + reach * rng.uniform(-1, 1, p)
            (value, gradient), margin = function(point), margin_of(point)
            is_finite = np.isfinite([value, *gradient]).all()
            faults += not (is_finite or value == -np.inf)
            faults += bool(margin < -1e-6 if is_finite else margin > 1e-6)
    return f"structured centers, p={p}, {count} points each", faults


def report_faults(p, count):
    """Regressions and partial correlations of draws with condition numbers up to 1e10."""
    rng, names = np.random.default_rng(p), [f"v{i}" for i in range(p)]
    draws = random_correlations(rng, p, (2, count // 2), 10 ** rng.uniform(0, 10, (2, count // 2)))
    trace = trace_of({"c": ["row", "column"]}, {"row": names, "column": names}, c=draws)
    chain = "; ".join(f"{names[i]} ~ {' + '.join(names[:i])}" for i in range(1, p))
    effects = qa.path_draws(trace, "c", chain)
    partial = qa.pair_draws(trace, "c", partial=True)["c"]
    # The model is saturated, so it leaves no residual.
    is_right = [abs(effects["residual"]) < 1e-5, abs(effects["r2"] - 0.5) <= 0.5, abs(partial) <= 1]
    faults = sum(int((~x).sum()) for x in is_right)
    faults += int(qa.paths(trace, "c", chain)[["mean", "sd"]].isna().sum().sum())
    with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):
        posterior = xr.Dataset(dict(trace.posterior.data_vars))
        both = xr.DataTree.from_dict({"posterior": posterior, "prior": posterior})
        factors = qa.summary(both, "c", bayes_factor=True)["bf10"]
    faults += int(np.sum(~np.isclose(factors, 1)))  # The prior is the posterior.
    # Errors that all covary saturate a model too.
    links = [f"{a} ~~ {b}" for a, b in combinations(names[1:4], 2)]
    with warnings.catch_warnings(record=True, action="always") as unsettled:
        linked = qa.path_draws(trace, "c", "; ".join([f"v1 + v2 + v3 ~ {names[0]}", *links]))
    faults += int((~(linked["srmr"] < (np.inf if unsettled else 1e-5))).sum())
    return f"paths, partial correlations and Bayes factors, p={p}, {count} draws", faults


def reader_faults(count):
    """A damaged table is read as numbers within ±1, or refused with a ValueError, and quickly."""
    files = [path.read_bytes() for path in sorted((ROOT / "tests/tables/files").rglob("*.*"))]
    rng, faults, refused = np.random.default_rng(0), 0, 0
    for _ in range(count):
        data = bytearray(files[rng.integers(len(files))])
        for _ in range(rng.integers(1, 5)):
            start, donor = rng.integers(len(data) + 1), files[rng.integers(len(files))]
            piece = donor[(at := rng.integers(len(donor))) : at + rng.geometric(0.2) - 1]
            data[start : start + rng.geometric(0.3) - 1] = (
                piece if rng.uniform() < 0.9 else rng.bytes(2)
            )
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                faults += bool(
                    (np.abs(np.asarray(qa.read_correlations(io.BytesIO(data)))) > 1).any()
                )
        except ValueError:
            refused += 1
        except Exception as error:
            print(f"{error!r} for {bytes(data)}", flush=True)
            faults += 1
        faults += time.perf_counter() - began > 10
    return f"reader, {count} damaged tables, {refused} refused", faults


def sheet_faults(count):
    """A sheet with one of people's slips is read rightly, or gets a warning or a refusal."""
    verdicts = Counter(verdict for _, verdict in damage.counts(range(count)).elements())
    return f"reader, sheets with a slip: {dict(verdicts)}", verdicts["wrong"] + verdicts["crashed"]


def memory_faults(count=1_000_000):
    """One model with every kind of Op. A leak of 8 bytes a gradient would show."""
    with pm.Model() as model:
        studies, sizes = [banded(3), with_gaps(banded(3), pairs=[(0, 2)])], [30, 300]
        base = declare("constrained", 3)
        other = qa.QACorrStudentT("t", 4, base, 0.2, 0.1, parametrization="noncentered")
        fixed = qa.QACorrGaussian("g", pm.Data("c", banded(3)), pm.Data("s", 0.3))
        center = qa.math.geodesic(fixed, other, 0.5)
        qa.SampleCorrelations("r", center, sizes, 0.1, observed=studies)
        rows = frame_of("rows", 3)[[0, 1, 2]][:20]
        qa.MvNormalRows("y", pm.Normal("mean"), center, observed=(rows / rows.std()).to_numpy())
    function, size = gradient_of(model)
    points, peaks = np.random.default_rng(0).normal(0, 0.3, (1000, size)), []
    for _ in range(count // len(points)):
        for point in points:
            function(point)
        peaks.append(psutil.Process().memory_info().rss)
    growth = (peaks[-1] - peaks[len(peaks) // 20]) / 1e6
    return f"memory over {count:,} gradients grew by {growth:.1f} MB", int(growth > 4)


def main():
    jobs = [delayed(memory_faults)(), delayed(reader_faults)(10_000), delayed(sheet_faults)(35_000)]
    for p, count in {4: 10_000, 8: 1000}.items():
        kinds = ("chart", "noncentered", "studies", "constrained", "moderators", "adaptive groups")
        jobs += [delayed(law_faults)(kind, p, count) for kind in (*kinds, *STRUCTURES, *FRAMES)]
        jobs += [delayed(job)(p, count) for job in (math_faults, structure_faults, report_faults)]
        jobs.append(delayed(sweep_faults)(p, count // 5))
    total = 0
    for text, faults in Parallel(-1, return_as="generator")(jobs):
        print(f"{text}: {faults} faults", flush=True)
        total += faults
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main())
