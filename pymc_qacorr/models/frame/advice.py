"""Lines of code for messages to offer, which work in the library of the user's frame."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_qacorr.inputs.labels import Labels, listing

_DIGITS = r"[-+]?(\d+{0}?\d*|{0}\d+)([eE][-+]?\d+)?"
#: Ways to write a number as text, and the replacements that make each plain.
_NOTATIONS: dict[str, tuple[str, dict[str, str]]] = {
    "plain numbers": (_DIGITS.format(r"\."), {}),
    "decimal commas": (_DIGITS.format("[.,]"), {",": "."}),
    "decimal commas, and dots between thousands": (
        r"[-+]?(\d{1,3}(\.\d{3})+|\d+)(,\d+)?",
        {".": "", ",": "."},
    ),
    "commas between thousands": (r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d+)?", {",": ""}),
}
_MOST_TEXTS = 10_000
#: By library, what must come before a line of pandas.
_TO_PANDAS = {"pandas": "", "dask": "", "none": "data = pd.DataFrame(data); "}


def distinct_texts(column: pd.Series) -> list[str]:
    """A column's distinct texts, up to a limit. It may hold objects of any kind."""
    cells = column.dropna()
    if cells.dtype == object:  # Lists and the like cannot be compared.
        cells = cells[np.array([isinstance(x, str | float | int) for x in cells], dtype=bool)]
    return list(map(str, cells.unique()[:_MOST_TEXTS])) if cells.dtype.kind == "O" else []


def notations_of(texts: list[str]) -> dict[str, list[str]]:
    """The notations that fit most texts, and the texts left over. Empty unless half are numbers."""
    left = {
        name: [text for text in texts if not re.fullmatch(pattern, text.strip())]
        for name, (pattern, replacements) in _NOTATIONS.items()
        if all(any(mark in text for text in texts) for mark in replacements)
    }
    fewest = min(map(len, left.values()))
    best = {name: own for name, own in left.items() if len(own) == fewest < len(texts) / 2}
    return {"plain numbers": best["plain numbers"]} if "plain numbers" in best else best


class Advice(NamedTuple):
    """Each method gives a statement about `data`, on a line of its own."""

    library: str

    def _line(self, pandas: str, polars: str) -> str:
        if self.library == "polars":
            return f"\n    data = data.{polars}\n"
        return f"\n    {_TO_PANDAS.get(self.library, 'data = data.to_pandas(); ')}{pandas}\n"

    def _changed(self, name: Hashable, pandas: str, polars: str) -> str:
        return self._line(f"data[{name!r}] = {pandas}", f"with_columns({polars})")

    def make_missing(self, name: Hashable, values: list) -> str:
        own = f"data[{name!r}]"
        polars = f"pl.col({name!r}).replace({values!r}, None)"
        return self._changed(name, f"{own}.mask({own}.isin({values!r}))", polars)

    def drop_rows_with(self, name: Hashable, values: list) -> str:
        kind = str if isinstance(values[0], str) else float
        has_one = f"pl.col({name!r}).cast({kind.__name__}).is_in({list(map(kind, values))!r})"
        pandas = f"data = data[~data[{name!r}].isin({values!r})]"
        return self._line(pandas, f"filter(~{has_one}.fill_null(False))")

    def drop_gaps(self, name: Hashable, is_float: bool) -> str:
        polars = f"drop_nulls({name!r})" + f".drop_nans({name!r})" * is_float
        return self._line(f"data = data.dropna(subset=[{name!r}])", polars)

    def make_ordered(self, name: Hashable, levels: list[str]) -> str:
        """Any other text becomes a missing value."""
        texts = f"data[{name!r}].astype(str)"
        dtype = f"pd.CategoricalDtype({levels!r}, ordered=True)"
        pandas = f"{texts}.where({texts}.isin({levels!r})).astype({dtype})"
        polars = f"pl.col({name!r}).cast(str).cast(pl.Enum({levels!r}), strict=False)"
        return self._changed(name, pandas, polars)

    def make_scores(self, name: Hashable, levels: Labels) -> str:
        """An ordinal column as plain numbers, with its gaps kept."""
        if not isinstance(levels[0], str):
            return self._changed(
                name, f"data[{name!r}].astype(float)", f"pl.col({name!r}).cast(float)"
            )
        scores = {level: k for k, level in enumerate(levels, 1)}
        polars = f"pl.col({name!r}).cast(str).replace_strict({scores!r})"
        return self._changed(name, f"data[{name!r}].astype(str).map({scores!r})", polars)

    def make_numbers(self, name: Hashable, notations: dict[str, list[str]]) -> str:
        """A sentence and a statement for each of `notations_of`."""
        to_numeric = "dd.to_numeric" if self.library == "dask" else "pd.to_numeric"
        ways = []
        for notation, left in notations.items():
            pandas = f"data[{name!r}].astype(str).str.strip()"
            polars = f"pl.col({name!r}).cast(str).str.strip_chars()"
            for old, new in _NOTATIONS[notation][1].items():
                pandas += f".str.replace({old!r}, {new!r})"
                polars += f".str.replace_all({old!r}, {new!r}, literal=True)"
            pandas = f"{to_numeric}({pandas}, errors='coerce')"
            code = self._changed(name, pandas, f"{polars}.cast(float, strict=False)")
            lost = f", and {listing(list(map(repr, left)))} for missing values" * bool(left)
            ways.append(f"If {name!r} has {notation}{lost}:{code}")
        if any(notation.startswith("decimal commas") for notation in notations):
            option = "decimal_comma=True" if self.library == "polars" else 'decimal=","'
            ways.append(f"Reading the file with {option} converts all such columns.\n")
        return "".join(ways)
