"""One Gibbs sweep over the latent normals behind ordinal answers, and over their cuts.

Given a row's other values, a latent is normal and truncated to its level. A cut that moved alone
would be stopped by the nearest latent, after O(1/n). So the latents move with the cuts: each keeps
its share of the way between its level's two cuts, or its distance from an outer level's one. Their
log density is then a quadratic in the cuts, and Metropolis steps in these cost nothing per row.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty_stack, empty_vector, kernel, routine
from pymc_qacorr.laws.rows.row_density import Inverses, end_of_run, inverse_for, inverses_of
from pymc_qacorr.linalg.basics import combined, new_vector, put, scaled
from pymc_qacorr.linalg.products import row_dot
from pymc_qacorr.linalg.streams import Stream, stream_of, truncated_normal, uniform

#: The prior sds of the cuts' mean, and of the log of each gap, around those of the anchors.
LOCATION_SD, LOG_GAP_SD = 1.5, 1.0
_ROUNDS, _STEP = 3, 4.0


class _Column(NamedTuple):
    """One variable in the rows of one group. Each field has an entry for each row."""

    #: From zero; negative at a gap.
    levels: Vector
    latents: Vector
    #: Given the row's other values.
    means: Vector
    precisions: Vector


class _Quadratic(NamedTuple):
    """The latents' log density after the cuts move by δ: -slope·δ - ½ δ'Hδ, with H tridiagonal."""

    slope: Vector
    diagonal: Vector
    beside: Vector
    #: The rows in each level.
    counts: Vector


@routine
def _draw_latents(column: _Column, cuts: Vector, stream: Stream) -> None:
    for i in range(len(column.levels)):
        level = int(column.levels[i])
        if level >= 0:
            mean, root = column.means[i], math.sqrt(column.precisions[i])
            lower = (cuts[level - 1] - mean) * root if level > 0 else -np.inf
            upper = (cuts[level] - mean) * root if level < len(cuts) else np.inf
            column.latents[i] = mean + truncated_normal(lower, upper, stream) / root


@routine
def _upper_shares(column: _Column, cuts: Vector) -> Vector:
    """How far each latent follows the cut above it. It follows the one below by the rest."""
    shares = new_vector(len(column.levels), 0.0)
    for i in range(len(shares)):
        level = int(column.levels[i])
        if level == 0:
            shares[i] = 1.0
        elif 0 < level < len(cuts):
            shares[i] = (column.latents[i] - cuts[level - 1]) / (cuts[level] - cuts[level - 1])
    return shares


@routine
def _quadratic(column: _Column, shares: Vector, n_cuts: int) -> _Quadratic:
    slope, diagonal = new_vector(n_cuts, 0.0), new_vector(n_cuts, 0.0)
    beside, counts = new_vector(n_cuts, 0.0), new_vector(n_cuts + 1, 0.0)
    for i in range(len(shares)):
        level = int(column.levels[i])
        if level < 0:
            continue
        precision, above, below = column.precisions[i], shares[i], 1.0 - shares[i]
        pull = precision * (column.latents[i] - column.means[i])
        counts[level] += 1.0
        if level < n_cuts:
            slope[level] += above * pull
            diagonal[level] += above * above * precision
            beside[level] += above * below * precision
        if level > 0:
            slope[level - 1] += below * pull
            diagonal[level - 1] += below * below * precision
    return _Quadratic(slope, diagonal, beside, counts)


@routine
def coordinates_of(cuts: Vector) -> Vector:
    """Their mean, and then the log of each gap."""
    coordinates = new_vector(len(cuts), 0.0)
    for k in range(len(cuts)):
        coordinates[0] += cuts[k] / len(cuts)
        if k > 0:
            coordinates[k] = math.log(cuts[k] - cuts[k - 1])
    return coordinates


@routine
def _cuts_at(coordinates: Vector) -> Vector:
    cuts, mean = new_vector(len(coordinates), 0.0), 0.0
    for k in range(1, len(cuts)):
        cuts[k] = cuts[k - 1] + math.exp(coordinates[k])
        mean += cuts[k] / len(cuts)
    for k in range(len(cuts)):
        cuts[k] += coordinates[0] - mean
    return cuts


@routine
def _log_target(coordinates: Vector, start: Vector, anchor: Vector, form: _Quadratic) -> float:
    """`start` are the cuts before the move, and `anchor` the prior's mean of the coordinates."""
    cuts, value, previous = _cuts_at(coordinates), 0.0, 0.0
    for k in range(len(cuts)):
        move, prior_sd = cuts[k] - start[k], LOG_GAP_SD if k > 0 else LOCATION_SD
        value -= move * (form.slope[k] + 0.5 * form.diagonal[k] * move + form.beside[k] * previous)
        value -= 0.5 * ((coordinates[k] - anchor[k]) / prior_sd) ** 2
        if k > 0:  # The Jacobian of stretching a level's latents.
            value += form.counts[k] * coordinates[k]
        previous = move
    return value


