"""The normalizing constant Z(center, σ), by the default rule or one of the paper's."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike, Seed, n_pairs
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.tangent import coordinates_to_entries
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, correlations
from pymc_qacorr.inputs.numbers import one_of, positive_scalar, whole_number
from pymc_qacorr.laws.normalizer.chart_rules import DEFAULT_NODES, chart_integral, choose_proposal
from pymc_qacorr.laws.normalizer.local_rules import (
    cubature_integral,
    curvature_integral,
    leading_integral,
)
from pymc_qacorr.laws.normalizer.nodes import Integral, log_flat_normalizer
from pymc_qacorr.laws.normalizer.spherical import seconds_per_direction, spherical_integral
from pymc_qacorr.laws.normalizer.tempering import LEAST_STATES, seconds_per_state, tempered_integral
from pymc_qacorr.laws.parameters import Law, checked_law, distinct_laws

METHODS = (
    "auto",
    "spherical",
    "tempering",
    "laplace",
    "curvature",
    "cubature",
    "importance",
    "rqmc",
)
LARGEST_QUIET_ERROR = 0.05
_SEED = 0
_TEMPERING_GOAL, _TEMPERING_SECONDS = 0.035, 150.0
_LEAST_ESS = 30.0


@dataclass(frozen=True, eq=False)
class LogNormalizer:
    """log Z with its diagnostics. For batched parameters each number is an array."""

    value: Any
    #: Monte Carlo standard error, or a deterministic rule's estimate of its own error.
    stderr: Any
    #: Effective sample size of the weights; NaN for the expansions, which have no nodes.
    ess: Any
    #: E[ρ²], the right-hand side of the score equation for σ.
    mean_squared_distance: Any
    #: E[log_map(center, C)], the right-hand side of the score equation for the center.
    drift: Any
    n_nodes: Any
    rule: str


def _spherical(
    center: Array,
    sigma: float,
    n_nodes: int | None,
    rng: np.random.Generator,
    efficiency: float = 0,
) -> Integral | None:
    p = len(center)
    goal, seconds = (4e-5, 6.0) if p <= 5 else (5e-3, 3.0)
    if n_nodes is not None:
        return spherical_integral(center, sigma, 0.0, n_nodes / 2, rng, efficiency)
    return spherical_integral(
        center, sigma, goal, seconds / seconds_per_direction(p), rng, efficiency
    )


def _tempered(
    center: Array, sigma: float, n_nodes: int | None, rng: np.random.Generator
) -> Integral:
    if n_nodes is not None:
        return tempered_integral(center, sigma, 0.0, n_nodes, rng)
    affordable = _TEMPERING_SECONDS / seconds_per_state(len(center))
    return tempered_integral(center, sigma, _TEMPERING_GOAL, affordable, rng)


def _automatic(
    center: Array, sigma: float, n_nodes: int | None, rng: np.random.Generator
) -> Integral:
    p = len(center)
    if p == 2:
        value = float(log_flat_normalizer(1, sigma))
        return Integral(
            value=value,
            stderr=0.0,
            ess=np.inf,
            mean_squared_distance=sigma**2,
            mean_coordinates=np.zeros(1),
            n_nodes=0,
            rule="closed form",
        )
    can_temper = LEAST_STATES * seconds_per_state(p) < _TEMPERING_SECONDS
    efficiency = (0.01 if p <= 8 else 0.15) if can_temper else 0.0
    integral = _spherical(center, sigma, n_nodes, rng, efficiency)
    if integral is None or (can_temper and n_nodes is None and integral.stderr > _TEMPERING_GOAL):
        return _tempered(center, sigma, n_nodes, rng)
    return integral


@lru_cache(maxsize=1024)
def _remembered(center: bytes, p: int, sigma: float) -> Integral:
    factor = np.frombuffer(center).reshape(p, p)
    return _automatic(factor, sigma, None, np.random.default_rng(_SEED))


def default_integral(center: Array, sigma: float) -> Integral:
    """The estimate behind every fixed-parameter density: a function of its arguments alone."""
    # Rounded, so that factors which differ in the last bit share one seeded estimate.
    mantissa, exponent = np.frexp(center)
    rounded = np.ldexp(np.round(mantissa * 2.0**40), exponent - 40) + 0.0
    return _remembered(rounded.tobytes(), len(center), sigma)


def warn_if_rough(integral: Integral, consequence: str) -> None:
    if not integral.stderr <= LARGEST_QUIET_ERROR or (
        integral.n_nodes > 500 and integral.ess < _LEAST_ESS
    ):
        warnings.warn(
            f"log Z by {integral.rule} has a standard error of {integral.stderr:.2g} (ESS "
            f"{integral.ess:.0f}), and is reliable only below {LARGEST_QUIET_ERROR}. {consequence}",
            AccuracyWarning,
            stacklevel=3,
        )


def default_log_normalizers(center: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """log Z, E[ρ²] and the drift's coordinates for a batch, once per distinct law."""
    laws, index = distinct_laws(center, sigma)
    integrals = [default_integral(*law) for law in laws]
    if integrals:
        warn_if_rough(
            max(integrals, key=lambda integral: integral.stderr),
            "It is a constant, so it shifts log densities and evidence but no posterior.",
        )
    return (
        np.array([integral.value for integral in integrals])[index],
        np.array([integral.mean_squared_distance for integral in integrals])[index],
        np.reshape([i.mean_coordinates for i in integrals], (-1, n_pairs(center.shape[-1])))[index],
    )


