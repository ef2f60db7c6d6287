"""Data frames of any library, as pandas frames."""

from typing import Any

import narwhals as nw
import pandas as pd


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or isinstance(
        nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame
    )


def as_pandas(value: Any) -> pd.DataFrame | None:
    """None for anything but a frame. Column by column, so that no library needs pyarrow."""
    if isinstance(value, pd.DataFrame):
        return value
    if not is_frame(value):
        return None
    frame = nw.from_native(value)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})
