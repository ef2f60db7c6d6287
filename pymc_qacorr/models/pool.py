"""The arguments of `pooling_model`, checked, and in one order of the studies and the variables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, MatrixLike, NumbersLike
from pymc_qacorr.compat.graph_types import Parameter, Tensor
from pymc_qacorr.distributions.arguments import as_given, numbers
from pymc_qacorr.distributions.checked_law import center_argument
from pymc_qacorr.distributions.qa import QACorrStudentT
from pymc_qacorr.distributions.sample_correlations import CHECKS, read_scales
from pymc_qacorr.distributions.study_checks import check_sizes, warn_of_nearly_singular
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.alignment import Argument, aligned
from pymc_qacorr.inputs.constraints import name_pairs
from pymc_qacorr.inputs.labels import Labels, listing, storable
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.inputs.reported import as_stack, read_sizes, read_studies
from pymc_qacorr.models.by_study import study_table
from pymc_qacorr.models.moderators import chosen_columns, cleaned, design_of, warn_of_gaps
from pymc_qacorr.models.reliabilities import (
    corrected,
    read_reliabilities,
    reliability_table,
    with_shared,
)
from pymc_qacorr.records.moderator_design import Moderators
from pymc_qacorr.records.study_coords import coords_of

CENTER_NU = 10.0


class Pool(NamedTuple):
    keys: Labels
    labels: Labels
    studies: Array
    sizes: Array
    #: Each a prior or a value.
    center: Parameter
    spreads: dict[str, Any]
    pair_scales: Array | None
    #: What else is known of each study, with its moderators.
    coords: pd.DataFrame
    moderators: Moderators | None
    reliabilities: Array | None
    #: The studies, corrected for those.
    corrected: Array


def center_sigma(p: int) -> float:
    return min(1.5, 6 / p)


def _vague_center(p: int) -> Tensor:
    """Heavy tails leave the overall strength to the data.

    A light-tailed prior on many correlations knows their root mean square almost exactly. It then
    moves the center along the line from the identity, and `strength_sd` grows to make up for it.
    """
    return QACorrStudentT.dist(CENTER_NU, np.eye(p), center_sigma(p))


def _check(studies: Matrices, sizes: Array, center: Argument, labels: Labels) -> None:
    if center.shape != (studies.p,) * 2:
        raise ValueError(f"center must be one {studies.p}×{studies.p} matrix, like the studies.")
    check_sizes(sizes, studies)
    warn_of_nearly_singular(studies, sizes)
    if len(pairs := np.argwhere(np.tril(np.isnan(studies.values).all(axis=0), -1))):
        warn(
            f"No study reports {listing(name_pairs(pairs, labels))}. There the pooled value comes "
            "from the prior, and from the need for a valid matrix."
        )


def _with_moderators(pool: Pool, table: pd.DataFrame) -> Pool:
    columns = {str(name): cleaned(str(name), x, pool.keys) for name, x in table.items()}
    if not columns:
        return pool
    moderators = design_of(pd.DataFrame(columns))
    warn_of_gaps(moderators, pool.studies, pool.labels)
    return pool._replace(moderators=moderators, coords=pool.coords.assign(**columns))


def read_pool(
    matrices: MatrixLike,
    n: NumbersLike | None,
    center: Parameter | None,
    spreads: dict[str, Parameter],
    pair_scales: MatrixLike | None,
    moderators: MatrixLike | None,
    reliabilities: MatrixLike | None,
) -> Pool:
    matrices = as_stack(matrices)
    studies = read_studies(matrices, "matrices")
    if len(studies.batch_shape) != 1:
        raise ValueError(
            f"matrices must be a stack of shape (studies, p, p), but has shape "
            f"{studies.values.shape}. Pass a list with a matrix for each study."
        )
    by_moderator = study_table(moderators, "moderators", studies.keys)
    by_variable = reliability_table(reliabilities, studies.keys)
    lined_up = aligned(
        center_argument(_vague_center(studies.p) if center is None else center),
        studies,
        read_sizes(n, matrices),
        *(numbers(value, name, CHECKS[name]) for name, value in spreads.items()),
        None if pair_scales is None else read_scales(pair_scales, "pair_scales"),
        *(table.rows for table in (by_moderator, by_variable) if table is not None),
    )
    studies, sizes = lined_up["matrices"], lined_up["n"].values
    labels = storable(lined_up.labels or range(studies.p))
    keys = storable(studies.keys or range(len(studies.values)))
    _check(studies, sizes, lined_up["center"], labels)
    coords = coords_of(matrices, studies.keys).reindex(range(len(keys)))
    pool = Pool(
        keys=keys,
        labels=labels,
        studies=studies.values,
        sizes=sizes,
        center=as_given(lined_up["center"]),
        spreads={name: as_given(lined_up[name]) for name in spreads},
        pair_scales=None if pair_scales is None else lined_up["pair_scales"].values,
        coords=coords,
        moderators=None,
        reliabilities=None,
        corrected=studies.values,
    )
    if reliabilities is not None:
        table = coords[[]] if by_variable is None else by_variable.in_order(lined_up)
        table = with_shared(table, reliabilities, coords)
        values = read_reliabilities(table, studies.values, labels, keys)
        pool = pool._replace(
            reliabilities=values, corrected=corrected(pool.studies, values, labels)
        )
    if by_moderator is not None:
        return _with_moderators(pool, by_moderator.in_order(lined_up))
    known = coords.assign(n=np.resize(sizes, len(keys)))
    return _with_moderators(pool, chosen_columns([] if moderators is None else moderators, known))