def log_normalizer(
    center: MatrixLike,
    sigma: ArrayLike,
    method: str = "auto",
    *,
    n_nodes: int | None = None,
    rng: Seed = None,
    df: float = 5.0,
    inflation: float | None = None,
) -> LogNormalizer:
    r"""The log of `QACorrGaussian`'s normalizing constant, with its error.

    $$Z = \int \exp(-\rho(C, \text{center})^2 / 2\sigma^2) \, d\mathrm{vol}(C)$$

    Parameters
    ----------
    center : array_like or DataFrame
        A correlation matrix, or a stack.
    sigma : float or array_like
        The spread.
    method : str, default "auto"
        ``"auto"`` uses ``"spherical"`` designs in normal coordinates, and ``"tempering"`` where
        their weights collapse. The paper's rules are ``"laplace"`` (the leading term),
        ``"curvature"`` (the corrected one), ``"cubature"`` (p ≤ 4), and ``"importance"`` and
        ``"rqmc"`` in the chart.
    n_nodes : int, optional
        Roughly how many nodes to use, in place of the rule's own choice.
    rng : int, Generator or SeedSequence, optional
        The seed of the randomized rules. Without one a fixed seed is used, so results repeat.
    df, inflation : float, optional
        Degrees of freedom and scale factor of the chart rules' Student-t proposal. Without an
        inflation, a pilot run chooses it.

    Returns
    -------
    LogNormalizer
        `value` and `stderr`; the `rule`, its `n_nodes` and their `ess`; and the law's
        `mean_squared_distance` and `drift`, which is the mean of ``log_map(center, C)``.

    Warns
    -----
    AccuracyWarning
        If the error passes 0.05.

    References
    ----------
    Kisung You, *Exact Likelihood and Sampling for Riemannian Gaussian Distributions on Correlation
    Matrices*.

    Examples
    --------
    With two variables, Z is that of a normal distribution:

    >>> print(f"{np.exp(qa.log_normalizer(np.eye(2), sigma=1.0).value):.4f}")
    2.5066
    """
    one_of(method, "method", METHODS)
    centers = correlations(center, "center", LARGEST_DISTRIBUTION)
    laws, index = distinct_laws(*checked_law(Law(centers, sigma))[:2])
    n_nodes = None if n_nodes is None else whole_number(n_nodes, "n_nodes", 32)
    df = positive_scalar(df, "df")
    inflation = None if inflation is None else positive_scalar(inflation, "inflation")

    def integrate(factor: Array, scale: float) -> Any:
        generator = np.random.default_rng(_SEED if rng is None else rng)
        if method == "auto" and n_nodes is None and rng is None:
            return default_integral(factor, scale)
        if method in ("importance", "rqmc"):
            proposal = choose_proposal(factor, scale, df, inflation, method == "rqmc", generator)
            return chart_integral(proposal, n_nodes or DEFAULT_NODES, generator)
        if method == "cubature":
            return cubature_integral(factor, scale, n_nodes)
        if method in ("laplace", "curvature"):
            return (leading_integral if method == "laplace" else curvature_integral)(factor, scale)
        if method == "spherical":
            return _spherical(factor, scale, n_nodes, generator)
        rule = _tempered if method == "tempering" else _automatic
        return rule(factor, scale, n_nodes, generator)

    integrals = [integrate(*law) for law in laws]
    warn_if_rough(
        max(integrals, key=lambda integral: integral.stderr),
        "Raise n_nodes, or use method='auto' or 'tempering'.",
    )
    value, stderr, ess, squares, coordinates, counts = (
        np.array(column)[index] for column in list(zip(*integrals, strict=True))[:-1]
    )
    drift = centers.with_labels(coordinates_to_entries(centers.factor, coordinates))
    rule = "; ".join(dict.fromkeys(integral.rule for integral in integrals))
    return LogNormalizer(
        value=value,
        stderr=stderr,
        ess=ess,
        mean_squared_distance=squares,
        drift=drift,
        n_nodes=counts,
        rule=rule,
    )
