"""Reported matrices, with gaps and each its own variables, and their sample sizes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array, MatrixLike
from pymc_qacorr.inputs.alignment import STUDIES, VARIABLES, Argument
from pymc_qacorr.inputs.labels import labelled
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, check_dimension, indices_of
from pymc_qacorr.inputs.numbers import read_numbers
from pymc_qacorr.inputs.reading import Matrices, other_faults, read_matrices


def _refuse(studies: Matrices, faulty: Array, fault: str) -> NoReturn:
    """`faulty` flags entries. `fault` may mention the first one's {pair} and {value}."""
    *index, i, j = first = indices_of(faulty)[0]
    names = [studies.describe(index) for index in indices_of(faulty.any(axis=(-2, -1)))]
    text = fault.format(pair=studies.describe_pair(i, j), value=studies.values[first])
    raise ValueError(f"{studies.describe(tuple(index))} {text}{other_faults(names)}")


def check_symmetric(studies: Matrices) -> None:
    """Check that the diagonal is 1, and that the triangles agree where both are filled."""
    values, diagonal = studies.values, np.eye(studies.p, dtype=bool)
    if (faulty := diagonal & (np.abs(values - 1) > ROUNDING_TOLERANCE)).any():
        _refuse(
            studies,
            faulty,
            "has {value:g} on its diagonal at {pair}, where a correlation matrix has 1. Convert "
            'covariances with qa.as_correlation(matrices, diagonal="variances"), which takes a '
            "list too; if they have gaps, divide each by np.outer(sd, sd). For reliabilities "
            "on the diagonal, put 1 there.",
        )
    if (faulty := np.abs(values - values.swapaxes(-1, -2)) > ROUNDING_TOLERANCE).any():
        _refuse(
            studies,
            faulty,
            "is not symmetric at {pair}. Correct it, or make the unused triangle NaN.",
        )


def read_studies(matrices: MatrixLike, name: str) -> Matrices:
    """Symmetric, with NaN at the gaps and on the diagonal of a variable without a pair."""
    read = replace(read_matrices(matrices, name, may_lack=True), may_lack=(VARIABLES,))
    check_dimension(read.p, name, LARGEST_DISTRIBUTION)
    check_symmetric(read)
    values, mirror, diagonal = read.values, read.values.swapaxes(-1, -2), np.eye(read.p, dtype=bool)
    faults = {
        "has the correlation {value:g} at {pair}, but |r| must be below 1. Correct it, or make it "
        "a gap (NaN).": ~diagonal & (np.abs(values) >= 1),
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


def as_stack(matrices: Any) -> Any:
    """A vector of correlations as 2×2 matrices, and anything else as it is."""
    entries = list(matrices.values()) if isinstance(matrices, Mapping) else matrices
    is_flat = isinstance(entries, list | tuple) and entries and all(map(np.isscalar, entries))
    if not (is_flat or getattr(entries, "ndim", None) == 1):
        return matrices
    if np.asarray(entries).dtype.kind == "O" and not all(map(np.isscalar, entries)):
        return matrices
    r = read_numbers(matrices, "matrices")
    stack = np.where(np.eye(2), 1.0, r.values[:, None, None])
    if isinstance(matrices, xr.DataArray):
        return xr.DataArray(stack, matrices.coords, [*matrices.dims, "row", "column"])
    return stack if r.keys is None else labelled(stack, (0, 1), r.keys)


def _is_reported(studies: Array) -> Array:
    return ~np.isnan(studies) & ~np.eye(studies.shape[-1], dtype=bool)


def is_measured(studies: Array) -> Array:
    """For each variable, whether it has a reported pair."""
    return np.asarray(_is_reported(studies).any(axis=-1))


def counted_variables(studies: Array) -> Array:
    """How many variables count toward each study's sampling noise. With holes, a pair's two."""
    counts = is_measured(studies).sum(axis=-1)
    n_entries = _is_reported(studies).sum(axis=(-2, -1))
    return np.where(n_entries < counts * (counts - 1), 2, counts)


def attenuation_of(reliabilities: Array) -> Array:
    """From (..., p) to (..., p, p): measurement error shrinks each correlation by this factor."""
    roots = np.sqrt(reliabilities)
    return np.where(np.eye(roots.shape[-1]), 1.0, roots[..., :, None] * roots[..., None, :])


def _sizes(n: object, name: str) -> Array:
    sizes = np.asarray(n, dtype=object)
    try:
        return np.where(pd.isna(sizes), np.nan, sizes).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, but {error}.") from None


def read_sizes(n: object, matrices: object = None) -> Argument:
    """Sample sizes, by default the coordinate `n` that `read_correlations` gives `matrices`.

    One that is missing is NaN.
    """
    if n is None and isinstance(matrices, xr.DataArray):
        n = matrices.coords.get("n")
    if n is None:
        raise ValueError(
            "n is missing. Pass the studies' sample sizes: one number, one for each study in "
            "order, or a dict or Series by study."
        )
    return replace(read_numbers(n, "n", _sizes), may_lack=(STUDIES,))
