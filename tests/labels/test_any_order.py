"""Shuffle any argument's variables and studies: the result is the same, or there is a message.

The subjects come from the public signatures. An argument that is not listed here fails the first
test, so a new one cannot escape the second.
"""

import inspect
import warnings
import zlib
from contextlib import suppress
from functools import cache
from itertools import product
from operator import attrgetter

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_qacorr as qa
from pymc_qacorr.ops.base import is_fixed
from tests.helpers import banded, random_correlations, trace_of

pytestmark = [
    pytest.mark.usefixtures("python_backend"),
    pytest.mark.filterwarnings("ignore:The robust errors"),  # There are only three studies.
]
LABELS, KEYS = np.array(["tide", "wind", "haze", "glare"]), np.array(["Ash", "Elm", "Oak"])
IN_ORDER = ((0, 1, 2, 3), (0, 1, 2))
RNG = np.random.default_rng(0)
HOLLOW = 1 - np.eye(4)


def stack():
    return 0.6 * banded(4) + 0.4 * random_correlations(RNG, 4, (3,), 4)


def symmetric(low, high):
    values = RNG.uniform(low, high, (3, 4, 4))
    return (values + values.swapaxes(-1, -2)) / 2


#: Each runs along the studies, and the matrices also along the variables.
MATRICES = {
    name: stack()
    for name in [
        "a",
        "b",
        "base",
        "point",
        "corr",
        "center",
        "matrices",
        "matrix",
        "observed",
        "initval",
        "dist",
        "idata",
    ]
} | {
    "tangent": HOLLOW * symmetric(-0.1, 0.1),
    "pair_scales": symmetric(0.5, 2) ** HOLLOW,
    "lower": np.where(HOLLOW, symmetric(-0.9, -0.6), np.nan),
    "upper": np.where(HOLLOW, symmetric(0.85, 0.95), np.nan),
    "fixed": np.where(np.eye(4, k=2) * np.eye(4)[2], 0.1, np.full((3, 4, 4), np.nan)),
}
NUMBERS = {
    "sigma": np.array([0.1, 0.2, 0.3]),
    "nu": np.array([8.0, 30, 15]),
    "strength_sd": np.array([0.1, 0.05, 0.02]),
    "n": np.array([50.0, 400, 120]),
    "t": np.array([0.2, 0.9, 0.5]),
    "weights": np.array([3.0, 1, 2]),
    "eta": np.array([1.0, 4, 2]),
    "moderators": np.array([31.0, 20, 45]),
    "clusters": np.array([0.0, 1, 1]),
    "r": np.array([0.2, 0.7, 0.4]),
    "z": RNG.normal(0, 0.2, (3, 6)),
    "x": RNG.normal(0, 0.2, (3, 6)),
}
#: Each with its axes: k runs along the studies, and i along the variables, or else the factors.
VECTORS = {
    "times": (RNG.uniform(0, 5, (3, 4)), "ki"),
    "loadings": (RNG.uniform(0, 0.25, (3, 5, 4)), "kvi"),
    "reliabilities": (RNG.uniform(0.8, 1, (3, 4)), "ki"),
}
#: These take their order from the model's coords.
BY_COORDS = {"dims", "sd_dist", "model"}
LABELLED = {*MATRICES, *NUMBERS, *VECTORS, *BY_COORDS}
_UNLABELLED = """at ax axes build_model burn_in cholesky columns compute_corr coords df diagonal
    encoding args etas group half_width i2 inflation kwargs partial rank robust structure
    draws chains random_seed max_iterations method min_eigenvalue n_components n_draws n_nodes
    n_proposals n_restarts n_starts name normalizer_nodes options other_priors pair pairs
    parametrization predict prob progressbar repair return_diagnostics rng sample_options sigmas
    size source step_scale store_in_trace thin triangle var_name contrast slopes test"""
