"""Data frames of any library, as pandas frames, and their columns as numbers."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import Labels, listing


def is_frame(value: object) -> bool:
    return isinstance(value, pd.DataFrame) or isinstance(
        nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame
    )


def _column(series: nw.Series) -> Array | pd.api.extensions.ExtensionArray:
    """NumPy has no type for ordered categories, or for truth values with gaps."""
    if isinstance(series.dtype, nw.Enum):
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    if series.dtype == nw.Boolean and series.null_count():
        return pd.array(series.to_list(), dtype="boolean")
    return series.to_numpy()


def as_pandas(value: Any) -> pd.DataFrame | None:
    """None for anything but a frame. Column by column, so that no library needs pyarrow."""
    if isinstance(value, pd.DataFrame):
        return value
    if not is_frame(value):
        return None
    frame = nw.from_native(value)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})


def as_series(value: Any, name: str) -> pd.Series:
    """A column of any library, a list or a vector."""
    if isinstance(value, pd.Series):
        return value
    series = nw.from_native(value, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return pd.Series(_column(series))
    if np.ndim(value) != 1:
        raise ValueError(f"{name} must have one label for each row, such as frame['site'].")
    return pd.Series(value if isinstance(value, list | pd.Categorical) else np.asarray(value))


def row_keys(frame: pd.DataFrame) -> Labels | None:
    """A frame's index, if it names its rows in a way that a trace can store."""
    index = frame.index
    is_plain = index.nlevels == 1 and index.is_unique and not index.hasnans
    if not is_plain or index.equals(pd.RangeIndex(len(index))):
        return None
    is_storable = index.inferred_type in ("integer", "string", "floating", "datetime64")
    return tuple(index) if is_storable and getattr(index, "tz", None) is None else None


def as_numbers(frame: pd.DataFrame, name: str) -> Array:
    """(row, column) in float64, with NaN at the gaps."""
    values = np.empty(frame.shape)
    for k, (label, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "mMc":
                raise TypeError
            values[:, k] = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must hold numbers, but its column {label!r} does not. Leave it out, or "
                "convert it with pd.to_numeric."
            ) from None
    check_no_infinity(np.isinf(values).any(axis=0), tuple(frame.columns), name)
    return values


def check_no_infinity(has_one: ArrayLike, labels: Labels, name: str) -> None:
    if columns := [
        repr(label) for label, flag in zip(labels, np.ravel(has_one), strict=True) if flag
    ]:
        raise ValueError(
            f"{name} has infinite values in {listing(columns)}, perhaps from a log of zero. Mend "
            "them, or replace them with NaN if they are missing."
        )
