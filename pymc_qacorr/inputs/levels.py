"""Columns of categories, such as a moderator's levels or the labels of clusters."""

import re

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import Labels, as_text, listing, positions_in

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_UNIT = r"(s|sec|second|min|minute|h|hr|hour|d|day|w|wk|week|mo|month|y|yr|year)s?\.?"
#: Text that stands for an amount, and would lose its order and its distances as a category.
_AMOUNT = re.compile(
    rf"[-+−~$€£]?\s*[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*(%|\*+|{_UNIT})?( \d+:\d+[\d:.]*)?"
    r"|(\d{4}-\d\d?-\d\d?|\d\d?[/-]\d\d?[/-]\d{2,4})([ t].*)?|\d+:\d\d[\d:.]*"
    rf"|(\d\d?[ -])?{_MONTH}[ -](\d\d?, )?\d{{2,4}}",
    re.IGNORECASE,
)


def are_amounts(texts: pd.Series) -> pd.Series:
    return texts.map(lambda text: _AMOUNT.fullmatch(text.strip()) is not None)


def is_category(column: object) -> bool:
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not is_category(column)


def as_levels(column: pd.Series) -> pd.Series:
    """As text, and NaN where it is missing or empty."""
    texts = column.astype(object).map(as_text).astype(object)
    return texts.where(column.notna() & (texts.str.strip() != ""))


def in_one_spelling(
    levels: pd.Series, given: object, name: str, sizes: Array | float = 1.0
) -> pd.Series:
    """Levels that differ only in how they were typed are one, unless `given` is a category.

    The commonest spelling is kept. Each entry stands for `sizes` rows.
    """
    spellings: dict[str, list[str]] = {}
    counts = pd.Series(sizes, levels.index).groupby(levels.to_numpy()).sum().to_dict()
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spellings.setdefault(" ".join(text.casefold().split()).removesuffix("."), []).append(text)
    several = [texts for texts in spellings.values() if len(texts) > 1]
    if is_category(given) or not several:
        return levels
    warn(
        f"{name} has {listing([' = '.join(map(repr, texts)) for texts in several])}, which differ "
        "only in case, spacing or a final period and are taken to be the same. To keep them apart, "
        "pass a categorical column."
    )
    commonest = {text: texts[0].strip() for texts in several for text in texts}
    return levels.map(lambda text: commonest.get(text, text))


def group_positions(group: pd.Series, keys: Labels | None, count: int) -> Array:
    """Each row's place in a stack of `count` groups, from its label among `keys` or its number."""
    codes, found = pd.factorize(group)
    if (codes < 0).any():
        raise ValueError(
            f"group has no label for {np.sum(codes < 0)} rows. Drop them from group and from "
            "observed, or give them a label of their own."
        )
    found, keys = pd.Index(found.tolist()), keys or tuple(range(count))
    places = np.array(positions_in(keys, tuple(found)))
    if found.dtype.kind in "iuf" and (found % 1 == 0).all():
        numbers = found.to_numpy(int)  # A column that once had gaps holds them as floats.
        places = np.maximum(places, positions_in(keys, tuple(numbers)))
        may_count = not is_category(group) and numbers.min() >= 0 and numbers.max() < count
        if may_count and (places < 0).any():
            places = numbers
        elif may_count and (places != numbers).any():
            raise ValueError(
                f"The numbers in group may be labels or positions, since the groups are labelled "
                f"{listing(list(map(str, keys)))}. For labels pass pd.Categorical(group), and for "
                "positions pytensor.tensor.as_tensor(group)."
            )
    if (places < 0).any():
        raise ValueError(
            f"group has {listing([repr(x) for x in found[places < 0].tolist()])}, but the groups "
            f"of cov and mu are {listing(list(map(str, keys)))}. Give their first dim these labels "
            f"as coords, or pass each row's position, from 0 to {count - 1}."
        )
    return places[codes]