#: Those of raw rows, which `test_rows.py` and `tests/frames` shuffle.
_OF_ROWS = "mu cov chol data variables groups pooling ordinal covariates keep_extremes prior"
UNLABELLED = {*_UNLABELLED.split(), *_OF_ROWS.split(), "bayes_factor"}
#: Where these take one law or one matrix, and not one for each study.
ONE_LAW = {"center", "sigma", "nu", "strength_sd", "eta", "idata"}
SINGLE = {
    "plot_distance": ONE_LAW,
    "plot_pairs": ONE_LAW,
    "prior_intervals": ONE_LAW,
    "sigma_from_interval": ONE_LAW,
    "sigma_matching_lkj": ONE_LAW,
    "pooling_model": {"center"},
    "ConstrainedCorr": {"lower", "upper", "fixed"},
    "check": {"idata"},
}
#: What a call needs besides, and what it cannot take with the others.
SETTINGS = {
    "rvs": {"rng": 0},
    "log_normalizer": {"rng": 0},
    "plot_distance": {"var_name": "corr", "clusters": None},
    "plot_pairs": {"var_name": "corr", "clusters": None},
    "plot_heatmap": {"clusters": None},
    "pair_draws": {"var_name": "corr"},
    "sigma_from_interval": {"half_width": 0.1, "nu": None, "strength_sd": None},
    "prior_intervals": {"n_draws": 2000},
    "LKJCorrMatrix": {"n": 4},
    "AdaptiveCorr": {"n": 4, "observed": None},
    "AdaptiveCholeskyCov": {"n": 4, "observed": None, "initval": None},
    "math.exchangeable": {"n": 4},
    "compare_priors": {"n": None},
    "MvNormalRows": {"observed": None, "initval": None},
    "plot_network": {"clusters": None},
    "summary": {"var_name": "corr"},
    "paths": {"var_name": "corr", "model": "tide ~ wind + haze"},
    "plot_studies": {"var_name": "r", "pairs": [("tide", "haze")]},
    "path_draws": {"var_name": "corr", "model": "tide ~ wind + haze"},
    "QACholeskyCov": {"observed": None, "initval": None},
    "ConstrainedCorr": {"observed": None, "initval": None},
}


def parameters_of(subject):
    function = attrgetter(subject)(qa)
    names = list(inspect.signature(function).parameters)
    if "options" in names:  # What a distribution takes beyond its signature.
        kind = attrgetter(subject.removesuffix(".dist"))(qa)
        names += getattr(qa.QACorrCholesky if kind is qa.QACholeskyCov else kind, "keywords", ())
        names += [] if subject.endswith(".dist") else ["observed", "initval"]
    return list(dict.fromkeys(names))


def setting(table, subject):
    return table.get(subject.removesuffix(".dist"), {})


def labelled_parameters(subject):
    names = parameters_of(subject)
    return [x for x in names if x in LABELLED and x not in setting(SETTINGS, subject)]


PUBLIC = [name for name in qa.__all__ if not name.endswith(("math", "Warning"))]
PUBLIC += [f"{name}.dist" for name in PUBLIC if hasattr(getattr(qa, name), "dist")]
PUBLIC += [f"math.{name}" for name in qa.math.__all__]
#: `pool` hands its arguments to `pooling_model`.
SUBJECTS = [name for name in PUBLIC if len(labelled_parameters(name)) > 1 and name != "pool"]


def test_every_public_argument_is_known_here():
    unknown = {(x, name) for x in PUBLIC for name in parameters_of(x)}
    assert {pair for pair in unknown if pair[1] not in LABELLED | UNLABELLED} == set()
    assert {"logpdf", "math.geodesic", "SampleCorrelations.dist", "check"} <= set(SUBJECTS)


def dims_for(name, order):
    """New dims of the current model, for the studies, the rows and the columns."""
    labels, keys = LABELS[list(order[0])], KEYS[list(order[1])]
    dims = tuple(f"{name}_{axis}" for axis in "kij")
    pm.modelcontext(None).add_coords(dict(zip(dims, (keys, labels, labels), strict=True)))
    return dims


def as_data(name, given, order):
    dims = dims_for(name, order)
    own = {1: dims[:1], 2: (dims[0], "pair") if name in NUMBERS else dims[1:], 3: dims}[given.ndim]
    if name in VECTORS:
        own = [{"k": dims[0], "i": dims[1]}.get(dim, dim) for dim in given.dims]
    return pm.Data(f"{name}_data", given.values, dims=own)


def as_frames(given):
    if "v" in given.dims:  # A stack of loadings has no other form.
        return given
    return given.to_pandas() if given.ndim < 3 else {x.k.item(): x.to_pandas() for x in given}


def by_key(given):
    return given.to_series().to_dict() if given.ndim == 1 else pd.concat(as_frames(given))


