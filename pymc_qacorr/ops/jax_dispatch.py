"""JAX versions of the Ops. Importing this module imports jax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pytensor.link.jax.dispatch import jax_funcify

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.gaussian import tables
from pymc_qacorr.ops import geometry as ops
from pymc_qacorr.ops import jax_distance
from pymc_qacorr.ops import jax_geometry as geometry
from pymc_qacorr.ops.base import KernelOp
from pymc_qacorr.ops.normalizer import FixedNormalizer, SigmaTable


def _with_gradients(function: Callable[..., Array], *positions: int) -> Callable[..., Any]:
    def value_and_gradients(*inputs: Array) -> tuple[Array, ...]:
        frozen = jax.lax.stop_gradient(inputs)
        return function(*inputs), *jax.grad(function, positions)(*frozen)

    return value_and_gradients


@jax.custom_jvp
def _squared_distance(*inputs: Array) -> Any:
    return jax_distance.squared_distance(*inputs)


@_squared_distance.defjvp
def _danskin(primals: Any, tangents: Any) -> Any:
    outputs = geometry.not_differentiable(jax_distance.squared_distance)(*primals)
    change = jnp.vdot(outputs[1], tangents[0]) + jnp.vdot(outputs[2], tangents[1])
    return outputs, (change, *map(jnp.zeros_like, outputs[1:]))


def _chart_factor_pullback(factor: Array, powers: Array, *cotangents: Array) -> Array:
    x = (factor / jnp.diag(factor)[:, None])[np.tril_indices(len(powers), -1)]
    return jax.vjp(lambda x: geometry.chart_factor(x, powers), x)[1](cotangents)[0]


def _correlation_factor_pullback(factor: Array, factor_bar: Array) -> Array:
    whitened = jnp.tril(factor.T @ factor_bar)
    inverse = geometry.orbit_of(factor).inverse
    return jnp.nan_to_num(0.5 * inverse.T @ (whitened + jnp.tril(whitened, -1).T) @ inverse)


def _normal_point_pullback(center: Array, coordinates: Array, *others: Array) -> Any:
    return jax.vjp(lambda *x: geometry.normal_point(*x)[:3], center, coordinates)[1](others[-4:-1])


def _excess(center: Array, sigma: Any, n_nodes: int) -> Array:
    return tables.learned_excess(center, sigma, len(center), n_nodes, geometry.log_sphere_mean, jnp)


def _traced_normalizer(center: Array, sigma: Array) -> Array:
    """For data that JAX traces. Data frozen into constants never gets here."""
    p = len(center)
    flat = n_pairs(p) * jnp.log(np.sqrt(2 * np.pi) * sigma)
    return flat + _excess(center, jnp.asarray(sigma), 4 * tables.default_nodes(p))


def _traced_table(center: Array, _n_nodes: Array) -> Array:
    p = len(center)
    excess_at = jax.vmap(lambda sigma: _excess(center, sigma, tables.default_nodes(p)))
    return tables.table_from(excess_at, p, jnp)


_sphere_mean = _with_gradients(geometry.log_sphere_mean, 0, 2)
_FUNCTIONS: dict[type[KernelOp], Callable[..., Any]] = {
    ops.ChartFactor: geometry.chart_factor,
    ops.ChartFactorPullback: _chart_factor_pullback,
    ops.Correlation: geometry.correlation,
    ops.CorrelationPullback: lambda factor, bar: jax.vjp(geometry.correlation, factor)[1](bar)[0],
    ops.CorrelationFactor: geometry.correlation_factor,
    ops.CorrelationFactorPullback: _correlation_factor_pullback,
    ops.LogVolume: _with_gradients(geometry.log_volume, 0),
    ops.SquaredDistance: _squared_distance,
    ops.NormalPoint: geometry.normal_point,
    ops.NormalPointPullback: _normal_point_pullback,
    ops.Coordinates: geometry.coordinates_at,
    ops.LogSphereMean: _sphere_mean,
    ops.LogSphereMeans: jax.vmap(_sphere_mean, (0, None, 0, 0)),
    FixedNormalizer: _with_gradients(_traced_normalizer, 0, 1),
    SigmaTable: _traced_table,
}


@jax_funcify.register(KernelOp)
def kernel_op(op: KernelOp, **_options: Any) -> Callable[..., Any]:
    function = _FUNCTIONS[type(op)]
    # `float` is float64, or float32 where PyTensor runs JAX in single precision.
    return lambda *inputs: function(*(jnp.asarray(value, float) for value in inputs))
