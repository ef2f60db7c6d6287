"""The rows of a table, as a function of matrices: pairs and partial correlations."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, in_order, pairs_of, unit_diagonal
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.constraints import position_of
from pymc_qacorr.inputs.labels import Labels, listing, pair_names
from pymc_qacorr.inputs.numbers import flag
from pymc_qacorr.reports.option_types import HeldFixed
from pymc_qacorr.reports.subjects import Member, Subject


class Quantities(NamedTuple):
    #: From matrices (draw, p, p) to (draw, row).
    function: Callable[[Array], Array]
    index: pd.Index
    #: The variables that take part.
    labels: Labels
    #: The least and the largest value of each row. None for correlations.
    bounds: Array | None = None

    def of(self, member: Member) -> Array:
        values = self.function(member.matrices)
        if member.baseline is None:
            return values
        return (values - self.function(member.baseline)) / member.step

    @property
    def names(self) -> list[str]:
        return [x if isinstance(x, str) else " ".join(map(str, x)).strip() for x in self.index]


def check_complete(matrices: Array, purpose: str) -> None:
    if np.isnan(matrices).any():
        raise ValueError(
            f"{purpose} needs whole matrices, but those of var_name have gaps. Name the pooled "
            "center instead."
        )


def _pairs_given_all(matrices: Array) -> Array:
    check_complete(matrices, "partial")
    return -pairs_of(unit_diagonal(np.linalg.inv(matrices)))


def _pairs_given(kept: list[int], given: list[int], matrices: Array) -> Array:
    """Those of the residuals from the regressions on the `given` variables."""
    check_complete(matrices, "partial")
    across = matrices.take(given, axis=-2).take(kept, axis=-1)
    explained = across.mT @ np.linalg.solve(in_order(matrices, given), across)
    return pairs_of(unit_diagonal(in_order(matrices, kept) - explained))


def held_fixed(partial: HeldFixed, labels: Labels) -> list[int] | None:
    """The positions of the variables that `partial` names; None for all others of each pair."""
    if isinstance(partial, str):
        partial = [partial]
    if isinstance(partial, dict) or not np.iterable(partial):
        advice = 'To hold some variables fixed, list them: partial=["age"].'
        return None if flag(partial, "partial", advice) else []
    given = list(dict.fromkeys(position_of(key, labels, "partial") for key in partial))
    if len(labels) - len(given) < 2:
        raise ValueError(
            f"partial leaves no pair among {list(labels)}. Name fewer variables, or pass True for "
            "each pair given all the others."
        )
    return given


def pair_quantities(labels: Labels, given: list[int] | None) -> Quantities:
    """`given` is the result of `held_fixed`."""
    kept = [i for i in range(len(labels)) if i not in (given or ())]
    index = pd.Index(pair_names(labels[i] for i in kept), name="pair")
    if given is None:
        return Quantities(_pairs_given_all, index, labels)
    return Quantities(partial(_pairs_given, kept, given) if given else pairs_of, index, labels)


def warn_if_unsupported(subject: Subject, labels: Labels) -> None:
    pairs = {f"({a}, {b})": frozenset(map(str, (a, b))) for a, b in combinations(labels, 2)}
    lacking = [
        f"{name} at {subject.unsupported[x]}"
        for name, x in pairs.items()
        if x in subject.unsupported
    ]
    if lacking:
        warn(
            f"No study reports, or the moderators cannot tell apart, {listing(lacking)}. Those "
            "values come from the prior and from the other pairs. Do not report them, or merge "
            "levels and fit again."
        )