#: From a DataArray. These can be reordered, so they must not need a message.
FORMS = {
    "DataArray": lambda name, given, order: given,
    "pandas": lambda name, given, order: as_frames(given),
    "by key": lambda name, given, order: (
        given if given.ndim == 2 or name in VECTORS else by_key(given)
    ),
}
TENSOR_FORMS = {
    "data": as_data,
    "deterministic": lambda name, *x: pm.Deterministic(f"{name}_copy", 1 * as_data(name, *x)),
    "picked": lambda *x: pt.stack([as_data(*x)] * 2)[1],
    "untraceable": lambda *x: as_data(*x)[::-1][::-1],
}


def with_studies(trace, observed):
    recorded = {
        "n": 900,
        "center=corr": 0,
        "sigma": 0,
        "strength_sd": 0,
        "nu": np.inf,
        "pair_scales": 1,
    }
    groups = {
        "posterior": {"corr": trace.posterior["corr"]},
        "observed_data": {"r": observed},
        "constant_data": {"r_parameters": xr.DataArray(pd.Series(recorded), dims=["r_parameter"])},
    }
    return xr.DataTree.from_dict({name: xr.Dataset(x) for name, x in groups.items()})


def argument(subject, name, order, form):
    """With `form` None it has no labels."""
    variables, studies = map(list, order)
    if name in BY_COORDS:
        dims = dims_for(name, order)
        if name == "sd_dist":
            rates = pm.Data("rates", np.arange(1.0, 5)[variables], dims=dims[1])
            return pm.Exponential.dist(rates)
        if name == "model":
            qa.QACorrGaussian(
                "corr", MATRICES["idata"][0][np.ix_(*[variables] * 2)], 0.02, dims=dims[1:]
            )
        return dims if name == "dims" else pm.modelcontext(None)
    coords = {"k": KEYS[studies], "i": LABELS[variables], "j": LABELS[variables]}
    if name in NUMBERS:
        values = NUMBERS[name][studies]
        given = xr.DataArray(values, {"k": coords["k"]}, ["k", "pair"][: values.ndim])
    elif name in VECTORS:
        values, dims = VECTORS[name]
        given = xr.DataArray(values, {"k": KEYS, "i": LABELS}, list(dims))
        given = given.isel(k=studies, i=variables)
    else:
        given = xr.DataArray(MATRICES[name][np.ix_(studies, variables, variables)], coords)
    if name in setting(SINGLE, subject):
        given = given.sel(k="Ash", drop=True)
    if name in ("observed", "initval") and subject == "QACorrCholesky":
        given = given.copy(data=np.linalg.cholesky(given))
    if name == "idata":
        draws = qa.rvs(MATRICES[name][0], 0.02, (1, 120), 0)[..., variables, :][..., variables]
        dims = ["model_i", "model_j"]
        trace = trace_of({"corr": dims}, dict.fromkeys(dims, coords["i"]), corr=draws)
        return with_studies(trace, given) if "clusters" in labelled_parameters(subject) else trace
    value = given.values if form is None or not given.ndim else form(name, given, order)
    return qa.QACorrGaussian.dist(value, 0.2) if name == "dist" else value


def contents(rv):
    """The numbers that a random variable was given."""
    if rv.owner.op.name == "QACholeskyCov":
        return [x for part in rv.owner.inputs[:2] for x in contents(part)]
    bounds = getattr(rv.owner.op, "constraints", ())
    given = rv.owner.op.dist_params(rv.owner)[:6]  # The seventh, the gaps, comes from the data.
    return [*(x.eval() for x in given if is_fixed(x)), *bounds]


def numbers_in(result):
    if isinstance(result, pm.Model):
        rv = result["r" if "r" in result.named_vars else "x"]
        values = [result.rvs_to_initial_values.get(rv)]
        values += [result.rvs_to_values[rv].eval()] if rv in result.observed_RVs else []
        if "slopes" in result.named_vars:  # The center is random, so what moves it stands in.
            values += [result[name].eval() for name in ("moderator_values", "reliabilities")]
            return [*contents(rv)[1:], result["center"].eval(), *values[1:]]
        return contents(rv) + [x for x in values if x is not None]
    if isinstance(result, pt.TensorVariable):
        return contents(result) if hasattr(result.owner.op, "ndim_supp") else [result.eval()]
    if isinstance(result, plt.Axes):
        spans = [x for x in result.collections if x.get_label().startswith("pooled")]
        return [line.get_xydata() for line in result.lines] + [x.get_segments() for x in spans]
    if isinstance(result, tuple | list) or getattr(result, "dtype", None) == np.dtype(object):
        return [x for part in getattr(result, "flat", result) for x in numbers_in(part)]
    if hasattr(result, "mean_squared_distance"):
        return [result.value, np.asarray(result.drift)]
    if isinstance(result, xr.Dataset):
        return [result.to_dataarray().values]
    return [len(result)] if isinstance(result, str) else [np.asarray(result, dtype=float)]


