"""Each workaround meets what it assumes of PyMC and PyTensor. A failure names the file to mend."""

import ast
import subprocess
import sys
import warnings
from typing import get_args

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import collect_default_updates
from pytensor.graph.traversal import ancestors

import pymc_qacorr as qa
from pymc_qacorr.compat import graphs, linalg, models, traces
from pymc_qacorr.compat.c_sampler import sample_c_density
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.compat.graphs import Axis, ties_of
from pymc_qacorr.compat.marginalize import own_parameters
from pymc_qacorr.compat.notes import note_on, with_note
from pymc_qacorr.compat.truncation import above_zero
from pymc_qacorr.compat.whole_runs import trace_of_model
from pymc_qacorr.compiled import c_density
from pymc_qacorr.ops.base import core_op
from pymc_qacorr.ops.geometry import CorrelationFactor, NormalPoint
from pymc_qacorr.ops.labelled import Labelled
from tests.helpers import ROOT, banded, equal, frame, gradient_nodes, rows_from, trace_of, with_gaps

pytestmark = pytest.mark.usefixtures("python_backend")
PACKAGE, CENTER = ROOT / "pymc_qacorr", banded(3)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
CHART = qa.NormalizedCholeskyTransform()


def test_every_workaround_has_a_reason_and_a_test_here():
    for path in (PACKAGE / "compat").glob("[a-z]*.py"):
        assert ast.get_docstring(ast.parse(path.read_text("utf-8")))
        assert any(name.startswith(f"test_{path.stem}_") for name in globals()), path.name


def test_private_names_and_tags_appear_in_the_seam_alone():
    ours = {"_replace", "_asdict", "_fields", "_make"}  # Those of named tuples.
    files = [x for x in PACKAGE.rglob("*.py") if x.parent.name not in ("compat", "compiled")]
    for path in files:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        attributes = [x for x in nodes if isinstance(x, ast.Attribute)]
        own = {x.attr for x in attributes if getattr(x.value, "id", None) in ("self", "cls")}
        names = {x.attr for x in attributes} | {x.name for x in nodes if isinstance(x, ast.alias)}
        private = {x for x in names if x == "tag" or (x[0] == "_" and x[1:2] != "_")}
        assert private <= ours | own, path


def test_graph_types_name_what_pymc_makes():
    with pm.Model():
        assert isinstance(qa.QACorrGaussian("corr", CENTER, 0.3), Tensor)
        assert isinstance(pm.Exponential.dist(1), Tensor)
        assert isinstance(pm.Data("center", CENTER), get_args(Parameter)[0])


def test_private_dispatchers_are_still_pymcs():
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", CENTER, 0.3)
        qa.QACholeskyCov("cov", CENTER, 0.3, pm.Exponential.dist(1), size=2)
    assert model.rvs_to_transforms[corr] == CHART
    assert_allclose(model.initial_point()["corr_chart__"], qa.to_chart(CENTER))
    assert_allclose(pm.logp(corr, CENTER).eval(), qa.logpdf(CENTER, CENTER, 0.3))
    assert pm.distributions.shape_utils.change_dist_size(model["cov"], 5).eval().shape == (5, 6)
    assert "corr ~ QACorrGaussian(<constant>, 0.3)" in model.str_repr()


STACK, INDEX = pt.tensor("stack", shape=(2, 3, 3)), pt.lvector("index")


