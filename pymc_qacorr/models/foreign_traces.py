"""Refuse a trace whose draws would mean something else in a ready model."""

import pymc as pm

from pymc_qacorr.compat.trace_use import Seen, before_use_of_traces
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.records.moderator_design import SCALING

#: Drawn from their priors, these would give numbers that only look like predictions.
_NEEDED = {"corr", "mean", "intercept", "sd", "continuous_sd", "slopes", "center", "pair_logs"}
_OLDER_TRACE = (
    'For a trace of an earlier release, see "Rebuilding the old models" in the changelog.'
)
_OTHER_ROWS = "For new rows with fewer groups or levels, add qa.MvNormalRows to the fitted model."


def _check_names(model: pm.Model, seen: Seen) -> None:
    own = [rv.name for rv in model.free_RVs if rv.name in _NEEDED]
    if seen.names is not None and (missing := [x for x in own if x not in seen.names]):
        raise ValueError(
            f"The trace has no draws of {listing(missing)}, which this model needs. Build the model "
            f"with the arguments of the fit, and pass the whole trace. {_OLDER_TRACE}"
        )


def _check_coords(model: pm.Model, seen: Seen) -> None:
    coords, rows = seen.coords or {}, "rows_model" in model.named_vars
    used = {dim for rv in model.free_RVs for dim in model.named_vars_to_dims.get(rv.name, ())}
    if "slopes" not in model.named_vars:
        used |= {"covariate", "moderator"} & set(coords)
    for dim in sorted(used & set(coords), key=str):
        theirs, own = (list(map(str, x)) for x in (coords[dim], model.coords.get(dim) or ()))
        if theirs != own and model.coords.get(dim, ()) is not None:
            raise ValueError(
                f"The trace has {listing(theirs)} along {dim!r}, but the model has "
                f"{listing(own) or 'none'}. Draws go by position, so both need the same labels in "
                "the same order." + f" {_OTHER_ROWS}" * rows
            )
    if SCALING in coords and list(coords[SCALING]) != list(model.coords.get(SCALING) or ()):
        raise ValueError(
            "The trace's center and slopes are for the means and sds of other studies' moderators "
            "than this model has. To predict at new moderators, use qa.summary with at= and "
            "predict=True."
        )


def _check(model: pm.Model, seen: Seen) -> None:
    if {"rows_model", "r_pooling"} & set(model.named_vars):
        _check_coords(model, seen)
        _check_names(model, seen)


before_use_of_traces(_check)
