"""The independent pieces of data behind a posterior, and each one's log-likelihood."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.axes import Axis, labels_along
from pymc_qacorr.fits.groups import SAMPLE_DIMS
from pymc_qacorr.fits.linearized import log_likelihood_stand_in
from pymc_qacorr.fits.replay import evenly_spaced, flat
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import Labels

_DRAWS_COMPARED = 8


class Units(NamedTuple):
    """Those of one observed variable: studies, or any other pointwise terms."""

    name: str
    #: (draw, unit), with the chains end to end.
    log_likelihood: Array
    #: The keys along each dim, in the trace's order. The units are their product.
    axes: dict[str, Labels]
    #: What ``clusters=`` can name. Each is a vector along the first dim, or has dims of its own.
    labels: dict[str, Array | xr.DataArray]
    #: Whether the log-likelihood is known to be that of these draws.
    is_verified: bool
    studies: Studies | None = None


def plain_units(terms: xr.DataArray, constants: xr.Dataset) -> Units:
    coords = {name: x for name, x in terms.coords.items() if name not in SAMPLE_DIMS}
    return Units(
        name=str(terms.name),
        log_likelihood=terms.values.reshape(terms.sizes["chain"] * terms.sizes["draw"], -1),
        axes={str(dim): labels_along(terms, dim) for dim in terms.dims[2:]},
        labels={str(name): x for name, x in (dict(constants.data_vars) | coords).items()},
        is_verified=False,
    )


def _log_likelihood(studies: Studies, stored: xr.DataArray | Unanswerable) -> Array:
    """The stored one saves time, if it agrees with the draws or nothing else can be had."""
    if studies.is_ready_made and not studies.no_law:
        return log_likelihood_stand_in(studies)
    if isinstance(stored, Unanswerable):
        if studies.no_law:
            raise Unanswerable(studies.cut_variables or str(stored))
        return studies.log_likelihood()
    values = flat(Axis("studies", studies.keys).taken(stored, stored.dims[2]))
    if studies.no_law:
        return values
    chosen = evenly_spaced(len(values), _DRAWS_COMPARED)
    if np.allclose(values[chosen], studies.at(chosen).log_likelihood(), rtol=1e-4, atol=1e-3):
        return values
    return studies.log_likelihood()


def study_units(studies: Studies, stored: xr.DataArray | Unanswerable) -> Units:
    """`stored` is the trace's own log-likelihood, or the reason that it has none."""
    shown = studies.uncut().shown
    return Units(
        name=studies.name,
        log_likelihood=_log_likelihood(studies, stored)[:, shown],
        axes={studies.dim: studies.shown_keys},
        labels={str(name): x.to_numpy()[shown] for name, x in studies.coords.items()},
        is_verified=not studies.no_law,
        studies=studies,
    )
