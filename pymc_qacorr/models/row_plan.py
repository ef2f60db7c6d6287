"""What the kernel of a `correlation_model` needs to know of it."""

import math
from typing import Any

import numpy as np

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.compat.support_points import START_ABOVE
from pymc_qacorr.compiled import flattened, layout_of, packed
from pymc_qacorr.distributions.group_priors import GROUP_NU, spread_priors
from pymc_qacorr.distributions.hyperpriors import DEFAULT_RANK, hyperprior_of
from pymc_qacorr.laws.coordinates.linear import Slopes
from pymc_qacorr.laws.coordinates.steps import AT_CENTER
from pymc_qacorr.laws.posteriors.adaptive_matrix import AdaptiveDraw, AdaptivePoint
from pymc_qacorr.laws.posteriors.group_margins import Margins
from pymc_qacorr.laws.posteriors.group_rows import Data, MarginTables, Table
from pymc_qacorr.laws.posteriors.parts import LogNormals
from pymc_qacorr.laws.posteriors.pooled_groups import Groups, GroupsPoint
from pymc_qacorr.laws.posteriors.row_posterior import RowDraw, RowPlan, RowPoint
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.laws.student import log_t_constant
from pymc_qacorr.models.margins import Layout
from pymc_qacorr.models.ready_model import Posterior, Slot, laid_out, normal_constant
from pymc_qacorr.models.row_guides import Guides, pairwise_guide
from pymc_qacorr.ops.posterior_ops import RowPosterior, RowVariables
from pymc_qacorr.records.row_record import ROWS


def _margins_constant(margins: Margins, layout: Layout) -> float:
    """That of their priors and of their coordinates' Jacobian."""
    own, shape = layout.positions, margins.means.shape
    weights = (np.broadcast_to(x, shape)[:, own] for x in (margins.sd_weight, margins.mean_weight))
    roots = (np.linalg.slogdet(x[..., own])[1].sum() for x in (margins.sd_root, margins.mean_root))
    return normal_constant(*(1 / x for x in weights)) + sum(roots)


def _groups(guides: Guides) -> tuple[Groups, float]:
    """With the constant of their law and of its priors."""
    p, own, none, nothing = (
        guides.top.estimates.shape[-1],
        guides.groups,
        np.empty(0),
        np.empty((0, 0)),
    )
    if own is None:
        return Groups(none, nothing, nothing, none, nothing, nothing, 0, LogNormals(none, none)), 0
    groups = Groups(
        at_center=np.flatnonzero(own.chart == AT_CENTER),
        estimated=own.estimated,
        sizes=own.sizes,
        others=np.flatnonzero(own.chart != AT_CENTER),
        guides=packed(own)[own.chart != AT_CENTER],
        origin=np.linalg.cholesky(guides.top.estimates),
        nu=GROUP_NU,
        spreads=LogNormals(*np.transpose(list(spread_priors(p).values()))),
    )
    of_groups = len(own.sizes) * log_t_constant(GROUP_NU, n_pairs(p)).value
    return groups, of_groups + normal_constant(groups.spreads.sds)


def _data(rows: Rows, margins: Margins, layout: Layout) -> Data:
    starts = np.searchsorted(rows.groups, range(len(layout.offsets) + 1))
    own = rows.values, rows.is_seen, rows.ones, rows.covariates, rows.counts
    shapes, numbers = flattened(margins)
    return Data(Table(*own, starts, layout.offsets), numbers, layout_of(shapes))


def _slots(guides: Guides, layout: Layout, n_groups: int) -> tuple[RowPoint, RowDraw]:
    """The kernel's records, with a `Slot` in place of each array."""
    *tops, p, _ = guides.top.estimates.shape
    d, rank, is_pooled = n_pairs(p), min(DEFAULT_RANK, p - 1), guides.groups is not None
    top, groups = "population" if is_pooled else "corr", [n_groups] * len(layout.group_dims)

    def of_top(suffix: str, *shape: int) -> Any:
        return Slot.stacked(f"{top}_{suffix}" if suffix else top, tops, shape)

    def of_groups(name: str, *shape: int) -> Any:
        return Slot.stacked(name, groups, shape)

    def if_pooled(*shape: int) -> Any:
        count = n_groups * is_pooled
        return Slot((count, math.prod(shape)), {"corr": (count, *shape)})

    spreads = Slot.scalars(list(spread_priors(p)) if is_pooled else [])
    weights = of_top("weights_scale", rank * (p > 3)), of_top("weights_z", p, rank)
    slopes, q = Slot.of("slopes", len(layout.centers), p), len(layout.positions)
    point = RowPoint(
        AdaptivePoint(*weights, of_top("sigma_z"), of_top("nu_z"), of_top("", d)),
        GroupsPoint(spreads, if_pooled(d)),
        MarginTables(of_groups(layout.sd, q), slopes, of_groups(layout.intercept, q)),
    )
    learned = of_top("center", p, p), of_top("sigma"), of_top("nu")
    draw = RowDraw(
        AdaptiveDraw(*weights, *learned, of_top("", p, p)),
        GroupsPoint(spreads, if_pooled(p, p)),
        MarginTables(of_groups("sd", p), slopes, of_groups("mean", p)),
    )
    return point, draw


def row_posterior(
    rows: Rows, guides: Guides, margins: Margins, slopes: Slopes, layout: Layout
) -> Posterior:
    """`rows` are sorted by group."""
    (n_groups, p), (groups, constant) = margins.means.shape, _groups(guides)
    point, draw = _slots(guides, layout, n_groups)
    (point_layout, coordinates), (draw_layout, stored) = laid_out(point), laid_out(draw)
    hyperprior, top = hyperprior_of(p), point.top
    standard = np.ones(top.weights_z.size + top.sigma_z.size + top.nu_z.size)
    constant += normal_constant(standard, np.full(top.weights_scale.size, hyperprior.scale_sd))
    plan = RowPlan(
        point_layout=point_layout,
        draw_layout=draw_layout,
        constant=constant + _margins_constant(margins, layout) + slopes.log_constant(),
        hyperprior=hyperprior,
        top_guides=np.atleast_2d(packed(pairwise_guide(guides.top))),
        groups=groups,
        slopes=slopes,
        data=_data(rows, margins, layout),
    )
    starts = {name: mean for name, (mean, _) in spread_priors(p).items()}
    starts["sigma"] += np.log(START_ABOVE)
    return Posterior(
        RowPosterior, RowVariables, plan, coordinates, stored, starts, ROWS, layout.completed
    )
