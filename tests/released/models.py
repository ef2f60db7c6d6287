"""Small models whose traces every later release must read in the same way."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_qacorr as qa
from tests.helpers import banded, frame, recipe

CENTER = frame(banded(4))
#: Made up. Seven studies are complete, which is enough for them to share their work.
SHEET = """
study,n,year,site,paper,a_b,a_c,b_c
Alder,120,2004,coast,first,.31,.42,.45
Birch,85,2011,hills,first,.22,,.38
Cedar,240,2015,coast,second,.35,.47,.51
Elm,60,2020,hills,second,.18,.36,.40
Fir,150,2008,coast,third,.44,.29,.33
Hazel,95,2017,hills,third,.12,.51,.28
Larch,310,2001,coast,fourth,.39,.40,.57
Maple,70,2013,hills,fourth,.05,.33,.36
Oak,130,2019,coast,fifth,.27,,
"""


def learned(parametrization):
    center, sigma = qa.LKJCorrMatrix("center", 3, 2), pm.HalfNormal("sigma", 0.3)
    qa.QACorrGaussian("x", center, sigma, size=2, parametrization=parametrization)


def covariance(**options):
    qa.QACholeskyCov("x", CENTER, 0.3, pm.Exponential.dist(1.0), **options)


def constrained():
    dist = qa.QACorrGaussian.dist(banded(4), 0.5)
    qa.ConstrainedCorr("x", dist, lower={(0, 1): 0}, upper={(1, 2): 0.6}, fixed={(0, 3): 0.3})


def adaptive_groups():
    pm.modelcontext(None).add_coords({"site": ["coast", "hills"], "effect": list("abc")})
    qa.AdaptiveCholeskyCov(
        "x", 3, pm.Exponential.dist(1.0), "exchangeable", dims=("site", "effect", "effect_bis")
    )


def moderated():
    studies = qa.read_correlations(SHEET)
    return qa.pooling_model(studies, moderators=["year", "site"], pair_scales="learn")


def corrected():
    studies = qa.read_correlations(SHEET)
    return qa.pooling_model(
        studies, moderators=["year"], reliabilities={"a": 0.8, "c": 0.9}, pair_scales=1
    )


NONCENTERED = {"parametrization": "noncentered"}


def made_up_rows():
    rows = np.sin(np.arange(90 * 4).reshape(90, 4) ** 2)
    rows[::7, 0] = np.nan
    return pd.DataFrame(rows, columns=list("abcx")).assign(site=np.repeat(["p", "q"], [10, 80]))


def from_a_frame(**options):
    return qa.correlation_model(made_up_rows(), groups="site", covariates="x", **options)


def nearly_singular(count=90, **options):
    rows = made_up_rows()[:count]
    return qa.correlation_model(
        rows.assign(c=rows["b"] + 0.05 * rows["c"]), list("abcx"), **options
    )


def lacking():
    rows = pd.DataFrame(np.sin(np.arange(900 * 3).reshape(900, 3) ** 2), columns=list("abc"))
    rows.loc[20:, "a"] = np.nan
    return qa.correlation_model(rows, prior=qa.LKJCorrMatrix.dist(3, 2))


def with_answers():
    rows = made_up_rows()
    answers = rows.assign(b=rows["b"] > 0, c=rows["c"].round())
    return qa.correlation_model(answers, list("abc"), groups="site", ordinal=["c"])


#: By the release that introduced them.
DECLARATIONS = {
    "0.1.0": {
        "chart": lambda: qa.QACorrGaussian("x", CENTER, 0.3),
        "non-centered": lambda: qa.QACorrGaussian("x", CENTER, 0.3, **NONCENTERED),
        "factor": lambda: qa.QACorrCholesky("x", CENTER, 0.3),
        "covariance": covariance,
        "non-centered covariance": partial(covariance, **NONCENTERED),
        "learned, in the chart": partial(learned, "chart"),
        "learned, non-centered": partial(learned, "noncentered"),
    },
    "0.2.0": {
        "Student-t": lambda: qa.QACorrStudentT("x", 4, CENTER, 0.3, 0.2),
        "non-centered Student-t": lambda: qa.QACorrStudentT(
            "x", 4, CENTER, 0.3, 0.2, **NONCENTERED
        ),
        "constrained": constrained,
    },
    "0.3.0": {
        "exchangeable": lambda: qa.AdaptiveCorr("x", 4, "exchangeable"),
        "autoregressive": lambda: qa.AdaptiveCorr("x", 4, "autoregressive"),
        "adaptive groups": adaptive_groups,
        "moderated": moderated,
    },
    "0.4.0": {
        "corrected": corrected,
        "frame with uneven gaps": lacking,
    },
}


def former(function):
    return recipe("../CHANGELOG.md", function)


#: Those above, and the defaults that have changed as the changelog rebuilds them.
FORMER_MODELS = {name: x for own in DECLARATIONS.values() for name, x in own.items()} | {
    "partial pooling": lambda: from_a_frame(prior=former("former_population")),
    "nearly singular": lambda: nearly_singular(groups="site", prior=former("former_population")),
    "no pooling": lambda: from_a_frame(pooling="none", prior=former("former_default")),
    "few rows": lambda: nearly_singular(10, prior=former("former_default")),
    "factors": lambda: former("former_factors")("x", 4, 2),
}


def model_of(declare):
    with pm.Model() as model:
        declared = declare()
    return declared if isinstance(declared, pm.Model) else model


def meaning(model, point):
    """What a trace holds at these coordinates of the sampler, with its dims and log density."""
    stored = model.unobserved_value_vars
    evaluate = model.compile_fn(stored, inputs=model.value_vars, on_unused_input="ignore")
    values = {x.name: value.tolist() for x, value in zip(stored, evaluate(point), strict=True)}
    dims = {name: list(names) for name, names in model.named_vars_to_dims.items()}
    return {"values": values, "dims": dims, "logp": float(model.compile_logp()(point))}
