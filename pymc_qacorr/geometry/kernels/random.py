"""Counter-based random numbers (SplitMix64).

numba's own generator takes 32-bit seeds, which collide within a large sample, and its state is
shared with the user's compiled code.
"""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Vector, jit, routine


@jit
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@routine
def hashed_uniform(seed: int, index: int) -> float:
    """Number `index` of the stream `seed`, strictly between 0 and 1."""
    bits = _mix(_mix(np.uint64(seed)) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15))
    return (np.float64(bits >> np.uint64(12)) + 0.5) / 2.0**52


@jit
def uniform(stream: Array) -> float:
    """The next number of a stream, which is the array [seed, numbers used]."""
    stream[1] += 1.0
    return hashed_uniform(int(stream[0]), int(stream[1]))


@routine
def normal(stream: Vector) -> float:
    return math.sqrt(-2.0 * math.log(uniform(stream))) * math.cos(2.0 * math.pi * uniform(stream))
