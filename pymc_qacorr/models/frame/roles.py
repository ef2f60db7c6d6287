"""Which columns of a frame are the variables, the groups, the covariates and the clusters."""

from collections.abc import Hashable
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.inputs.frames import is_frame
from pymc_qacorr.inputs.labels import Labels, Names, check_unique, listing, positions_in
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION
from pymc_qacorr.models.frame.advice import Advice, distinct_texts, notations_of
from pymc_qacorr.models.frame.coding import MOST_LEVELS
from pymc_qacorr.models.frame.extremes import NO_ANSWER
from pymc_qacorr.models.frame.kinds import NUMBERS, ORDERED, OTHER, kind_of, measurements
from pymc_qacorr.models.frame.source import Source


class Request(NamedTuple):
    """The columns as the user has named them."""

    variables: Names
    groups: Names
    ordinal: Names
    covariates: Names
    clusters: Names


class Roles(NamedTuple):
    variables: Labels
    ordinal: Labels
    groups: Hashable | None
    covariates: Labels
    #: The covariates that hold numbers.
    amounts: Labels
    clusters: Hashable | None

    @property
    def labelling(self) -> Labels:
        """The columns whose cells are labels."""
        categories = (x for x in self.covariates if x not in self.amounts)
        named = (self.groups, *categories, self.clusters)
        return tuple(dict.fromkeys(x for x in named if x is not None))

    @property
    def columns(self) -> Labels:
        return tuple(dict.fromkeys(self.variables + self.amounts + self.labelling))


def _named(given: Any, argument: str, columns: Labels) -> Labels:
    if given is None:
        return ()
    is_one = isinstance(given, str) or not np.iterable(given)
    is_one = is_one or (isinstance(given, tuple) and given in columns)
    names = (given,) if is_one else tuple(given)
    if is_frame(given) or len(names) > 2 * len(columns):
        raise TypeError(
            f"{argument} takes names of columns, and not their values. Put those in data."
        )
    for name, place in zip(names, places := positions_in(columns, names), strict=True):
        if place < 0:
            close = get_close_matches(str(name), list(map(str, columns)), 1)
            known = f"Its columns are {listing(list(map(repr, columns)))}."
            advice = f"Did you mean {close[0]!r}?" if close else known
            raise ValueError(f"{argument} names {name!r}, which is no column of data. {advice}")
    check_unique(names, argument)
    return tuple(columns[place] for place in places)


def _one_named(given: Any, argument: str, columns: Labels) -> Labels:
    if len(names := _named(given, argument, columns)) > 1:
        raise ValueError(
            f"{argument} must name one column, not {list(names)}. Join their labels in a new one."
        )
    return names


def _conversion(column: pd.Series, advice: Advice) -> str:
    """How a column of text can become a variable."""
    texts = distinct_texts(column)
    if notations := notations_of(texts):
        return advice.make_numbers(column.name, notations)
    if not 2 <= len(texts) <= MOST_LEVELS:
        return ""
    answers = [text for text in texts if not NO_ANSWER.search(text)]
    lost = listing([repr(text) for text in texts if text not in answers])
    gaps = f", and {lost} for missing values" * bool(lost)
    code = advice.make_ordered(column.name, answers)
    return f"If {column.name!r} has ordered answers{gaps}, sort this list from the lowest up:{code}"


def _check_variables(frame: pd.DataFrame, variables: Labels, advice: Advice) -> None:
    if others := [name for name in variables if kind_of(frame[name]) == OTHER]:
        raise ValueError(
            f"{listing(list(map(repr, others)))} holds text, dates or unordered categories, but a "
            "variable needs numbers or ordered categories.\n"
            f"{_conversion(frame[others[0]], advice)}"
            "Otherwise leave it out, or pass it as groups= or covariates=."
        )
    if not 2 <= len(variables) <= LARGEST_DISTRIBUTION:
        way_out = "Choose them with variables=."
        if frame.shape[1] == 1:
            way_out += " If data has one column only, check the separator that it was read with."
        raise ValueError(
            f"correlation_model needs 2 to {LARGEST_DISTRIBUTION} variables, but has "
            f"{len(variables)}. {way_out}"
        )


def roles_in(source: Source, request: Request) -> Roles:
    """A lazy frame's columns are judged by its first rows."""
    columns = source.columns
    by = _one_named(request.groups, "groups", columns)
    clusters = _one_named(request.clusters, "clusters", columns)
    shifts = _named(request.covariates, "covariates", columns)
    is_switch = isinstance(request.ordinal, bool | np.bool_)
    named = () if is_switch else _named(request.ordinal, "ordinal", columns)
    chosen = _named(request.variables, "variables", columns)
    if request.variables is None:
        chosen = tuple(x for x in columns if x not in by + shifts + clusters)
    if twice := [x for x in by + shifts + clusters if x in chosen or (x in by and x in shifts)]:
        raise ValueError(
            f"The column {twice[0]!r} is in more than one of variables, groups, covariates and "
            "clusters. Give it one role."
        )
    if strays := [repr(name) for name in named if name not in chosen]:
        raise ValueError(f"ordinal names {listing(strays)}, which is not among the variables.")
    frame = source.first_rows(chosen + shifts) if chosen else pd.DataFrame()
    if request.variables is None:
        chosen = measurements(frame.iloc[:, : len(chosen)], named, source.advice)
    _check_variables(frame, chosen, source.advice)
    named = chosen if is_switch and request.ordinal else named
    return Roles(
        variables=chosen,
        ordinal=tuple(x for x in chosen if x in named or kind_of(frame[x]) == ORDERED),
        groups=next(iter(by), None),
        covariates=shifts,
        amounts=tuple(x for x in shifts if kind_of(frame[x]) == NUMBERS),
        clusters=next(iter(clusters), None),
    )
