"""Sample many models that differ only in their constants, and compile once.

Each data set gives the `correlation_model` of release 0.4.0 other priors and coordinates, so
`pm.Data` cannot serve.
"""

import time
from collections import defaultdict

import numpy as np
import nutpie.compiled_pyfunc
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

KEPT = ("corr", "mean", "sd")


def _outputs(model):
    names = [name for name in KEPT if name in model.named_vars]
    return names, [model.logp(), *model.replace_rvs_by_values([model[x] for x in names])]


def _constants(outputs):
    return [x for x in graph_inputs(outputs) if isinstance(x, Constant) and hasattr(x, "dtype")]


def _in_kinds(models):
    """Their positions, in lists of those that can share compiled functions."""
    kinds = defaultdict(list)
    for position, model in enumerate(models):
        kinds[tuple(x.type for x in _constants(_outputs(model)[1]))].append(position)
    return list(kinds.values())


def with_refitters(models):
    """Each model's position, with a refitter for it. Those that share one come together."""
    for kind in _in_kinds(models):
        refitter = Refitter(*[models[k] for k in kind[:4]])
        yield from ((k, refitter) for k in kind)


class Refitter:
    """It compiles again whenever a model needs that."""

    def __init__(self, *examples):
        """Two `examples` show at once which constants vary."""
        self.template, self.shared, self.varying = None, None, set()
        #: The processor's time for the last run of the sampler, without compiling.
        self.seconds = np.nan
        for model in examples:
            self._compare(_constants(_outputs(model)[1]))

    def _compare(self, constants):
        """Whether the compiled functions serve these constants."""
        types = [x.type for x in constants]
        if self.template is None or types != [x.type for x in self.template]:
            self.template, self.shared, self.varying = constants, None, set()
            return False
        for i, (x, y) in enumerate(zip(constants, self.template, strict=True)):
            if not np.array_equal(x.data, y.data, equal_nan=x.dtype.startswith("float")):
                self.varying.add(i)
        if self.shared is None or not self.varying <= set(self.shared):
            return False
        contents = {(id(x), constants[i].data.tobytes()) for i, x in self.shared.items()}
        return len(contents) == len({id(x) for x in self.shared.values()})

    def compile_gradient(self, model, logp, point):
        [logp], x = join_nonshared_inputs(point, [logp], model.value_vars)
        logp = rewrite_pregrad(logp)
        self.gradient = pm.compile([x], [logp, pt.grad(logp, x)], mode="NUMBA")
        self.gradient.trust_input = True

    def load(self, model):
        """Give the compiled functions this model's constants. Returns their results' names."""
        names, outputs = _outputs(model)
        if not self._compare(constants := _constants(outputs)):
            own = {i: constants[i] for i in self.varying}
            # Equal constants share a variable, so that PyTensor can merge the nodes using them.
            keys = {i: (x.type, x.data.tobytes()) for i, x in own.items()}
            made = {keys[i]: pytensor.shared(x.data, shape=x.type.shape) for i, x in own.items()}
            self.shared = {i: made[key] for i, key in keys.items()}
            logp, *kept = clone_replace(outputs, {own[i]: x for i, x in self.shared.items()})
            self.point = model.initial_point()
            self.size = sum(x.size for x in self.point.values())
            self.compile_gradient(model, logp, self.point)
            kept, x = join_nonshared_inputs(self.point, kept, model.value_vars)
            self.expand = pytensor.function([x], kept, mode="NUMBA")
        for i, x in self.shared.items():
            x.set_value(constants[i].data)
        return names

    def expanded(self, names, points):
        kept = zip(*map(self.expand, points.reshape(-1, self.size)), strict=True)
        found = [np.reshape(x, points.shape[:2] + x[0].shape) for x in kept]
        return dict(zip(names, found, strict=True))

    def sample(self, model, seed, draws=500, tune=400, chains=2, **options):
        """The draws (chain, draw, ...) by name, and the sampler's statistics."""
        names = self.load(model)

        def gradient(x):
            value, slope = self.gradient(np.array(x))
            return float(value), slope

        compiled = nutpie.compiled_pyfunc.from_pyfunc(
            self.size,
            lambda: gradient,
            lambda *_: lambda x: {"x": np.array(x)},
            [np.dtype(float)],
            [(self.size,)],
            ["x"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(
                -1, 1, self.size
            ),
        )
        sizes = {"draws": draws, "tune": tune, "chains": chains, "cores": 1}
        gradient(np.zeros(self.size))  # numba compiles at the first call.
        began = time.process_time()
        trace = nutpie.sample(compiled, seed=seed, progress_bar=False, **sizes, **options)
        self.seconds = time.process_time() - began
        return self.expanded(names, trace.posterior["x"].values), trace.sample_stats
