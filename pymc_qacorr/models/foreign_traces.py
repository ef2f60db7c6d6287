"""Refuse a trace whose draws would mean something else in a ready model."""

from collections.abc import Mapping

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.trace_use import Seen, before_use_of_traces
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.records.moderator_design import SCALING
from pymc_qacorr.records.row_record import ROWS

_SAME_ARGUMENTS = "Build the model with the arguments of the fit, and pass the whole trace."
_OTHER_ROWS = "For new rows with fewer groups or levels, add qa.MvNormalRows to the fitted model."


def _check_draws(model: pm.Model, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """One drawn from its prior would give numbers that only look like predictions."""
    needed = set(ancestors([model[ROWS if "rows_model" in model.named_vars else "r"]]))
    for rv in (rv for rv in model.free_RVs if rv in needed):
        if rv.name not in shapes:
            raise ValueError(
                f"The trace has no draws of {rv.name!r}, which this model needs. {_SAME_ARGUMENTS} "
                'If it is of an earlier release, see "Rebuilding the old models" in the changelog.'
            )
        if len(shapes[rv.name]) != rv.ndim:
            raise ValueError(
                f"A draw of {rv.name!r} has the shape {shapes[rv.name]} in the trace, but this "
                f"model's has {rv.ndim} axes. {_SAME_ARGUMENTS}"
            )


def _check_coords(model: pm.Model, coords: Mapping[str, Array]) -> None:
    used = {dim for rv in model.free_RVs for dim in model.named_vars_to_dims.get(rv.name, ())}
    for dim in sorted((used | {"covariate", "moderator"}) & set(coords)):
        theirs, own = (list(map(str, x)) for x in (coords[dim], model.coords.get(dim) or ()))
        if theirs != own and model.coords.get(dim, ()) is not None:
            has_fewer = "rows_model" in model.named_vars and set() < set(own) < set(theirs)
            advice = _SAME_ARGUMENTS + f" {_OTHER_ROWS}" * has_fewer
            raise ValueError(
                f"The trace has {listing(theirs)} along {dim!r}, but the model has "
                f"{listing(own) or 'none'}. Draws go by position, so both need the same labels in "
                f"the same order. {advice}"
            )
    if SCALING in coords and list(coords[SCALING]) != list(model.coords.get(SCALING) or ()):
        raise ValueError(
            "The trace's center and slopes are for the means and sds of other studies' moderators "
            "than this model has. To predict at new moderators, use qa.summary with at= and "
            "predict=True."
        )


def _check(model: pm.Model, seen: Seen) -> None:
    if {"rows_model", "r_pooling"} & set(model.named_vars):
        _check_coords(model, seen.coords)
        if seen.shapes is not None:
            _check_draws(model, seen.shapes)


before_use_of_traces(_check)
