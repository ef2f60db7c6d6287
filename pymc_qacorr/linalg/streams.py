"""Counter-based random numbers (SplitMix64).

numba's own generator takes 32-bit seeds, which collide within a large sample, and its state is
shared with the user's compiled code.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Vector, inlined, routine
from pymc_qacorr.linalg.basics import new_vector


def seeds(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Seeds for kernels: integers that float64 holds exactly."""
    return np.asarray(rng.integers(2**53, size=shape), dtype=np.float64)


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def hashed_uniform(seed: int, index: int) -> float:
    """Number `index` of the stream `seed`, strictly between 0 and 1."""
    bits = _mix(_mix(np.uint64(seed)) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15))
    return (np.float64(bits >> np.uint64(12)) + 0.5) / 2.0**52


class Stream(NamedTuple):
    seed: int
    #: One number, which every draw raises.
    n_used: Vector


@routine
def stream_of(seed: float) -> Stream:
    return Stream(int(seed), new_vector(1, 0.0))


@inlined
def uniform(stream: Stream) -> float:
    stream.n_used[0] += 1.0
    return hashed_uniform(stream.seed, int(stream.n_used[0]))


@routine
def normal(stream: Stream) -> float:
    return math.sqrt(-2.0 * math.log(uniform(stream))) * math.cos(2.0 * math.pi * uniform(stream))


@routine
def normals(n: int, stream: Stream) -> Vector:
    draws = new_vector(n, 0.0)
    for i in range(n):
        draws[i] = normal(stream)
    return draws


@routine
def gamma(shape: float, stream: Stream) -> float:
    """By Marsaglia and Tsang's method."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = uniform(stream) ** (1.0 / shape), shape + 1.0
    base = shape - 1.0 / 3.0
    while True:
        z = normal(stream)
        cube = (1.0 + z / math.sqrt(9.0 * base)) ** 3
        if cube > 0.0:
            log_chance = 0.5 * z * z + base * (1.0 - cube + math.log(cube))
            if math.log(uniform(stream)) < log_chance:
                return boost * base * cube


@inlined
def _is_below_exp(value: float, x: float) -> bool:
    """For a negative x. Two polynomials enclose exp(x), and mostly decide without it."""
    above = 1.0 + x * (1.0 + 0.5 * x)
    return value < above + x * x * x / 6.0 or (value < above and value < math.exp(x))


@routine
def truncated_normal(lower: float, upper: float, stream: Stream) -> float:
    """A standard normal between these bounds, by Robert's (1995) rejection methods."""
    sign = -1.0 if lower + upper < 0.0 else 1.0
    lower, upper = (lower, upper) if sign > 0.0 else (-upper, -lower)
    if not lower < upper:
        return sign * lower
    peak = max(lower, 0.0)
    while upper * upper - peak * peak < 4.0:  # The density is nearly flat.
        z = lower + (upper - lower) * uniform(stream)
        if _is_below_exp(uniform(stream), 0.5 * (peak * peak - z * z)):
            return sign * z
    while lower < -0.5:  # Most of the normal is inside.
        z = normal(stream)
        if lower < z < upper:
            return sign * z
    rate = 0.5 * (lower + math.sqrt(lower * lower + 4.0))
    while True:
        z = lower - math.log(uniform(stream)) / rate
        if z < upper and _is_below_exp(uniform(stream), -0.5 * (z - rate) ** 2):
            return sign * z
