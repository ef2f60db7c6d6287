"""JAX versions of the Ops. Importing this module imports jax."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from pytensor.graph.op import Op
from pytensor.link.jax.dispatch import jax_funcify

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.laws.normalizer import tables
from pymc_qacorr.ops import geometry as ops
from pymc_qacorr.ops import likelihood, normalizer
from pymc_qacorr.ops.base import KernelOp, Pullback
from pymc_qacorr.ops.constrained_ops import ConstrainedPoint
from pymc_qacorr.ops.jax import (
    bounded_chart,
    distance,
    gapped_rows,
    log_map,
    manifold,
    padded_study,
)
from pymc_qacorr.ops.jax.manifold import Outputs
from pymc_qacorr.ops.ordinal_ops import NeedsTheSweep
from pymc_qacorr.ops.random import MatrixRV
from pymc_qacorr.ops.row_ops import RowDensities, RowsRV, TotalDensity
from pymc_qacorr.ops.study_density import StudyDensities


def _with_gradients(function: Callable[..., Array], *positions: int) -> Callable[..., Outputs]:
    def value_and_gradients(*inputs: Array) -> tuple[Array, ...]:
        frozen = jax.lax.stop_gradient(inputs)
        return function(*inputs), *jax.grad(function, positions)(*frozen)

    return value_and_gradients


@jax.custom_jvp
def _squared_distance(*inputs: Array) -> tuple[Array, ...]:
    return distance.squared_distance(*inputs)


@_squared_distance.defjvp
def _danskin(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Outputs, Outputs]:
    outputs = manifold.not_differentiable(distance.squared_distance)(*primals)
    change = jnp.vdot(outputs[1], tangents[0]) + jnp.vdot(outputs[2], tangents[1])
    return outputs, (change, *map(jnp.zeros_like, outputs[1:]))


def _squared_lengths(lower: Array, rows: Array) -> tuple[Array, ...]:
    whitened = solve_triangular(lower, rows.T, lower=True).T
    inverse = solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    return jnp.square(whitened).sum(axis=1), whitened, inverse


def _excess(center: Array, sigma: Array | float, n_nodes: int) -> Array:
    return tables.learned_excess(center, sigma, len(center), n_nodes, manifold.log_sphere_mean, jnp)


def _traced_normalizer(center: Array, sigma: Array) -> Array:
    def log_z(center: Array, sigma: Array) -> Array:
        flat = n_pairs(len(center)) * jnp.log(np.sqrt(2 * np.pi) * sigma)
        return flat + _excess(center, jnp.asarray(sigma), 4 * tables.default_nodes(len(center)))

    value, center_bar, sigma_bar = _with_gradients(log_z, 0, 1)(center, sigma)
    return jnp.concatenate([jnp.array([value, sigma_bar]), center_bar.ravel()])


def _traced_table(center: Array, _n_nodes: Array) -> Array:
    p = len(center)
    excess_at = jax.vmap(lambda sigma: _excess(center, sigma, tables.default_nodes(p)))
    return tables.table_from(excess_at, p, jnp)


_sphere_mean = _with_gradients(manifold.log_sphere_mean, 0, 2)
_study = _with_gradients(padded_study.study_density, *StudyDensities.differentiable)
_FUNCTIONS: dict[type, Callable[..., Outputs]] = {
    ops.ChartFactor: manifold.chart_factor,
    ops.Correlation: manifold.correlation,
    ops.CorrelationFactor: manifold.correlation_factor,
    ops.LogVolume: _with_gradients(manifold.log_volume, 0),
    ops.SquaredDistance: _squared_distance,
    likelihood.CovarianceFactor: lambda x: jnp.linalg.cholesky(jnp.tril(x) + jnp.tril(x, -1).T),
    likelihood.SquaredLengths: _squared_lengths,
    ops.NormalPoint: manifold.normal_point,
    ops.Logarithm: log_map.logarithm,
    ConstrainedPoint: bounded_chart.constrained_point,
    ops.Entries: manifold.coordinates_to_entries,
    ops.Coordinates: manifold.entries_to_coordinates,
    StudyDensities: lambda *stacks: jax.lax.map(lambda one: _study(*one), stacks),
    RowDensities: gapped_rows.row_densities,
    TotalDensity: _with_gradients(gapped_rows.total_density, 0, 1),
    normalizer.LogSphereMean: _sphere_mean,
    normalizer.LogSphereMeans: jax.vmap(_sphere_mean, (0, None, 0, 0)),
    # JAX cannot call back, so data that it traces gets a learned center's quadrature.
    normalizer.FixedNormalizer: lambda *inputs: jax.vmap(_traced_normalizer)(*inputs[:2]),
    normalizer.SigmaTable: lambda *inputs: jax.vmap(_traced_table)(*inputs[:2]),
}


def _pullback(op: KernelOp, *arguments: Array) -> Outputs:
    """JAX differentiates the forward function itself, and so needs none of its outputs."""
    inputs = dict(enumerate(arguments[: len(op.kernel.inputs)]))
    cotangents = arguments[len(inputs) + len(op.kernel.outputs) :][: op.n_values]

    def values(*varied: Array) -> tuple[Array, ...]:
        changed = inputs | dict(zip(op.differentiable, varied, strict=True))
        return tuple(jax.tree.leaves(_FUNCTIONS[type(op)](*changed.values())))[: op.n_values]

    gradients = jax.vjp(values, *map(inputs.get, op.differentiable))[1](cotangents)
    return gradients if gradients[1:] else gradients[0]


@jax_funcify.register(KernelOp)
@jax_funcify.register(normalizer.FixedRows)
def kernel_op(op: Op, **_options: object) -> Callable[..., Outputs]:
    function = partial(_pullback, op.forward) if isinstance(op, Pullback) else _FUNCTIONS[type(op)]
    # `float` is float64, or float32 where PyTensor runs JAX in single precision.
    return lambda *inputs: function(*(jnp.asarray(value, float) for value in inputs))


@jax_funcify.register(NeedsTheSweep)
def _refuse_samplers(op: NeedsTheSweep, **_options: object) -> NoReturn:
    raise NotImplementedError(op.msg)  # JAX would drop the check.


@jax_funcify.register(MatrixRV)
@jax_funcify.register(RowsRV)
def _refuse_draws(op: MatrixRV, **_options: object) -> NoReturn:
    raise NotImplementedError(
        f"{op.name} cannot be drawn in JAX mode. Draw with mode='NUMBA' or the default mode: pass "
        "it to pm.draw, or as compile_kwargs={'mode': 'NUMBA'} to predictive sampling."
    )
