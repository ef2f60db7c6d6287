"""Compare the names of variables, or the keys of a stack's matrices, and put them on results."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array

Labels: TypeAlias = tuple[Hashable, ...]
#: One label or several, as a user lists variables or columns.
Names: TypeAlias = Hashable | Iterable[Hashable]

#: How polars, pyarrow, R and a CSV file name columns that have no names.
_DEFAULT_NAME = re.compile(r"(column_|f|V|X|)(\d+)")
_MOST_LISTED = 5


def _names(labels: Iterable[Hashable]) -> list[str]:
    # As text, because a CSV file gives the same label as 1 in the index and "1" in the header.
    dated = (pd.Timestamp(x) if isinstance(x, np.datetime64) else x for x in labels)
    return list(map(as_text, dated))


def as_text(label: object) -> str:
    """One text for equal labels, though an accent can be typed in its letter or after it."""
    if isinstance(label, tuple):  # Or NumPy's numbers would show their type.
        label = tuple(x.item() if isinstance(x, np.number | np.bool_) else x for x in label)
    return unicodedata.normalize("NFC", str(label))


def storable(labels: Iterable[Hashable]) -> Labels:
    """Labels as every sampler and file can hold them: numbers, plain dates, or else text."""
    index = pd.Index(list(labels), tupleize_cols=False)
    is_date = index.dtype.kind == "M" and index.tz is None
    return tuple(index if index.dtype.kind in "iufb" or is_date else map(as_text, index))


def is_numbering(labels: Labels) -> bool:
    """Whether these are the positions 0, 1, ... that pandas gives to unlabelled data."""
    return all(isinstance(label, int | np.integer) and label == i for i, label in enumerate(labels))


def are_default_names(labels: Labels) -> bool:
    """Whether these only count the columns, in order, as a library does for unlabelled data."""
    match = _DEFAULT_NAME.fullmatch(str(labels[0])) if labels else None
    if match is None or int(match[2]) > (match[1] in ("column_", "V", "X")):
        return False
    return _names(labels) == [f"{match[1]}{int(match[2]) + i}" for i in range(len(labels))]


def listing(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {rest} more" * (rest > 0)


def same_names(first: Labels, second: Labels) -> bool:
    return first == second or Counter(_names(first)) == Counter(_names(second))


def shares_names(first: Labels, second: Labels) -> bool:
    return not set(_names(first)).isdisjoint(_names(second))


def missing_from(labels: Labels, others: Labels) -> list[str]:
    known = set(_names(others))
    return [name for name in _names(labels) if name not in known]


def are_real_names(labels: Labels, others: Iterable[Labels]) -> bool:
    """Whether labels name things. Those that look like defaults do, if real `others` share one."""
    if not are_default_names(labels):
        return True
    return any(shares_names(labels, other) and not are_default_names(other) for other in others)


def is_part_of(labels: Labels, whole: Labels) -> bool:
    return len(labels) < len(whole) and not _repeated(whole) and not missing_from(labels, whole)


def pairs_by_position(first: Labels, second: Labels) -> bool:
    """Whether one of two different lists only counts, so that it names nothing in the other."""
    if len(first) != len(second):
        return False
    if is_numbering(first) or is_numbering(second):
        return True
    has_defaults = are_default_names(first) or are_default_names(second)
    return has_defaults and not shares_names(first, second)


def positions_in(labels: Labels, target: Labels) -> list[int]:
    """Where `labels` has each of `target`; -1 where it has not."""
    position = {name: i for i, name in enumerate(_names(labels))}
    return [position.get(name, -1) for name in _names(target)]


def keeps_order(labels: Labels, target: Labels) -> bool:
    """Whether the names that both have come in the same order in both."""
    first, second = _names(labels), _names(target)
    shared = set(first) & set(second)
    return [x for x in first if x in shared] == [x for x in second if x in shared]


def _shifts(first: Labels, second: Labels) -> dict[str, int]:
    pairs = enumerate(zip(_names(first), positions_in(second, first), strict=True))
    return {name: there - here for here, (name, there) in pairs if there >= 0}


def crossed_names(first: Labels, second: Labels) -> list[str]:
    """The names that both have, at different positions."""
    return [name for name, shift in _shifts(first, second).items() if shift]


def is_lag(first: Labels, second: Labels) -> bool:
    """Whether these are the times of a series and of its lag."""
    return len(set(_shifts(first, second).values())) == 1 and not isinstance(first[0], str)


def _repeated(labels: Labels) -> list[str]:
    return [name for name, count in Counter(_names(labels)).items() if count > 1]


def check_unique(labels: Labels, where: str) -> None:
    if repeated := _repeated(labels):
        raise ValueError(
            f"{where} has duplicated labels {repeated}. Drop the duplicated variable, or rename it."
        )


def check_matchable(labels: Labels, target: Labels, name: str, other: str) -> None:
    for own, where in ((target, other), (labels, name)):
        if repeated := _repeated(own):
            raise ValueError(
                f"{where} has duplicated labels {repeated}, so {name} cannot be matched with "
                f"{other} by name. Give each its own name, or pass {name} without labels, in the "
                f"order of {other}."
            )


def refuse_labels(labels: Labels, target: Labels, name: str, other: str) -> NoReturn:
    check_matchable(labels, target, name, other)
    raise ValueError(
        f"The labels of {name} differ from those of {other}. "
        f"Only in {name}: {missing_from(labels, target)}. "
        f"Only in {other}: {missing_from(target, labels)}. "
        "Rename or select so that they match, or pass plain arrays to match by position."
    )


def labelled(values: Array, labels: Labels | None, keys: Labels | None = None) -> Any:
    """A result as users expect it: a DataFrame, a DataArray for a stack, or the plain array."""
    if labels is None:
        return values
    index = pd.Index(labels, tupleize_cols=False)
    if values.ndim == 2:
        return pd.DataFrame(values, index=index, columns=index)
    batch = ["matrix"] if values.ndim == 3 else [f"matrix_{i}" for i in range(values.ndim - 2)]
    coords = {"row": index, "column": index}
    if keys is not None and values.shape[:-2] == (len(keys),):
        coords["matrix"] = pd.Index(keys, tupleize_cols=False)
    return xr.DataArray(values, dims=[*batch, "row", "column"], coords=coords)


def pair_names(labels: Iterable[Hashable]) -> list[str]:
    """One name per pair of variables, in the order of ``np.triu_indices(p, 1)``."""
    return [f"{first}, {second}" for first, second in combinations(labels, 2)]
