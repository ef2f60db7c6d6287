"""Columns of categories, such as a moderator's levels or the labels of clusters."""

from collections import Counter
from typing import Any

import pandas as pd

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing


def is_category(column: Any) -> bool:
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not is_category(column)


def as_levels(column: pd.Series) -> pd.Series:
    """As text, and NaN where it is missing or empty."""
    texts = column.astype(object).map(str)
    return texts.where(column.notna() & (texts.str.strip() != ""))


def in_one_spelling(levels: pd.Series, given: Any, name: str) -> pd.Series:
    """Levels that differ only in how they were typed are one, unless `given` is a category."""
    spellings: dict[str, list[str]] = {}
    counts = Counter(levels.dropna())
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spellings.setdefault(" ".join(text.casefold().split()).removesuffix("."), []).append(text)
    several = [texts for texts in spellings.values() if len(texts) > 1]
    if is_category(given) or not several:
        return levels
    warn(
        f"{name} has {listing([' = '.join(map(repr, texts)) for texts in several])}, which differ "
        "only in case, spacing or a final period and are taken to be the same. To keep them apart, "
        "pass them with .astype('category')."
    )
    return levels.replace({text: texts[0].strip() for texts in several for text in texts})
