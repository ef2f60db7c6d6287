"""Shape mistakes that PyMC would let pass, or report only once sampling has begun."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.inputs.numbers import warn_of_batch

#: A shape without the matrix's own two axes. None is a length that is not known yet.
Batch: TypeAlias = tuple[int | None, ...]


def _lengths(shape: Any) -> Batch:
    entries = shape if isinstance(shape, tuple | list) or np.ndim(shape) else [shape]
    return tuple(None if isinstance(n, Variable) else int(n) for n in entries)


def check_fits(parts: Mapping[str, Batch], whole: Batch, source: str) -> None:
    """Check that each parameter's batch broadcasts to the variable's."""
    for name, part in parts.items():
        pairs = zip(reversed(part), reversed(whole), strict=False)
        if len(part) > len(whole) or any(n and own not in (None, 1, n) for own, n in pairs):
            raise ValueError(
                f"{name} has batch shape {part}, which does not fit the batch shape {whole} of "
                f"{source}. Give one {name} for all the matrices, or one for each."
            )


def warn_if_meant_per_pair(parts: Mapping[str, Batch], p: int | None) -> None:
    """With no batch declared, a spread shaped like the variables or their pairs still makes one."""
    for name, part in parts.items():
        is_new = name != "center" and len(part) > len(parts.get("center", ()))
        if p and is_new and part != (1,) and part in ((p, p), (p,), (n_pairs(p),)):
            warn_of_batch(name, part, p, stacklevel=5)


def check_sizing(options: Mapping[str, object], p: int | None, parts: Mapping[str, Batch]) -> None:
    """Check `size` and `shape`. PyMC ignores the last two entries of `shape`."""
    if options.get("size") is None and options.get("shape") is None:
        warn_if_meant_per_pair(parts, p)
    for name in ("size", "shape"):
        given = options.get(name)
        if given is None or isinstance(given, Variable):
            continue
        batch = _lengths(given)
        if name == "shape":
            if len(batch) < 2 or (p and not set(batch[-2:]) <= {None, p}):
                raise ValueError(
                    f"shape must end with the matrix's ({p}, {p}), but is {given}. For the number "
                    "of matrices alone, use size."
                )
            batch = batch[:-2]
        check_fits(parts, batch, name)
