"""Reported matrices, with gaps and each its own variables, and their sample sizes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array, MatrixLike
from pymc_qacorr.inputs.labels import (
    Labels,
    are_default_names,
    in_key_order,
    missing_from,
    order_of,
)
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, check_dimension, indices_of
from pymc_qacorr.inputs.reading import (
    READ_IT,
    Matrices,
    is_stack_of_members,
    other_faults,
    read_matrices,
    read_members,
)


def is_named(matrices: Matrices) -> bool:
    return matrices.labels is not None and not are_default_names(matrices.labels)


def widened_to(studies: Matrices, labels: Labels | None, other: str) -> Matrices:
    """With these variables in this order, and gaps for those that the studies lack."""
    if labels is None or studies.labels is None or len(labels) == studies.p:
        return studies.ordered_as(labels, other)
    if not is_named(studies) or missing_from(studies.labels, labels):
        order_of(studies.labels, labels, studies.name, other)  # It raises, and names the labels.
    added = tuple(x for x in labels if missing_from((x,), studies.labels))
    margins = [(0, 0)] * len(studies.batch_shape) + [(0, len(added))] * 2
    values = np.pad(studies.values, margins, constant_values=np.nan)
    return replace(studies, values=values, labels=studies.labels + added).ordered_as(labels, other)


def _united(stack: Any, name: str) -> Matrices:
    keys = tuple(stack) if isinstance(stack, Mapping) else None
    members = read_members(list(stack.values()) if keys else stack, name, keys)
    if not all(map(is_named, members)):
        return read_matrices(stack, name)
    labels: Labels = ()
    for member in members:
        labels += tuple(x for x in member.labels or () if missing_from((x,), labels))
    values = np.stack([widened_to(member, labels, name).values for member in members])
    return Matrices(values, name, labels, keys)


def _refuse(studies: Matrices, faulty: Array, fault: str) -> NoReturn:
    """`faulty` flags entries. `fault` may mention the first one's {pair} and {value}."""
    *index, i, j = first = indices_of(faulty)[0]
    names = [studies.describe(index) for index in indices_of(faulty.any(axis=(-2, -1)))]
    text = fault.format(pair=studies.describe_pair(i, j), value=studies.values[first])
    raise ValueError(f"{studies.describe(tuple(index))} {text}{other_faults(names)}")


def read_studies(matrices: MatrixLike, name: str) -> Matrices:
    """Symmetric, with NaN at the gaps and on the diagonal of a variable without a pair."""
    read = (
        _united(matrices, name) if is_stack_of_members(matrices) else read_matrices(matrices, name)
    )
    check_dimension(read.p, name, LARGEST_DISTRIBUTION)
    values, mirror, diagonal = read.values, read.values.swapaxes(-1, -2), np.eye(read.p, dtype=bool)
    faults = {
        "has {value:g} on its diagonal at {pair}, where a correlation matrix has 1. "
        + READ_IT: diagonal & (np.abs(values - 1) > ROUNDING_TOLERANCE),
        "has the correlation {value:g} at {pair}, but |r| must be below 1. Correct it, or make it "
        "a gap (NaN).": ~diagonal & (np.abs(values) >= 1),
        "is not symmetric at {pair}. Correct it, or make the unused triangle NaN.": (
            np.abs(values - mirror) > ROUNDING_TOLERANCE
        ),
        "reports no pair of variables. Leave that study out.": np.broadcast_to(
            (diagonal | np.isnan(values)).all(axis=(-2, -1), keepdims=True), values.shape
        ),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            _refuse(read, faulty, fault)
    clean = 0.5 * (np.fmin(values, mirror) + np.fmax(values, mirror))
    clean[..., diagonal] = np.where(is_measured(clean), 1.0, np.nan)
    return replace(read, values=clean)


def is_measured(studies: Array) -> Array:
    """For each variable, whether it has a reported pair."""
    return np.asarray((~np.isnan(studies) & ~np.eye(studies.shape[-1], dtype=bool)).any(axis=-1))


def own_sizes(matrices: MatrixLike) -> Any:
    """The coordinate `n` that `read_correlations` gives, if there is one."""
    has_sizes = isinstance(matrices, xr.DataArray) and "n" in matrices.coords
    return matrices.coords["n"] if has_sizes else None


def read_sizes(n: Any, keys: Labels | None, other: str) -> Array:
    """Sample sizes in the order of the studies; NaN for one that is missing."""
    if n is None:
        raise ValueError(
            "n is missing. Pass the studies' sample sizes: one number, one for each study in "
            "order, or a dict or Series by study."
        )
    n = pd.Series(n) if isinstance(n, Mapping) else n
    if isinstance(n, pd.Series) and keys and not missing_from(tuple(n.index), keys):
        left_out = dict.fromkeys(missing_from(keys, tuple(n.index)), np.nan)
        n = pd.Series(n.to_dict() | left_out) if left_out else n
    sizes = np.asarray(in_key_order(n, keys, "n", other), dtype=object)
    try:
        return np.where(pd.isna(sizes), np.nan, sizes).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"n must hold numbers, but {error}.") from None
