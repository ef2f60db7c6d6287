"""The paper's methods in the chart: its target density and metric-matched Student-t nodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.geometry.chart import chart_factor, chart_point
from pymc_qacorr.geometry.metric import DENSITY_TOLERANCE, squared_distance
from pymc_qacorr.geometry.tangent import chart_velocity, gradient_coordinates
from pymc_qacorr.geometry.volume import log_volume
from pymc_qacorr.laws.normalizer.nodes import Integral, Tally, combine, tally

DEFAULT_NODES = 32_768
_REPLICATES = 16
_PILOT_NODES = 512
_PILOT_INFLATIONS = (0.8, 1.0, 1.25, 1.6, 2.0)
_ENTRIES_AT_ONCE = 2**21


class ChartNodes(NamedTuple):
    factors: Array
    log_weights: Array
    coordinates: Array


class Proposal(NamedTuple):
    """Student's t around the center's chart point, with scale (inflation σ)² G⁻¹."""

    center: Array
    sigma: float
    df: float
    inflation: float
    quasi_random: bool

    @property
    def rule(self) -> str:
        kind = "randomized quasi-Monte Carlo" if self.quasi_random else "importance sampling"
        return f"{kind} in the chart (t with {self.df:g} df, inflation {self.inflation:g})"


def log_chart_target(x: Array, center: Array, sigma: float) -> tuple[Array, Array, Array]:
    """The unnormalized log density at chart points, their factors, and ∂ρ²/∂center."""
    no_powers = np.zeros(len(center))
    factors = chart_factor(x, no_powers)[0]
    squares, _, center_bar = squared_distance(factors, center, DENSITY_TOLERANCE)
    return log_volume(factors, no_powers)[0] - squares / (2 * sigma**2), factors, center_bar


def _standard_t(proposal: Proposal, n: int, rng: np.random.Generator) -> Array:
    d, df = n_pairs(len(proposal.center)), proposal.df
    if proposal.quasi_random:
        sobol = scipy.stats.qmc.Sobol(d + 1, seed=rng)
        cube = sobol.random_base2(int(np.ceil(np.log2(n))))[:n] + 2.0**-32
        normal, chi_square = special.ndtri(cube[:, 1:]), special.chdtri(df, cube[:, 0])
    else:
        normal, chi_square = rng.standard_normal((n, d)), rng.chisquare(df, n)
    return normal * np.sqrt(df / chi_square)[:, None]


def _nodes(proposal: Proposal, n: int, rng: np.random.Generator) -> ChartNodes:
    """`n` nodes, each with target density over proposal density as its weight."""
    center, df, scale = proposal.center, proposal.df, proposal.inflation * proposal.sigma
    t = _standard_t(proposal, n, rng)
    d = t.shape[1]
    log_proposal = (
        special.gammaln((df + d) / 2)
        - special.gammaln(df / 2)
        - d / 2 * np.log(df * np.pi * scale**2)
        - (df + d) / 2 * np.log1p(np.sum(t * t, axis=1) / df)
        + log_volume(center, np.zeros(len(center)))[0]
    )
    # The chart velocity of an orthonormal frame is a square root of G⁻¹.
    x = chart_point(center) + chart_velocity(center, scale * t)
    log_target, factors, center_bar = log_chart_target(x, center, proposal.sigma)
    coordinates = -0.5 * gradient_coordinates(center, center_bar)
    return ChartNodes(factors, log_target - log_proposal, coordinates)


def replicates(proposal: Proposal, n_nodes: int, rng: np.random.Generator) -> Iterator[ChartNodes]:
    """Independent sets of nodes, `n_nodes` in all, each small enough to hold."""
    count = max(_REPLICATES, -(-n_nodes * proposal.center.size // _ENTRIES_AT_ONCE))
    for i in range(count):
        if size := (n_nodes + i) // count:
            yield _nodes(proposal, size, rng)


def tally_of(nodes: ChartNodes) -> Tally:
    return tally(nodes.log_weights - np.log(len(nodes.log_weights)), nodes.coordinates)


def choose_proposal(
    center: Array,
    sigma: float,
    df: float,
    inflation: float | None,
    quasi_random: bool,
    rng: np.random.Generator,
) -> Proposal:
    """Without a given inflation, take the one with the largest ESS in a pilot run."""
    if inflation is None:
        seed = rng.integers(2**63)

        def pilot_ess(candidate: float) -> float:
            pilot = Proposal(
                center=center, sigma=sigma, df=df, inflation=candidate, quasi_random=False
            )
            nodes = _nodes(pilot, _PILOT_NODES, np.random.default_rng(seed))
            return combine([[tally_of(nodes)]], "").ess

        inflation = max(_PILOT_INFLATIONS, key=pilot_ess)
    return Proposal(
        center=center, sigma=sigma, df=df, inflation=inflation, quasi_random=quasi_random
    )


def chart_integral(proposal: Proposal, n_nodes: int, rng: np.random.Generator) -> Integral:
    return combine([list(map(tally_of, replicates(proposal, n_nodes, rng)))], proposal.rule)
