"""Each page of the manual prints what it shows, and gives known answers."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from docs import outputs
from tests.helpers import banded, below, blocks, frame, recipe, rows_from
from tests.printed import differences

QUICK = {"draws": 300, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}
QUICK |= {"nuts_sampler": "nutpie", "random_seed": 1}
MOVING = "moving.md"


def personality(names):
    women = names["bfi"].query("gender == 'women'")[names["items"]]
    found = qa.summary(names["idata"], "corr").loc["women", "mean"]
    plain = women.corr().to_numpy()[np.triu_indices(10, 1)]
    assert_allclose(found, 1.13 * plain, atol=0.05)  # Six levels lose about an eighth.
    assert max(names["ax"].lines, key=lambda line: line.get_linewidth()).get_gid() == "N1, N2"


def varying_slopes(names):
    weighed = names["first"].groupby("Chick").filter(lambda chick: len(chick) == 12)
    curves = [
        np.polyfit(chick["Time"] / 10.5 - 1, np.log(chick["weight"]), 2)[::-1]
        for _, chick in weighed.groupby("Chick")
    ]
    found = names["earlier"].posterior["average"].mean(["chain", "draw"])
    assert_allclose(found, np.mean(curves, axis=0), atol=0.1)
    # Least squares sees only the 16 chicks that were always weighed, and does not shrink.
    plain, table = below(np.corrcoef(np.transpose(curves))), qa.summary(names["earlier"], "cov")
    assert (np.abs(table["mean"] - plain) < 2 * table["sd"]).all()
    assert_allclose(table.loc["size, growth", "mean"], plain[0], atol=0.05)
    spreads = names["comparison"]["sd"]
    assert (spreads["With the center"] < spreads["LKJ"]).all()


def meta_analysis(names):
    sheet = names["sheet"].dropna()
    line = np.polyfit(sheet["trump"], sheet["college_income"], 1, w=np.sqrt(sheet["n"]))
    found = names["effects"].xs(("direct", "income", "college"), level=[1, 2, 3])
    assert_allclose(found["mean"], np.polyval(line, found.index), atol=0.015)


def moving(names):
    ages, seen = names["ages"], [x.loc["angers", "feels blue"] for x in names["tables"].values()]
    change = np.polyfit(ages, seen, 1, w=np.sqrt(names["sizes"]))[0] * np.ptp(ages)
    assert_allclose(names["change"].sel(pair="angers, feels blue").mean(), change, atol=0.03)
    by_period = [np.corrcoef(days.T)[0, 2] for days in names["rows"]]
    found = names["path"].sel(pair="BAC, XOM").mean(["chain", "draw"])
    assert np.corrcoef(found, by_period)[0, 1] > 0.8


def hierarchical(names):
    plain = names["rows"].groupby("species")[names["traits"]].corr().to_numpy().reshape(3, 3, 3)
    found = names["idata"].posterior["corr"].mean(["chain", "draw"])
    assert_allclose(found, plain, atol=0.08)


KNOWN_ANSWERS = [personality, varying_slopes, meta_analysis, moving, hierarchical]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, outputs.PAGES)), ids=lambda page: page.stem)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    # Smaller steps, so that no stray divergence changes the words of a report.
    options = {"chains": 4, "cores": 1, "target_accept": 0.9, "progressbar": False}
    monkeypatch.setattr(pm, "sample", partial(pm.sample, **options))
    text, names = outputs.run(page, tmp_path)
    shown, is_sampled = outputs.BLOCK.findall(page.read_text("utf-8")), False
    for (code, old), (_, new) in zip(shown, outputs.BLOCK.findall(text), strict=True):
        is_sampled |= "random_seed" in code or "prior_intervals" in code
        assert not differences(old, new, is_sampled), f"Run make outputs. It now prints:{new}"
    for check in KNOWN_ANSWERS:
        if check.__name__ == page.stem.replace("-", "_"):
            check(names)


def moved(base, z):
    return qa.math.exp_map(base, qa.math.tangent(base, z)).eval(mode="FAST_COMPILE")


@pytest.mark.slow
def test_the_age_model_recovers_the_slopes():
    ages, slopes = np.linspace(10, 50, 8), np.array([0.15, 0, -0.1])
    truth = moved(banded(3), (ages[:, None] - 30) / 10 * slopes)
    rows = rows_from(truth, 150, np.random.default_rng(0))
    tables = {age: frame(np.corrcoef(own.T)) for age, own in zip(ages, rows, strict=True)}
    model = recipe(MOVING, "age_model")(tables, np.full(8, 150))
    draws = pm.sample(model=model, **QUICK).posterior["slopes"].values
    assert (np.abs(draws.mean(axis=(0, 1)) - slopes) < 3 * draws.std(axis=(0, 1))).all()
    assert draws.std(axis=(0, 1)).max() < 0.04


@pytest.mark.slow
def test_a_latent_path_is_recovered_without_divergences():
    rng, z = np.random.default_rng(0), np.zeros((100, 10))
    for t in range(100):
        z[t] = 0.8 * z[t - 1] + 0.6 * rng.standard_normal(10)
    truth = moved(banded(5), 0.25 * z)
    model = recipe(MOVING, "path_model")(rows_from(truth, 20, rng), pd.Index(list("abcde")))
    trace = pm.sample(model=model, **QUICK | {"draws": 150, "tune": 150, "chains": 1})
    lower, upper = np.quantile(below(trace.posterior["corr"].values[0]), [0.05, 0.95], axis=0)
    assert_allclose(np.mean((lower < below(truth)) & (below(truth) < upper)), 0.9, atol=0.05)
    assert_allclose(trace.posterior["memory"].mean(), 0.8, atol=0.1)
    assert not trace.sample_stats["diverging"].any()
