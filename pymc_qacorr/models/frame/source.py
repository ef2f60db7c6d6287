"""The user's frame, from which only the columns that are asked for are ever read."""

from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple, Self

import narwhals as nw
import numpy as np
import pandas as pd

from pymc_qacorr.inputs.frames import as_pandas, is_frame
from pymc_qacorr.inputs.labels import Labels, check_unique, positions_in
from pymc_qacorr.models.frame.advice import Advice

_CELLS_IN_A_BATCH, _ROWS_IN_A_SAMPLE = 1_000_000, 10_000


class Source(NamedTuple):
    data: Any
    #: The package that `data` is from, such as "pandas", "polars" or "dask"; for an array "none".
    library: str
    columns: Labels
    is_lazy: bool

    @classmethod
    def of(cls, data: Any) -> Self:
        library = type(data).__module__.partition(".")[0].removesuffix("_expr")
        library = "pandas" if isinstance(data, pd.DataFrame) else library
        if library != "dask" and not is_frame(data):
            if not isinstance(data, dict) and np.ndim(data) != 2:
                raise TypeError(
                    "data must be a data frame with a row for each observation, not "
                    f"{type(data).__name__}. Load a file with pd.read_csv first."
                )
            data, library = pd.DataFrame(data), "none"
        if isinstance(data, pd.DataFrame) or library == "dask":
            columns, is_lazy = tuple(data.columns), library == "dask"
        else:
            frame = nw.from_native(data)
            columns, is_lazy = tuple(frame.collect_schema()), isinstance(frame, nw.LazyFrame)
        return cls(data, library, columns, is_lazy)

    @property
    def advice(self) -> Advice:
        return Advice(self.library)

    def _parts(self, names: Labels) -> Iterator[Any]:
        """The engine's own batches or partitions, or else the whole frame."""
        size = _CELLS_IN_A_BATCH // len(names)
        if isinstance(self.data, pd.DataFrame):
            yield self.data.iloc[:, list(map(self.columns.index, names))]
        elif self.library == "dask":
            for partition in self.data[list(names)].to_delayed():
                whole = partition.compute()
                yield from (whole.iloc[i : i + size] for i in range(0, len(whole), size))
        else:
            chosen = nw.from_native(self.data).select(list(names)).to_native()
            streams = hasattr(chosen, "collect_batches")  # Lazy polars, from 1.34 on.
            yield from chosen.collect_batches(chunk_size=size) if streams else [chosen]

    def batches(self, names: Labels) -> Iterator[pd.DataFrame]:
        """These columns. A frame in memory is one batch, and none is empty."""
        is_named = np.array(positions_in(names, self.columns)) >= 0
        check_unique(tuple(compress(self.columns, is_named)), "data")
        is_empty = True
        for part in self._parts(names):
            if (batch := as_pandas(part)) is not None and len(batch):
                is_empty = False
                yield batch.set_axis(pd.Index(names, dtype=object, tupleize_cols=False), axis=1)
        if is_empty:
            raise ValueError("data has no rows. Check any filter that was applied to it.")

    def first_rows(self, names: Labels) -> pd.DataFrame:
        """Enough batches to tell what these columns hold."""
        batches = []
        for batch in self.batches(names):
            batches.append(batch)
            if sum(map(len, batches)) >= _ROWS_IN_A_SAMPLE:
                break
        return pd.concat(batches) if len(batches) > 1 else batches[0]
