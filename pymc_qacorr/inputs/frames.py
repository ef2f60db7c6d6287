"""Data frames of any library as pandas frames, with one type for each meaning of a column."""

import hashlib
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import listing


def is_frame(value: object) -> bool:
    return isinstance(value, pd.DataFrame) or isinstance(
        nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame
    )


def _column(series: nw.Series) -> Any:
    """A column as an array for pandas, with what NumPy's types would lose."""
    dtype = series.dtype
    if isinstance(dtype, nw.Decimal):
        return series.cast(nw.Float64).to_numpy()
    if dtype.is_integer() and series.null_count():  # A float would merge long identifiers.
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas(date_as_object=False).array
    # The others go through NumPy, so that they need no pyarrow.
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(series.to_numpy(), list(dtype.categories), ordered=True)
    if isinstance(dtype, nw.Categorical):
        return pd.Categorical(series.to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if isinstance(dtype, nw.Struct | nw.Array | nw.List):
        return pd.Series(series.to_list(), dtype=object).array
    return series.to_numpy()


def _without_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    series = nw.from_native(column.array.__arrow_array__(), series_only=True)
    return pd.Series(_column(series), column.index, name=column.name)


def as_pandas(value: Any) -> pd.DataFrame | None:
    """None for anything but a frame."""
    if not is_frame(value):
        return None
    if not isinstance(value, pd.DataFrame):
        frame = nw.from_native(value)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        if not isinstance(value := frame.to_native(), pd.DataFrame):
            return pd.DataFrame({name: _column(frame[name]) for name in frame.columns}, copy=False)
    plain = value.copy(deep=False)
    for j in np.flatnonzero([isinstance(dtype, pd.ArrowDtype) for dtype in value.dtypes]):
        plain.isetitem(j, _without_arrow(value.iloc[:, j]).array)
    return plain


def as_series(value: Any, name: str) -> pd.Series:
    """A column of any library, a list or a vector."""
    if isinstance(value, pd.Series):
        return _without_arrow(value)
    series = nw.from_native(value, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return pd.Series(_column(series))
    if np.ndim(value) != 1:
        raise ValueError(f"{name} must have one label for each row, such as frame['site'].")
    return pd.Series(value if isinstance(value, list | pd.Categorical) else np.asarray(value))


def index_digest(index: pd.Index) -> float:
    """24 bits that tell this index from others. They reveal no entry, and fit a float32."""
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    return float(int.from_bytes(hashlib.sha256(hashes.tobytes()).digest()[:3]))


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
                'convert it. For decimal commas, read the file with decimal="," in pandas, or '
                "with decimal_comma=True in polars."
            ) from None
    if columns := [repr(label) for label in frame.columns[np.isinf(values).any(axis=0)]]:
        raise ValueError(
            f"{name} has infinite values in {listing(columns)}, perhaps from a log of zero. Mend "
            "them, or replace them with NaN if they are missing."
        )
    return values
