"""A lazy frame, reduced by its own engine to the sums of each block of rows."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.frames import as_pandas, check_no_infinity
from pymc_qacorr.inputs.labels import Labels

#: A spread below this share of its distance from the overall mean drowns in the sums' rounding.
_LEAST_SPREAD = 1e-6
#: The sums of so many random lots of rows give a robust error to about 2%.
_N_LOTS = 1000
_PRIME, _MULTIPLIER = 2**31 - 1, 48271


class BlockSums(NamedTuple):
    """A block is the rows with the same keys and the same gaps, and perhaps the same lot."""

    #: The blocks' keys, and the means of their numbers, with NaN at the gaps.
    table: pd.DataFrame
    counts: Array
    #: (block, number, number), with zeros at the gaps.
    scatters: Array
    lots: Array


def as_lazy(data: MatrixLike) -> nw.LazyFrame | None:
    frame = None if isinstance(data, pd.DataFrame) else nw.from_native(data, pass_through=True)
    return frame if isinstance(frame, nw.LazyFrame) else None


def without_rows(frame: nw.LazyFrame) -> pd.DataFrame:
    """An empty frame whose columns have the same kinds."""

    def like(dtype: nw.dtypes.DType) -> object:
        if isinstance(dtype, nw.Enum):
            return pd.CategoricalDtype([], ordered=True)
        return float if dtype.is_numeric() else bool if dtype == nw.Boolean else "category"

    return pd.DataFrame({k: pd.Series(dtype=like(x)) for k, x in frame.collect_schema().items()})


def _collected(frame: nw.LazyFrame) -> pd.DataFrame:
    options: dict[str, Any] = {"engine": "streaming"} if frame.implementation.is_polars() else {}
    return pd.DataFrame(as_pandas(frame.collect(**options).to_native())).reset_index(drop=True)


def _with_lots(frame: nw.LazyFrame) -> nw.LazyFrame:
    """By a hash of the row's number, since neighbors in a sorted frame are alike."""
    x = (nw.col("lot").cast(nw.Int64) + 1) * _MULTIPLIER % _PRIME
    x = (x * x % _PRIME + 1) * x % _PRIME
    return frame.with_row_index("lot", order_by=None).with_columns(lot=x % _N_LOTS)  # type: ignore[arg-type]


def _centered_sums(found: pd.DataFrame, center: Array, numbers: Labels, keys: Labels) -> BlockSums:
    """From the engine's sums of the numbers less `center`, and of their products."""
    places = range(len(numbers))
    counts = found["count"].to_numpy(float)
    means = found[[f"sum{i}" for i in places]].to_numpy(float) / counts[:, None]
    products = np.empty((len(found), len(numbers), len(numbers)))
    for i, j in combinations_with_replacement(places, 2):
        products[:, i, j] = products[:, j, i] = found[f"product{i}_{j}"].to_numpy(float)
    scatters = products - counts[:, None, None] * means[:, :, None] * means[:, None]
    squares, totals = (np.diagonal(x, axis1=1, axis2=2) for x in (scatters, products))
    varies = squares > _LEAST_SPREAD**2 * totals
    table = pd.DataFrame(
        np.where(found[[f"gap{i}" for i in places]], np.nan, center + means), columns=list(numbers)
    )
    for k, name in enumerate(keys):
        table[name] = found[f"key{k}"]
    return BlockSums(
        table, counts, scatters * varies[:, :, None] * varies[:, None], found["lot"].to_numpy(int)
    )


def block_sums(frame: nw.LazyFrame, numbers: Labels, keys: Labels) -> tuple[BlockSums, ...]:
    """Those of whole blocks, and those of each lot within them.

    Of two passes, the first finds a center, so that nothing cancels in the second.
    """
    places = range(len(numbers))
    floats = [nw.col(str(name)).cast(nw.Float64) for name in numbers]
    frame = frame.select(
        *(nw.col(str(name)).alias(f"key{k}") for k, name in enumerate(keys)),
        *(nw.when(~x.is_nan()).then(x).alias(f"x{i}") for i, x in enumerate(floats)),
    )
    columns = [nw.col(f"x{i}") for i in places]
    first = [x.mean() for x in columns] + [
        x.abs().max().alias(f"top{i}") for i, x in enumerate(columns)
    ]
    center, largest = (
        _collected(frame.select(*first)).to_numpy(float, na_value=np.nan).reshape(2, -1)
    )
    check_no_infinity(np.isinf(largest), numbers, "data")

    center = np.nan_to_num(center)
    centered = [(x - float(c)).fill_null(0.0) for x, c in zip(columns, center, strict=True)]
    pairs = list(combinations_with_replacement(places, 2))
    terms = {f"sum{i}": centered[i] for i in places}
    terms |= {f"product{i}_{j}": centered[i] * centered[j] for i, j in pairs}
    gaps = {f"gap{i}": columns[i].is_null() for i in places}
    own_keys = [f"key{k}" for k in range(len(keys))]
    blocks = _with_lots(frame).with_columns(**terms, **gaps).group_by(*own_keys, *gaps, "lot")
    found = _collected(blocks.agg(nw.len().alias("count"), *(nw.col(x).sum() for x in terms)))
    # Engines return the blocks in any order. Dask also lists the empty ones of its categories.
    found = found[found["count"] > 0].sort_values([*gaps, "lot", "sum0"], ignore_index=True)
    by_block = found.drop(columns="lot").groupby([*own_keys, *gaps], observed=True, dropna=False)
    whole = by_block.sum().reset_index().sort_values([*gaps, "count", "sum0"], ignore_index=True)
    return tuple(_centered_sums(x, center, numbers, keys) for x in (whole.assign(lot=0), found))