@pytest.mark.parametrize(
    ("variable", "sources"),
    [
        (STACK[INDEX], [(INDEX, -1), (STACK, -2), (STACK, -1)]),
        (STACK[INDEX, :, :], [(INDEX, -1), (STACK, -2), (STACK, -1)]),
        (STACK[0], [(STACK, -2), (STACK, -1)]),
        (STACK[0, ...], [(STACK, -2), (STACK, -1)]),
        (STACK[::-1], [None, (STACK, -2), (STACK, -1)]),
        (STACK[np.array([True, False])], [None, (STACK, -2), (STACK, -1)]),
        (STACK[:, INDEX], [None, None, (STACK, -1)]),
        (STACK[..., ::-1], [None, None, None]),
        (STACK.mT, [(STACK, -3), (STACK, -1), (STACK, -2)]),
        (STACK.sum(axis=1), [(STACK, -3), (STACK, -1)]),
        (
            STACK.reshape((1, 2, 3, 3))[0].owner.inputs[0],
            [None, (STACK, -3), (STACK, -2), (STACK, -1)],
        ),
        (pt.concatenate([STACK, STACK]), [None, (STACK, -2), (STACK, -1)]),
        (pt.linalg.cholesky(STACK), [(STACK, -3), (STACK, -2), (STACK, -2)]),
        (pt.sort(STACK), [None, None, None]),
    ],
)
def test_graphs_know_how_pytensor_builds_each_operation(variable, sources):
    found = [ties_of(axis) for axis in graphs.axes_in(variable)]
    assert [ties and set(ties) for ties in found] == [x and {Axis(*x)} for x in sources]


def test_graphs_keep_labels_out_of_what_is_compiled():
    center = qa.math.geodesic(frame(CENTER), pt.matrix("b", shape=(3, 3)), 0.5)
    logp = pm.logp(pm.MvNormal.dist(0, center), np.ones(3))
    ops = {type(core_op(x)) for x in ancestors([pm.pytensorf.rewrite_pregrad(logp)])}
    assert not ops & {Labelled, linalg.Cholesky}


def test_jitter_is_still_found_by_its_name():
    with pm.Model() as model:
        qa.LKJCorrMatrix("x", 50, 2)
    start = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))(0)["x_chart__"]
    assert_allclose(np.abs(start).max(), np.sqrt(3 / np.sqrt(2 * 1225)), rtol=0.01)


def test_support_points_replace_the_support_point_but_no_initval():
    with pm.Model() as model:
        for name, initval in (("ours", None), ("theirs", equal(3, 0.1))):
            center = qa.LKJCorrMatrix(name, 3, 1, initval=initval)
            qa.SampleCorrelations(f"{name}_r", center, 50, 0.1, 0.1, observed=[CENTER] * 2)
    point = model.initial_point()
    assert_allclose(qa.from_chart(point["ours_chart__"]), CENTER)
    assert_allclose(qa.from_chart(point["theirs_chart__"]), equal(3, 0.1))


def test_decoded_points_reach_the_logp():
    with pm.Model() as model:
        qa.LKJCorrMatrix("x", 3, 2)
    assert CorrelationFactor not in {type(core_op(x)) for x in ancestors([model.logp()])}


def test_notes_survive_a_copy_and_stay_apart():
    first = with_note(pt.vector(), 1)
    second = with_note(first.clone(), "text")
    assert (note_on(second, int), note_on(second, str), note_on(first, str)) == (1, "text", None)


def test_transform_is_called_as_pymc_documents():
    with pm.Model() as model:
        qa.QACorrGaussian("x", CENTER, 0.3, parametrization="noncentered", initval=equal(3, 0.2))
    z = model.initial_point()["x_noncentered__"]
    assert_allclose(0.3 * np.linalg.norm(z), qa.distance(CENTER, equal(3, 0.2)))


def test_random_parameters_are_still_what_a_start_is_decoded_with():
    with pm.Model() as model:
        qa.QACorrGaussian("x", CENTER, pm.HalfNormal("s"), parametrization="noncentered")
    given = {"x_noncentered__": np.array([0.1, 0.2, 0.3])}
    start = make_initial_point_fn(model=model, overrides=given)(0)
    assert_allclose(start["x_noncentered__"], given["x_noncentered__"])


def test_repeats_come_from_a_custom_distribution():
    chain = walk(lambda previous: qa.QACorrGaussian.dist(previous, 0.3), CENTER, transform=CHART)
    assert [transform.name for transform in chain.transform_list] == ["chart", "chart"]
    assert_allclose(chain.forward(pt.as_tensor([CENTER])).eval(), [qa.to_chart(CENTER)])


