"""What a column holds, and whether it is a measurement when the user has listed no variables."""

import re
from collections import Counter
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import Labels, listing
from pymc_qacorr.inputs.levels import is_category
from pymc_qacorr.models.frame.advice import Advice, distinct_texts, notations_of

NUMBERS, ORDERED, OTHER = "numbers", "ordered", "other"
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")

_UNIT = "(subject|subj|participant|patient|respondent|person|pupil|student|household|user|record)"
#: These match a name's words, in lower case and between single spaces.
_IDENTIFIER = re.compile(
    rf"(.* )?(ids?|nr)|ids? .*|{_UNIT} ?(id|no|nr|num|number|code|key)?"
    r"|(case|row|obs) ?(id|no|nr|number)|(study|site|school|hh|[psu])id|idno"
    r"|(zip|post|postal) ?code|zip"
    r"|row ?names|index|index level \d+|level 0|unnamed \d+.*|"
)
#: A level that begins with a number, or has a word of degree.
_GRADED = re.compile(
    r"^\W*\d|\b(low|high|mid|middle|medium|small|large|short|long|less|more|few|many|no|yes|not"
    r"|none|never|rare|some|sometimes|somewhat|often|always|(dis)?agree|(dis)?satisfied|neutral"
    r"|very|poor|fair|good|bad|excellent|mild|moderate|severe|weak|strong|primary|secondary"
    r"|tertiary)(er|est|ly)?\b",
    re.IGNORECASE,
)
_ITEMS_OF_A_SCALE, _LEAST_ROWS = 3, 10
#: Whole numbers without a tie are no measurement if chance would have made this many ties.
_EXPECTED_TIES = 7


def kind_of(column: pd.Series) -> str:
    if is_category(column):
        return ORDERED if column.cat.ordered else OTHER
    if column.dtype.kind == "b":
        return ORDERED
    if column.dtype != object:
        return NUMBERS if column.dtype.kind in "iuf" else OTHER
    inferred = pd.api.types.infer_dtype(column.dropna())
    return ORDERED if inferred == "boolean" else NUMBERS if inferred in _NUMERIC else OTHER


def _is_named_as_identifier(name: Hashable) -> bool:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
    return _IDENTIFIER.fullmatch(" ".join(words).lower()) is not None


def _numbers_measure(name: Hashable, column: pd.Series) -> bool | str:
    values = column.dropna().to_numpy(float)
    steps, distinct = np.diff(values), np.unique(values)
    are_whole = bool((np.round(values) == values).all())
    if _is_named_as_identifier(name):
        is_indicator = np.array_equal(distinct, [0, 1])
        return (is_indicator or not are_whole) and "is named like an identifier"
    if not are_whole or len(values) < _LEAST_ROWS:
        return True
    if values[0] in (0, 1) and (steps == 1).all():
        return False
    if (steps > 0).all() or (np.isin(steps, (0, 1)).all() and len(distinct) > _LEAST_ROWS):
        return "rises from row to row, like an identifier"
    span = 2 * np.ptp(np.quantile(values, [0.25, 0.75]))
    if len(distinct) == len(values) and len(values) ** 2 / (2 * span) > _EXPECTED_TIES:
        return "has each of its whole numbers once, like an identifier"
    return True


def _measures(name: Hashable, column: pd.Series, scales: Counter, advice: Advice) -> bool | str:
    """Whether a column is a measurement, or else why that is in doubt."""
    if (kind := kind_of(column)) == NUMBERS:
        return _numbers_measure(name, column)
    if _is_named_as_identifier(name):
        return False
    if kind == OTHER:
        notations = {} if is_category(column) else notations_of(distinct_texts(column))
        conversion = advice.make_numbers(name, notations)
        return bool(notations) and f"holds numbers as text. {conversion}"
    # Stata's labelled columns and polars' Enum are ordered, whatever their levels mean.
    levels = tuple(column.cat.categories) if is_category(column) else (0, 1)
    is_graded = 2 * sum(_GRADED.search(str(level)) is not None for level in levels) > len(levels)
    if is_graded or scales[levels] >= _ITEMS_OF_A_SCALE:
        return True
    return f"has the levels {listing(list(map(repr, levels)))}, whose order may mean nothing"


def measurements(frame: pd.DataFrame, ordinal: Labels, advice: Advice) -> Labels:
    """The columns that are plainly measurements. One in doubt is an error."""
    scales = Counter(tuple(x.cat.categories) for _, x in frame.items() if is_category(x))
    verdicts = {x: x in ordinal or _measures(x, own, scales, advice) for x, own in frame.items()}
    chosen = tuple(name for name, verdict in verdicts.items() if verdict is True)
    if doubts := [f"{x!r} {why}" for x, why in verdicts.items() if isinstance(why, str)]:
        lines = "".join(f"- {x}" + ".\n" * (not x.endswith("\n")) for x in doubts)
        rest = f" To leave out all of the above, pass variables={list(chosen)}." * bool(chosen)
        raise ValueError(
            f"data has columns that may or may not be measurements:\n{lines}Convert any text, or "
            f"list the columns to correlate.{rest}"
        )
    if others := [repr(name) for name in verdicts if name not in chosen]:
        warn(
            f"data has {', '.join(others)}, which hold identifiers, text, dates or unordered "
            "categories, and were left out. Choose the columns with variables=. Text can serve as "
            "groups=, covariates= or clusters=."
        )
    return chosen
