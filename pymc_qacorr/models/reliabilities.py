"""The reliability of each variable in each study, matched to both by name."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.constraints import name_pairs
from pymc_qacorr.inputs.frames import is_frame
from pymc_qacorr.inputs.labels import Labels, is_numbering, listing, missing_from, positions_in
from pymc_qacorr.inputs.reported import attenuation_of, is_measured
from pymc_qacorr.models.by_study import StudyTable, study_table

_FORMS = (
    "Pass a data frame with a row for each study and a column for each variable, or a dict such as "
    '{"stress": 0.8, "mood": "alpha_mood"} with a number or the name of a coordinate.'
)


def _entries(given: object) -> dict[Hashable, object]:
    return dict(given.items()) if isinstance(given, Mapping | pd.Series) else {}


def reliability_table(given: Any, keys: Labels | None) -> StudyTable | None:
    """The part of `given` that has a value for each study."""
    if entries := _entries(given):
        given = {name: x for name, x in entries.items() if not np.isscalar(x)} or None
    elif given is not None and not is_frame(given) and np.ndim(given) != 2:
        raise TypeError(f"reliabilities cannot be {given!r}. {_FORMS}")
    return study_table(given, "reliabilities", keys)


def with_shared(table: pd.DataFrame, given: object, coords: pd.DataFrame) -> pd.DataFrame:
    """With the variables that have one number, or the name of a coordinate."""
    table = table.copy()
    for variable, value in _entries(given).items():
        if isinstance(value, str) and value not in coords:
            raise ValueError(
                f"reliabilities names {value!r} for {variable!r}, but the studies' coordinates are "
                f"{list(coords)}. Name one of those, or give a number."
            )
        if np.isscalar(value):
            table[variable] = coords[value] if isinstance(value, str) else value
    return table


def read_reliabilities(table: pd.DataFrame, studies: Array, labels: Labels, keys: Labels) -> Array:
    """(study, variable), from a table in the studies' order."""
    named, values = tuple(table.columns), np.ones(studies.shape[:2])
    if unknown := missing_from(named, labels):
        cause = (
            "has no names for the variables" if is_numbering(named) else f"names {listing(unknown)}"
        )
        raise ValueError(f"reliabilities {cause}, but the variables are {list(labels)}. {_FORMS}")
    values[:, positions_in(labels, named)] = table.apply(pd.to_numeric, errors="coerce").astype(
        float
    )
    is_needed, is_valid = is_measured(studies), (values > 0) & (values <= 1)
    if len(faults := np.argwhere(is_needed & ~is_valid)):
        study, variable = faults[0]
        value = table.iloc[study].tolist()[positions_in(named, labels)[variable]]
        raise ValueError(
            f"reliabilities has {value!r} for {labels[variable]!r} in study {keys[study]!r}"
            + f", and {len(faults) - 1} more such" * (len(faults) > 1)
            + ". Each must be above 0 and at most 1. Where a study gives none, choose one: "
            "frame.fillna(frame.mean()) takes the other studies' mean."
        )
    # A variable that a study lacks plays no part in its likelihood.
    return np.where(is_valid, values, 1.0)


def corrected(studies: Array, reliabilities: Array, labels: Labels) -> Array:
    """Roughly the studies' true correlations, kept inside ±1."""
    matrices, diagonal = studies / attenuation_of(reliabilities), np.eye(len(labels), dtype=bool)
    means = np.ma.masked_invalid(matrices).mean(axis=0).filled(0.0)
    if len(pairs := np.argwhere(np.tril(np.abs(means) >= 1, -1))):
        warn(
            f"The mean of {listing(name_pairs(pairs, labels))} is beyond ±1 once it is corrected "
            "for reliabilities, so the center will press against that bound. Check them."
        )
    return np.where(diagonal, matrices, np.clip(matrices, -0.95, 0.95))