@pytest.mark.slow
def test_inlining_leaves_one_decomposition_where_sigma_is_learned():
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", CENTER, pm.HalfNormal("s"), parametrization="noncentered")
        pm.MvNormal("y", 0, cov=corr, observed=np.ones((5, 3)))
    ops = [core_op(node.outputs[0]) for node in gradient_nodes(model)]
    assert sum(isinstance(op, NormalPoint) for op in ops) == 1


@pytest.mark.slow_on_both
def test_lazy_jax_imports_only_in_jax_mode():
    program = """
import sys, numpy as np, pytensor.tensor as pt, pymc_qacorr as qa
a, name = pt.matrix(shape=(2, 2)), "pymc_qacorr.ops.jax_bridge"
for mode in ("FAST_COMPILE", "JAX"):
    qa.math.distance(a, np.eye(2)).eval({a: np.eye(2)}, mode=mode)
    print(name in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert run.stdout.split() == [b"False", b"True"]


def test_marginalize_is_told_from_a_variables_own_inputs():
    inputs = qa.QACorrGaussian.dist(CENTER, 0.3).owner.inputs
    assert own_parameters(inputs, 2) == tuple(inputs[2:])
    assert own_parameters([*inputs, inputs[0]], 2) is None


def test_mixture_components_take_our_chart_and_are_shown_to_us():
    components = [qa.QACorrGaussian.dist(x, 0.3) for x in (frame(CENTER), frame(CENTER, "cab"))]
    with pm.Model() as model:
        with pytest.raises(ValueError, match="components of a Mixture"):
            pm.Mixture("seen", [0.5, 0.5], components, observed=CENTER)
        pm.Mixture("x", [0.5, 0.5], components[:1] * 2)
    assert list(model.initial_point()) == ["x_chart__"]


def walk(step_dist, start, **options):
    def dist(start, size):
        def step(previous):
            following = step_dist(previous)
            return following, collect_default_updates([following])

        return pytensor.scan(step, outputs_info=[start], n_steps=3, strict=True)[0]

    signature = "(p,p)->(t,p,p)" if np.ndim(start) else "()->(t)"
    with pm.Model() as model:
        rv = pm.CustomDist(
            "x", pt.as_tensor(start, dtype="float64"), dist=dist, signature=signature, **options
        )
    return model.rvs_to_transforms[rv]


def test_scan_of_ours_gets_the_chart_and_another_is_left_alone():
    assert walk(lambda previous: qa.QACorrGaussian.dist(previous, 0.3), CENTER).name == "chart"

    def mixture(previous):
        return pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(previous), pm.Exponential.dist(1)])

    with warnings.catch_warnings(action="error", category=UserWarning):
        assert walk(mixture, 0.0) is None


@pytest.mark.slow
def test_importing_us_adds_no_warning_to_other_models():
    program = """
import sys, warnings, numpy as np, pymc as pm
warnings.simplefilter("always", UserWarning)
if sys.argv[1] == "with":
    import pymc_qacorr
with warnings.catch_warnings(record=True) as caught, pm.Model() as model:
    inner = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Exponential.dist(1)])
    pm.Mixture("x", [0.5, 0.5], [inner, pm.Normal.dist()])
    pm.MvNormal("y", 0, pm.HalfNormal("s") * np.eye(2), observed=np.ones((3, 2)))
    model = pm.observe(model, {"y": np.zeros((3, 2))})
    print(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()), len(caught))
