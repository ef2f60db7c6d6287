"""Which columns of a frame are the variables, the groups and the covariates."""

from collections.abc import Hashable
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import Labels, Names, check_unique, listing
from pymc_qacorr.inputs.levels import is_category
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION

NUMBERS, ORDERED, OTHER = "numbers", "ordered", "other"
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_AS_ORDERED = "pd.Categorical(column, categories=[lowest, ..., highest], ordered=True)"


class Roles(NamedTuple):
    variables: Labels
    ordinal: Labels
    groups: Hashable | None
    covariates: Labels


def kind_of(column: pd.Series) -> str:
    if is_category(column):
        return ORDERED if column.cat.ordered else OTHER
    if column.dtype.kind == "b":
        return ORDERED
    if column.dtype != object:
        return NUMBERS if column.dtype.kind in "iuf" else OTHER
    inferred = pd.api.types.infer_dtype(column.dropna())
    return ORDERED if inferred == "boolean" else NUMBERS if inferred in _NUMERIC else OTHER


def _named(given: Any, argument: str, columns: Labels) -> Labels:
    if given is None:
        return ()
    is_one = isinstance(given, str) or not np.iterable(given)
    is_one = is_one or (isinstance(given, tuple) and given in columns)
    names = (given,) if is_one else tuple(given)
    if isinstance(given, pd.DataFrame) or len(names) > 2 * len(columns):
        raise TypeError(
            f"{argument} takes names of columns, and not their values. Put those in data."
        )
    for name in names:
        if isinstance(name, bool) or name not in columns:
            close = get_close_matches(str(name), list(map(str, columns)), 1)
            known = f"Its columns are {listing(list(map(repr, columns)))}."
            advice = f"Did you mean {close[0]!r}?" if close else known
            raise ValueError(f"{argument} names {name!r}, which is no column of data. {advice}")
    check_unique(names, argument)
    return tuple(columns[columns.index(name)] for name in names)


def _the_rest(frame: pd.DataFrame, taken: Labels, ordinal: Labels) -> Labels:
    rest = [name for name in frame.columns if name not in taken]
    others = [name for name in rest if kind_of(frame[name]) == OTHER and name not in ordinal]
    if others:
        warn(
            f"data has {listing(list(map(repr, others)))}, which are neither numbers nor ordered "
            "categories, and were left out. Choose the columns with variables=. Text can serve as "
            f"groups= or covariates=, or as a variable after pd.to_numeric or {_AS_ORDERED}."
        )
    for name in (x for x in rest if frame[x].dtype.kind in "iu" and len(frame) > 10):
        if frame[name].is_monotonic_increasing and frame[name].is_unique:
            warn(
                f"The column {name!r} rises from row to row, like an identifier, and is taken as a "
                "variable. Choose the columns with variables=."
            )
    return tuple(name for name in rest if name not in others)


def _check_variables(frame: pd.DataFrame, variables: Labels) -> None:
    if others := [repr(name) for name in variables if kind_of(frame[name]) == OTHER]:
        raise ValueError(
            f"A correlation needs numbers or ordered categories, but {listing(others)} holds text, "
            "dates or unordered categories, which have no order even in ordinal=. Convert numbers "
            "with pd.to_numeric(column, errors='coerce'), two answers with column.map({'no': "
            f"False, 'yes': True}}), and more answers with {_AS_ORDERED}. Or pass it as groups= or "
            "covariates=."
        )
    if not 2 <= len(variables) <= LARGEST_DISTRIBUTION:
        raise ValueError(
            f"correlation_model needs 2 to {LARGEST_DISTRIBUTION} variables, but has "
            f"{len(variables)}: {listing(list(map(repr, variables)))}. Choose them with variables=."
        )


def roles_in(
    frame: pd.DataFrame, variables: Names, groups: Names, ordinal: Names, covariates: Names
) -> Roles:
    """`frame` may be empty, as long as its columns have their types."""
    columns = tuple(frame.columns)
    check_unique(columns, "data")
    by, shifts = _named(groups, "groups", columns), _named(covariates, "covariates", columns)
    if len(by) > 1:
        raise ValueError(
            f"groups must name one column, not {list(by)}. Join them in a new one, as in "
            "data['a'].astype(str) + ' ' + data['b'].astype(str)."
        )
    is_switch = isinstance(ordinal, bool | np.bool_)
    named = () if is_switch else _named(ordinal, "ordinal", columns)
    chosen = _named(variables, "variables", columns)
    chosen = _the_rest(frame, by + shifts, named) if variables is None else chosen
    if twice := [x for x in by + shifts if (by + shifts + chosen).count(x) > 1]:
        raise ValueError(
            f"The column {twice[0]!r} is in more than one of variables, groups and covariates. "
            "Give it one role."
        )
    if strays := [repr(name) for name in named if name not in chosen]:
        raise ValueError(f"ordinal names {listing(strays)}, which is not among the variables.")
    _check_variables(frame, chosen)
    named = chosen if is_switch and ordinal else named
    ordered = tuple(x for x in chosen if x in named or kind_of(frame[x]) == ORDERED)
    return Roles(chosen, ordered, by[0] if by else None, shifts)
