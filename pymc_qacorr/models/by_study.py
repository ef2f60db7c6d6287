"""A user's table with a row for each study, and which of its rows belongs to which."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.inputs.alignment import STUDIES, Aligned, Argument
from pymc_qacorr.inputs.frames import as_pandas
from pymc_qacorr.inputs.labels import Labels, are_default_names, missing_from
from pymc_qacorr.inputs.numbers import counting_of

_KEY_HEADING = re.compile(r"study[ _.]?(id|name|label|no|nr|number)?\.?|id", re.IGNORECASE)


def _holds(values: Collection[Hashable], keys: Labels | None) -> bool:
    """Whether most are keys. An error will name the others."""
    return 2 * len(missing_from(tuple(values), keys or ())) < len(values)


def _key_column(frame: pd.DataFrame, keys: Labels | None) -> Hashable:
    """The one that is headed as the studies' key, or that holds their names."""
    headed = [x for x in frame.columns if _KEY_HEADING.fullmatch(str(x).strip())]
    is_indexed = counting_of(frame) is None and _holds(frame.index, keys)
    for heading, column in () if is_indexed else frame.items():
        is_text = column.dtype.kind == "O" and not are_default_names(keys or ())
        if (is_text or heading in headed) and _holds(column, keys):
            return heading
    return next((x for x in headed if str(x).strip().casefold() == "study"), None)


def _keyed_frame(value: object, name: str, keys: Labels | None) -> pd.DataFrame | None:
    """Indexed by study, as far as `value` says. None if it is no table."""
    if isinstance(value, xr.DataArray):
        value = value.to_series() if value.ndim == 1 else value.to_pandas()
    elif isinstance(value, Mapping):
        is_flat = all(map(np.isscalar, value.values()))
        value = pd.Series(value) if is_flat else pd.DataFrame(value)
    elif isinstance(value, list | tuple | np.ndarray):
        values = np.asarray(value)
        if values.size and values.dtype.kind in "biufmM":
            value = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
    if isinstance(value, pd.Series):
        return value.to_frame(name.removesuffix("s") if value.name is None else value.name)
    if (frame := as_pandas(value)) is None:
        return None
    headings = pd.Index(map(str, frame.columns))
    if headings.has_duplicates:
        raise ValueError(
            f"{name} has several columns named {headings[headings.duplicated()][0]!r}. Give each "
            "its own name, or drop one."
        )
    key = _key_column(frame, keys)
    return frame if key is None else frame.set_index(key)


def _is_positional(value: object) -> bool:
    """Whether it has no index, as lists and the frames of other libraries have none."""
    if isinstance(value, Mapping):
        return all(isinstance(x, list | tuple | np.ndarray) for x in value.values())
    return not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray)


class StudyTable(NamedTuple):
    frame: pd.DataFrame
    #: The positions of its rows, to be aligned with the studies.
    rows: Argument

    def in_order(self, lined_up: Aligned) -> pd.DataFrame:
        """With NaN for a study that it lacks."""
        rows, count = lined_up[self.rows.name].values, len(lined_up["matrices"].values)
        if len(rows) != count:
            raise ValueError(
                f"{self.rows.name} must have a row for each of {count} studies, not {len(rows)}."
            )
        return self.frame.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def study_table(given: object, name: str, keys: Labels | None) -> StudyTable | None:
    """None if `given` is no table."""
    if (frame := _keyed_frame(given, name, keys)) is None:
        return None
    rows = Argument(np.arange(len(frame), dtype=float), name, may_lack=(STUDIES,))
    if _is_positional(given) and frame.index.name is None:
        return StudyTable(frame, rows)
    parts = given.values() if isinstance(given, Mapping) else [given]
    counting = counting_of(frame) if any(map(counting_of, parts)) else None
    return StudyTable(frame, replace(rows, batch_keys=(tuple(frame.index),), counting=counting))