def call(subject, orders, forms):
    function = attrgetter(subject)(qa)
    with pm.Model(coords={"pair": range(6)}) as model:
        given = {name: argument(subject, name, orders[name], forms[name]) for name in orders}
        given |= {k: x for k, x in setting(SETTINGS, subject).items() if x is not None}
        given |= {"compute_corr": False} if subject == "QACholeskyCov.dist" else {}
        is_declared = "name" in parameters_of(subject)
        result = function("x", **given) if is_declared else function(**given)
    found = numbers_in(model if is_declared else result)
    plt.close("all")
    return found


@cache
def by_position(subject, names, order):
    """The result of plain arrays that all have this order."""
    return call(subject, dict.fromkeys(names, order), dict.fromkeys(names))


def is_same(found, expected):
    pairs = zip(found, expected, strict=False)
    return len(found) == len(expected) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-6, 1e-9, equal_nan=True)
        for a, b in pairs
    )


def takes_tensors(subject, name):
    is_graph = subject.startswith("math.") or "options" in parameters_of(subject)
    return is_graph and name not in ("lower", "upper", "fixed", "initval", *BY_COORDS)


@pytest.mark.parametrize(
    ("subject", "left_out"),
    [(x, None) for x in SUBJECTS] + [(x, "dims") for x in SUBJECTS if "dims" in parameters_of(x)],
)
def test_any_order_gives_the_same_result_or_a_message(subject, left_out):
    rng = np.random.default_rng(zlib.crc32(subject.encode()))
    names = tuple(name for name in labelled_parameters(subject) if name != left_out)
    orders = [(1, 3, 0, 2), (2, 0, 3, 1), (3, 2, 1, 0)], [(1, 2, 0), (2, 0, 1), (0, 2, 1)]
    shuffled = tuple(options[rng.integers(3)] for options in orders)
    # The result may come in the order of any argument, on each axis.
    candidates = list(product(*zip(IN_ORDER, shuffled, strict=True)))
    for name in names:
        is_scalar = name in NUMBERS and name in setting(SINGLE, subject)
        forms = FORMS | (TENSOR_FORMS if takes_tensors(subject, name) else {})
        if name in BY_COORDS | {"idata"} or is_scalar or subject.startswith(("plot", "sigma")):
            forms = {} if is_scalar else {"pandas": FORMS["pandas"]}
        for title, form in forms.items():
            if name == "observed" and title in list(TENSOR_FORMS)[1:]:
                continue  # PyMC takes only data.
            others = {x: list(FORMS.values())[rng.integers(len(FORMS))] for x in names}
            found = None
            may_refuse = title in TENSOR_FORMS or (name in BY_COORDS and "sd_dist" in names)
            may_refuse |= subject == "check"
            with suppress(*[ValueError] * may_refuse), warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                found = call(
                    subject,
                    dict.fromkeys(names, IN_ORDER) | {name: shuffled},
                    others | {name: form},
                )
            has_message = any("order" in str(warning.message) for warning in seen)
            assert may_refuse or not has_message, (name, title, seen[0].message)
            if found is not None and not has_message:
                assert any(is_same(found, by_position(subject, names, x)) for x in candidates), (
                    name,
                    title,
                )


@pytest.mark.parametrize("subject", [x for x in SUBJECTS if setting(SINGLE, x) and x != "check"])
def test_what_was_left_out_above_takes_no_stack(subject, monkeypatch):
    names, single = labelled_parameters(subject), set(setting(SINGLE, subject))
    for name in sorted(single & set(names) - {"idata"}):
        monkeypatch.setitem(SINGLE, subject.removesuffix(".dist"), single - {name})
        with pytest.raises(ValueError, match=r"one |pairs for keys"):
            call(subject, dict.fromkeys(names, IN_ORDER), dict.fromkeys(names, FORMS["pandas"]))