@routine
def _moved_cuts(cuts: Vector, anchors: Vector, form: _Quadratic, stream: Stream) -> Vector:
    """The steps' sizes depend on nothing that moves."""
    coordinates, anchor, rigid = coordinates_of(cuts), coordinates_of(anchors), LOCATION_SD**-2
    for k in range(len(cuts)):
        rigid += form.diagonal[k] + 2.0 * form.beside[k]
    current = _log_target(coordinates, cuts, anchor, form)
    for turn in range(_ROUNDS * len(cuts)):
        k = turn % len(cuts)
        precision = rigid if k == 0 else 1.5 * form.counts[k] + LOG_GAP_SD**-2
        before = coordinates[k]
        coordinates[k] += _STEP * (2.0 * uniform(stream) - 1.0) / math.sqrt(precision)
        proposed = _log_target(coordinates, cuts, anchor, form)
        if math.log(uniform(stream)) < proposed - current:
            current = proposed
        else:
            coordinates[k] = before
    return _cuts_at(coordinates)


@routine
def _update(column: _Column, cuts: Vector, anchors: Vector, stream: Stream) -> None:
    """The latents and the cuts, in place."""
    _draw_latents(column, cuts, stream)
    shares = _upper_shares(column, cuts)
    moved = _moved_cuts(cuts, anchors, _quadratic(column, shares, len(cuts)), stream)
    for i in range(len(shares)):
        level = int(column.levels[i])
        if 0 <= level < len(cuts):
            column.latents[i] += shares[i] * (moved[level] - cuts[level])
        if level > 0:
            column.latents[i] += (1.0 - shares[i]) * (moved[level - 1] - cuts[level - 1])
    for k in range(len(cuts)):
        cuts[k] = moved[k]


class _Group(NamedTuple):
    """Its rows, in runs with the same gaps."""

    values: Matrix
    residuals: Matrix
    levels: Matrix
    #: The number of each row's run, and each run's precision matrix.
    runs: Vector
    precisions: Stack


@routine
def _update_variable(group: _Group, j: int, cuts: Vector, anchors: Vector, stream: Stream) -> None:
    n = len(group.values)
    column = _Column(empty_vector(n), empty_vector(n), empty_vector(n), empty_vector(n))
    for i in range(n):
        column.levels[i], column.latents[i] = group.levels[i, j], group.values[i, j]
        if column.levels[i] >= 0:
            precision = group.precisions[int(group.runs[i])]
            pull, column.precisions[i] = (
                row_dot(precision, j, group.residuals, i, 0),
                precision[j, j],
            )
            column.means[i] = column.latents[i] - pull / column.precisions[i]
    _update(column, cuts, anchors, stream)
    for i in range(n):
        group.residuals[i, j] += column.latents[i] - group.values[i, j]
        group.values[i, j] = column.latents[i]


@routine
def _store_precision(inverses: Inverses, number: float, is_seen: Vector, place: Matrix) -> None:
    put(inverse_for(inverses, number, is_seen).precision, place)


class _Runs(NamedTuple):
    numbers: Vector
    precisions: Stack


@routine
def _runs_of(inverses: Inverses, is_seen: Matrix, matrix_of: Vector) -> _Runs:
    (n, p), count, start = is_seen.shape, 0, 0
    numbers = empty_vector(n)
    while start < n:
        end = end_of_run(is_seen, matrix_of, start)
        for i in range(start, end):
            numbers[i] = count
        count, start = count + 1, end
    precisions = empty_stack(count, p, p)
    for i in range(n):
        if i == 0 or numbers[i] != numbers[i - 1]:
            _store_precision(inverses, matrix_of[i], is_seen[i], precisions[int(numbers[i])])
    return _Runs(numbers, precisions)


class Swept(NamedTuple):
    values: Matrix
    cuts: Matrix


@kernel("(g,p,p),(n),(n,p),(n,p),(n,p),(n,p),(m),(m,c),(c),(p),()->(n,p),(m,c)")
def sweep(
    covariances: Stack,
    matrix_of: Vector,
    values: Matrix,
    means: Matrix,
    is_seen: Matrix,
    levels: Matrix,
    group_sizes: Vector,
    cuts: Matrix,
    anchors: Vector,
    n_cuts: Vector,
    seed: float,
) -> Swept:
    """The rows are sorted by group, and each group has its own `cuts`, variable after variable.

    A continuous variable has no cuts. A missing cell has no latent: it is integrated out.
    """
    swept, stream, start = Swept(scaled(1.0, values), scaled(1.0, cuts)), stream_of(seed), 0
    residuals = combined(1.0, values, -1.0, means)
    runs = _runs_of(inverses_of(covariances), is_seen, matrix_of)
    for number in range(len(cuts)):
        end, first = start + int(group_sizes[number]), 0
        group = _Group(
            swept.values[start:end],
            residuals[start:end],
            levels[start:end],
            runs.numbers[start:end],
            runs.precisions,
        )
        for j in range(len(n_cuts)):
            last = first + int(n_cuts[j])
            if last > first:
                _update_variable(
                    group, j, swept.cuts[number][first:last], anchors[first:last], stream
                )
            first = last
        start = end
    return swept
