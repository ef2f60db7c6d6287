"""The rows of a block of groups with their means and sds, given their correlations."""

from typing import NamedTuple

from pymc_qacorr.compiled import (
    InLanes,
    Matrix,
    Vector,
    empty,
    empty_stack,
    flat_view,
    numbers_of,
    routine,
    twin,
    viewer,
)
from pymc_qacorr.laws.posteriors.group_margins import Margins, normal_at, normal_pullback
from pymc_qacorr.laws.rows.row_density import total_density
from pymc_qacorr.linalg.basics import accumulate, add_to, new_vector, zeros
from pymc_qacorr.linalg.blocks import add_lane, add_lanes, gathered, scatter
from pymc_qacorr.linalg.products import product, weighted_rows

_margins_in = viewer(Margins)
_normal_at, _normal_pullback = twin(normal_at), twin(normal_pullback)
_zeros, _new_vector = twin(zeros), twin(new_vector)


class Table(NamedTuple):
    """The fields of `Rows`, sorted by group."""

    values: Matrix
    is_seen: Matrix
    ones: Vector
    covariates: Matrix
    counts: Vector
    #: Where each group's rows start, and where the last one's end.
    starts: Vector
    #: (group, covariate).
    covariate_means: Matrix


class Data(NamedTuple):
    rows: Table
    #: A row for each group's `Margins`, and its layout.
    margins: Matrix
    margins_layout: Vector


class MarginTables(NamedTuple):
    """Coordinates, their gradients, or a draw. The sds and the means have a row for each group."""

    sd: Matrix
    slopes: Matrix
    mean: Matrix


class Below(NamedTuple):
    """All that depends on the groups' matrices, and where its results are added."""

    data: Data
    z: MarginTables
    z_bar: MarginTables
    slopes: Matrix
    slopes_bar: Matrix
    #: Its means are where the centered covariates are zero. It is empty unless it is wanted.
    draw: MarginTables


class _Law(NamedTuple):
    """The numbers of a block's means and covariances, or of their gradients."""

    means: Matrix
    covariance: Matrix


@routine
def _likelihood(
    rows: Table, g: int, lane: int, law: _Law, law_bar: _Law, slopes: Matrix, slopes_bar: Matrix
) -> float:
    """Group g's. It sets the gradients in its lane."""
    first, stop, p = int(rows.starts[g]), int(rows.starts[g + 1]), len(law.means)
    covariance, residuals, n = empty_stack(1, p, p), empty(stop - first, p), stop - first
    for k in range(p * p):
        flat_view(covariance[0])[k] = law.covariance[k, lane]
    for i in range(n):
        for j in range(p):
            residuals[i, j] = rows.values[first + i, j] - rows.ones[first + i] * law.means[j, lane]
    design = empty(n, len(slopes))
    for k in range(len(slopes)):
        for i in range(n):
            own_mean = rows.ones[first + i] * rows.covariate_means[g, k]
            design[i, k] = rows.covariates[first + i, k] - own_mean
    if len(slopes):
        accumulate(residuals, -1.0, product(design, slopes))
    is_seen, counts = rows.is_seen[first:stop], rows.counts[first:stop]
    value, covariance_bar, residuals_bar = total_density(
        covariance, residuals, is_seen, new_vector(n, 0.0), counts, new_vector(n, 1.0)
    )
    if len(slopes):
        accumulate(slopes_bar, -1.0, product(design.T, residuals_bar))
    for j, bar in enumerate(weighted_rows(rows.ones[first:stop], residuals_bar)):
        law_bar.means[j, lane] = -bar
    for k in range(p * p):
        law_bar.covariance[k, lane] = flat_view(covariance_bar[0])[k]
    return value


class BlockRows(NamedTuple):
    #: The log density of the rows and the margins' coordinates, but for a constant.
    value: float
    corr_bar: InLanes[Matrix]


@routine
def block_rows(members: Vector, corr: InLanes[Matrix], below: Below) -> BlockRows:
    data, z, z_bar, slopes, slopes_bar, draw = below
    own = _margins_in(data.margins_layout, gathered(data.margins, members))
    normal = _normal_at(own, corr, gathered(z.sd, members), gathered(z.mean, members))
    means_bar, covariance_bar = _new_vector(len(corr), 0.0), _zeros(len(corr))
    law = _Law(numbers_of(normal.means), numbers_of(normal.covariance))
    law_bar, value = _Law(numbers_of(means_bar), numbers_of(covariance_bar)), new_vector(1, 0.0)
    add_lanes(numbers_of(normal.log_prior), len(members), value)
    for lane in range(len(members)):
        g = int(members[lane])
        value[0] += _likelihood(data.rows, g, lane, law, law_bar, slopes, slopes_bar)
        if len(draw.sd):
            add_lane(numbers_of(normal.sds), lane, draw.sd[g])
            add_lane(law.means, lane, draw.mean[g])
            add_to(draw.mean[g], -1.0, weighted_rows(data.rows.covariate_means[g], slopes))
    bars = _normal_pullback(own, corr, normal, covariance_bar, means_bar)
    scatter(numbers_of(bars.sds_z), members, z_bar.sd)
    scatter(numbers_of(bars.means_z), members, z_bar.mean)
    return BlockRows(value[0], bars.corr)
