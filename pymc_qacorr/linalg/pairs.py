"""Sums over all pairs of rows of two square matrices a and b, in O(p⁴).

P_ij is the entrywise product of row i of a and row j of b, and S_ij = P_ij + P_ji. The sums run
over j ≤ i only, a slab of pairs at a time.
"""

from typing import NamedTuple

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import LANES, Matrix, empty, inlined, lanes, load, routine, store
from pymc_qacorr.linalg.basics import filled, resized, whole_lanes, zeros
from pymc_qacorr.linalg.products import FULL, UPPER, product, shaped_product

#: A slab of this many numbers stays in the processor's cache.
_SLAB_SIZE = 8192


@inlined
def _slab_end(first: int, p: int) -> int:
    """Where the slab of the pairs with i = first, first + 1, ... stops."""
    stop = first + 1
    while stop < p and (stop + 1 - first) * (stop + 2 + first) // 2 * p <= _SLAB_SIZE:
        stop += 1
    return stop


class _Slab(NamedTuple):
    """A padded row for each pair j ≤ i."""

    #: S_ij.
    sums: Matrix
    #: w_ij P_ij + w_ji P_ji, halved for j = i.
    weighted: Matrix


@routine
def _slab_of(a: Matrix, b: Matrix, weights: Matrix, first: int, stop: int) -> _Slab:
    n_rows, width = (stop - first) * (stop + first + 1) // 2, whole_lanes(len(a))
    sums, weighted, top = empty(n_rows, width), empty(n_rows, width), 0
    for i in range(first, stop):
        for k in range(0, width, LANES):
            a_i, b_i = load(a, i, k), load(b, i, k)
            for j in range(i + 1):
                direct, mirror = a_i * load(b, j, k), load(a, j, k) * b_i
                mirror_weight = weights[j, i] if j < i else 0.0
                store(sums, top + j, k, direct + mirror)
                store(weighted, top + j, k, weights[i, j] * direct + mirror_weight * mirror)
        top += i + 1
    return _Slab(sums, weighted)


@inlined
def _add(total: Matrix, i: int, k: int, values: Array) -> None:
    store(total, i, k, load(total, i, k) + values)


@routine
def _add_to_gram(gram: Matrix, a: Matrix, b: Matrix, weights: Matrix, first: int) -> int:
    """Add one slab's terms in place, and return where the next begins."""
    stop = _slab_end(first, len(a))
    sums, weighted = _slab_of(a, b, weights, first, stop)
    terms = shaped_product(sums[:, : len(a)].T, FULL, weighted, FULL, UPPER)
    for i in range(len(a)):
        for k in range(i // LANES * LANES, len(a), LANES):
            _add(gram, i, k, load(terms, i, k))
    return stop


@routine
def pair_gram(a: Matrix, b: Matrix, weights: Matrix) -> Matrix:
    """The upper triangle of Σ_ij w_ij S_ij P_ij'. The lower one is not set."""
    gram, first = zeros(len(a)), 0
    while first < len(a):
        first = _add_to_gram(gram, a, b, weights, first)
    return gram


class PairSums(NamedTuple):
    """Row i is Σ_j weight_ij (G S_ij)∘b_j, or the same with a_j."""

    even_with_b: Matrix
    even_with_a: Matrix
    odd_with_b: Matrix
    odd_with_a: Matrix


@routine
def _add_to_sums(
    sums: PairSums, a: Matrix, b: Matrix, g: Matrix, even: Matrix, odd: Matrix, first: int
) -> int:
    """Add one slab's terms in place, and return where the next begins."""
    stop, top = _slab_end(first, len(a)), 0
    images = product(_slab_of(a, b, even, first, stop).sums, g)
    for i in range(first, stop):
        for k in range(0, images.shape[1], LANES):
            a_i, b_i, own = load(a, i, k), load(b, i, k), even[i, i] * load(images, top + i, k)
            even_b, even_a, odd_b, odd_a = own * b_i, own * a_i, lanes(0.0), lanes(0.0)
            for j in range(i):
                evenly = even[i, j] * load(images, top + j, k)
                oddly = odd[i, j] * load(images, top + j, k)
                a_j, b_j = load(a, j, k), load(b, j, k)
                even_b, odd_b = even_b + evenly * b_j, odd_b + oddly * b_j
                even_a, odd_a = even_a + evenly * a_j, odd_a + oddly * a_j
                _add(sums.even_with_b, j, k, evenly * b_i)
                _add(sums.even_with_a, j, k, evenly * a_i)
                _add(sums.odd_with_b, j, k, -1.0 * oddly * b_i)
                _add(sums.odd_with_a, j, k, -1.0 * oddly * a_i)
            _add(sums.even_with_b, i, k, even_b)
            _add(sums.even_with_a, i, k, even_a)
            _add(sums.odd_with_b, i, k, odd_b)
            _add(sums.odd_with_a, i, k, odd_a)
        top += i + 1
    return stop


@routine
def pair_sums(a: Matrix, b: Matrix, g: Matrix, even: Matrix, odd: Matrix) -> PairSums:
    """For a symmetric G, with the symmetric weights `even` and the antisymmetric weights `odd`."""
    p, width, first = len(a), whole_lanes(len(a)), 0
    rows, padded = filled(4 * p, width, 0.0), resized(g, width)
    sums = PairSums(rows[:p], rows[p : 2 * p], rows[2 * p : 3 * p], rows[3 * p :])
    while first < p:
        first = _add_to_sums(sums, a, b, padded, even, odd, first)
    return sums