"""
    runs = [[sys.executable, "-c", program, word] for word in ("with", "without")]
    first, second = (subprocess.run(x, capture_output=True, check=True).stdout for x in runs)
    assert first == second != b""


def test_observe_still_joins_a_variable_to_its_data_in_one_place():
    with pm.Model() as model:
        qa.SampleCorrelations("r", CENTER, 50)
    seen = pm.observe(model, {"r": with_gaps(CENTER, pairs=[(0, 1)])})
    assert np.isnan(pm.draw(seen["r"], random_seed=0)).sum() == 2


def test_models_hide_and_record_as_assumed():
    seen = []

    def dist(mu, size):
        seen.append(models.current_model())
        return pm.Normal.dist(mu, size=size)

    with pm.Model("outer", coords={"group": "xy"}) as model:
        pm.CustomDist("x", 0.0, dist=dist)
        models.record_constant(model, "kept", np.arange(2.0), ("group",))
        qa.QACholeskyCov("cov", CENTER, 0.3, pm.Exponential.dist(1), dims=("group", "i", "j"))
        assert (seen[0], models.current_model()) == (None, model)
        prior = pm.sample_prior_predictive(2, random_seed=0)
    assert prior.constant_data["outer::kept"].sel(group="y") == 1
    assert prior.prior["outer::cov"].dims[2] == "group"


def test_linalg_names_the_ops_that_pytensor_makes():
    factor = pt.linalg.cholesky(STACK)
    assert isinstance(core_op(factor), linalg.Cholesky)
    assert isinstance(core_op(pt.linalg.solve_triangular(factor, STACK)), linalg.SolveTriangular)
    values = np.array([CENTER, equal(3, 0.2)])
    assert_allclose(linalg.eigh(STACK)[0].eval({STACK: values}), np.linalg.eigvalsh(values))


def test_traces_give_a_quiet_r_hat():
    draws = trace_of(x=qa.rvs(CENTER, 0.3, (2, 50), 0)).posterior["x"]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        traces.ignore_constant_entries()
        r_hat = traces.diagnostic("rhat", xr.DataArray(draws))
    assert_allclose(r_hat[0, 1], 1, atol=0.05)


def test_truncation_gives_finite_draws_where_pymcs_own_would_not():
    for dist in (pm.StudentT.dist(3, mu=0, sigma=1), pm.TruncatedNormal.dist(1, 2, lower=-1)):
        assert (pm.draw(above_zero(dist), 20, random_seed=0) > 0).all()


@pytest.mark.slow_on_both
def test_second_import_gives_the_same_logp_and_gradient():
    command = [sys.executable, "-m", "tests.compat.second_import"]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Rewrite failure" not in done.stderr


@pytest.mark.slow_on_both
def test_c_sampler_draws_from_a_kernel_and_repeats_with_a_seed():
    posterior = qa.correlation_model(rows_from(CENTER, 400)).posterior
    plan = posterior.packed_plan()
    given = c_density(posterior.density.kernel), plan, posterior.size
    options = {"draws": 200, "tune": 150, "chains": 2, "seed": 1, "progress_bar": False}
    (points, statistics), (again, _) = (
        sample_c_density(*given, lambda _: np.full(posterior.size, 0.1), **options)
        for _ in range(2)
    )
    assert np.array_equal(points, again)
    assert_allclose(statistics["logp"], posterior.density.kernel(points, plan).value)


def test_whole_runs_store_what_pymc_stores():
    with pm.Model(coords={"site": ["coast", "hills"]}) as model:
        mean = pm.Normal("mean", pm.Data("guess", [1.0, 2.0], dims="site"), dims="site")
        pm.Normal("y", pm.Deterministic("twice", 2 * mean), observed=np.ones((3, 2)))
        theirs = pm.sample(4, tune=2, chains=1, step=pm.Metropolis(), **QUIET)
    draws = {name: x.values for name, x in theirs["posterior"].data_vars.items()}
    ours = trace_of_model(model, draws, {}, xr.Dataset())
    for group in ("posterior", "constant_data", "observed_data"):
        assert set(ours[group].data_vars) == set(theirs[group].data_vars)
        assert all(x.equals(ours[group][name]) for name, x in theirs[group].data_vars.items())


def test_trace_use_sees_the_trace_before_pymc_does():
    model = qa.correlation_model(rows_from(CENTER, 20), prior=qa.LKJCorrMatrix.dist(3, 2))
    for use in (pm.compute_log_likelihood, pm.sample_posterior_predictive):
        with pytest.raises(ValueError, match="no draws of 'sd'"):
            use(trace_of(corr=CENTER[None, None]), model=model)


def test_models_change_a_transform_in_place():
    with pm.Model() as model:
        rv = pm.HalfNormal("x")
    models.change_transform(model, rv, pm.distributions.transforms.log_exp_m1)
    assert list(model.initial_point()) == ["x_log_exp_m1__"]
    assert list(model.values_to_rvs) == model.value_vars
