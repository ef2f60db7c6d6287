"""Studies for which the law of sample correlations is undefined, or a poor approximation."""

from dataclasses import replace

import numpy as np

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array
from pymc_qacorr.distributions.shapes import check_fits
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.inputs.matrices import indices_of
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.inputs.reported import counted_variables, is_measured
from pymc_qacorr.laws.studies.pattern import effective_size
from pymc_qacorr.laws.studies.stack_density import LEAST_PIVOT

#: A study is nearly singular if some combination of its variables has less than this variance, and
#: less than this share of what the other studies and its own sample size would give it.
_SMALL_VARIANCE, _SMALL_SHARE = 0.05, 0.125
NEARLY_SINGULAR_ADVICE = (
    "Check the entries. If they are right, make one of those pairs a gap (NaN): the study is then "
    "scored on Fisher's z, as an indefinite one is."
)


def check_sizes(sizes: Array, studies: Matrices) -> None:
    """Of the studies, only the gaps count."""
    if studies.batch_shape:
        check_fits({"n": sizes.shape}, studies.batch_shape, studies.name)
    sizes, counts = np.broadcast_arrays(sizes, counted_variables(studies.values))
    has_keys = sizes.shape == (len(studies.keys or ()),)
    studies = replace(studies, batch_keys=studies.batch_keys if has_keys else ())
    if missing := indices_of(~np.isfinite(sizes)):
        raise ValueError(
            f"n is missing or infinite for {studies.describe_all(missing)}. Give each study its "
            "sample size, or leave it out. For true matrices, use qa.QACorrStudentT."
        )
    if small := indices_of(effective_size(sizes, counts) < 1 - ROUNDING_TOLERANCE):
        size, count = sizes[small[0]], counts[small[0]]
        raise ValueError(
            f"n is too small for {studies.describe_all(small)}: {count} variables need at least "
            f"{1 - effective_size(0, count):g} rows, not {size:g}. Leave out the study, or some of "
            "its variables."
        )
    if poor := indices_of(sizes <= counts + 2):
        warn(
            f"n is at most two above the number of variables in {studies.describe_all(poor)}, "
            "where the law of sample correlations is a poor approximation. Compare with a fit "
            "without them.",
            AccuracyWarning,
        )


def nearly_singular(studies: Array, sizes: Array) -> Array:
    """Which of a stack are positive definite, but barely so where the others are not.

    The distance to such a matrix grows without bound, although its entries are ordinary. So it
    inflates the spread, until rounding makes it indefinite and its density jumps back.
    """
    flags, is_known = np.zeros(len(studies), dtype=bool), ~np.isnan(studies)
    totals, counts = np.nansum(studies, axis=0), is_known.sum(axis=0)
    for k, (study, n) in enumerate(zip(studies, np.broadcast_to(sizes, flags.shape), strict=True)):
        block = np.ix_(*[np.flatnonzero(is_measured(study))] * 2)
        own, n_others = study[block], counts[block] - 1
        if len(own) < 3 or np.isnan(own).any():  # One pair, or holes: on Fisher's z already.
            continue
        variances, directions = np.linalg.eigh(own)
        if not LEAST_PIVOT**2 < variances[0] < _SMALL_VARIANCE:
            continue
        others = np.where(n_others > 0, (totals[block] - own) / np.maximum(n_others, 1), own)
        usual = directions[:, 0] @ others @ directions[:, 0]
        by_chance = max(1 - np.sqrt(len(own) / n), 0.0) ** 2  # Marchenko and Pastur's lower edge.
        flags[k] = variances[0] < _SMALL_SHARE * by_chance * usual
    return flags


def warn_of_nearly_singular(studies: Matrices, sizes: Array) -> None:
    stack = studies.values.reshape(-1, studies.p, studies.p)
    flags = nearly_singular(stack, np.broadcast_to(sizes, studies.batch_shape).ravel())
    if odd := indices_of(flags.reshape(studies.batch_shape)):
        warn(
            f"{studies.describe_all(odd)} {'are' if odd[1:] else 'is'} nearly singular where the "
            "other studies are not. Such a study counts as very far from the center, so it can "
            f"inflate sigma and move the pooled values. {NEARLY_SINGULAR_ADVICE}",
            AccuracyWarning,
        )
