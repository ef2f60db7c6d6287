"""What the kernel of a `correlation_model` needs to know of it."""

import numpy as np

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.compat.support_points import START_ABOVE
from pymc_qacorr.compiled import packed
from pymc_qacorr.distributions.group_priors import GROUP_NU, spread_priors
from pymc_qacorr.distributions.hyperpriors import DEFAULT_RANK, hyperprior_of
from pymc_qacorr.laws.coordinates.linear import Slopes
from pymc_qacorr.laws.posteriors.adaptive_matrix import AdaptiveDraw, AdaptivePoint
from pymc_qacorr.laws.posteriors.group_rows import Margins, Table
from pymc_qacorr.laws.posteriors.parts import LogNormals
from pymc_qacorr.laws.posteriors.row_posterior import (
    Data,
    Groups,
    MarginsDraw,
    MarginsPoint,
    RowDraw,
    RowPlan,
    RowPoint,
)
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
    p = guides.top.estimates.shape[-1]
    if guides.groups is None:
        return Groups(np.empty((0, 0)), np.eye(p), GROUP_NU, LogNormals(*np.empty((2, 0)))), 0.0
    spreads, own = LogNormals(*np.transpose(list(spread_priors(p).values()))), packed(guides.groups)
    constant = normal_constant(spreads.sds) + len(own) * log_t_constant(GROUP_NU, n_pairs(p)).value
    return Groups(own, np.linalg.cholesky(guides.top.estimates), GROUP_NU, spreads), constant


def _slots(guides: Guides, layout: Layout, n_groups: int) -> tuple[RowPoint, RowDraw]:
    *tops, p, _ = guides.top.estimates.shape
    d, rank, is_pooled = n_pairs(p), min(DEFAULT_RANK, p - 1), guides.groups is not None
    top, groups = "population" if is_pooled else "corr", [n_groups] * len(layout.group_dims)

    def of_top(suffix: str, *shape: int) -> Slot:
        return Slot.stacked(f"{top}_{suffix}" if suffix else top, tops, shape)

    def of_groups(name: str, *shape: int) -> Slot:
        return Slot.stacked(name, groups, shape)

    def if_pooled(*shape: int) -> Slot:
        return Slot.of("corr", n_groups * is_pooled, *shape)

    spreads = Slot.scalars(list(spread_priors(p)) if is_pooled else [])
    weights = of_top("weights_scale", rank * (p > 3)), of_top("weights_z", p, rank)
    slopes, q = Slot.of("slopes", len(layout.centers), p), len(layout.positions)
    point = RowPoint(
        spreads,
        AdaptivePoint(*weights, of_top("sigma_z"), of_top("nu_z"), of_top("", d)),
        if_pooled(d),
        MarginsPoint(of_groups(layout.sd, q), slopes, of_groups(layout.intercept, q)),
    )
    learned = of_top("center", p, p), of_top("sigma"), of_top("nu")
    draw = RowDraw(
        spreads,
        AdaptiveDraw(*weights, *learned, of_top("", p, p)),
        if_pooled(p, p),
        MarginsDraw(of_groups("sd", p), slopes, of_groups("mean", p)),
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
    table = Table(rows.values, rows.is_seen, rows.ones, rows.covariates, rows.counts)
    plan = RowPlan(
        point_layout=point_layout,
        draw_layout=draw_layout,
        constant=constant + _margins_constant(margins, layout) + slopes.log_constant(),
        hyperprior=hyperprior,
        top_guides=np.atleast_2d(packed(pairwise_guide(guides.top))),
        groups=groups,
        slopes=slopes,
        data=Data(table, np.searchsorted(rows.groups, range(n_groups + 1)), packed(margins)),
    )
    starts = {name: mean for name, (mean, _) in spread_priors(p).items()}
    starts["sigma"] += np.log(START_ABOVE)
    return Posterior(
        RowPosterior, RowVariables, plan, coordinates, stored, starts, ROWS, layout.completed
    )
