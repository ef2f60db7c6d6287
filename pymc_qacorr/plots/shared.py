"""What the plots have in common: their styles, and the draws of one matrix and of its prior."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.inputs.labels import is_numbering
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.elicitation import draws_for
from pymc_qacorr.laws.parameters import one_law
from pymc_qacorr.laws.sampling.draws import draw_factors
from pymc_qacorr.reports.evidence import Evidence, evidence_for
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.subjects import Member, Subject

MOST_DRAWS = 2000
POSTERIOR: dict[str, Any] = {
    "color": "#0072B2",
    "alpha": 0.55,
    "linewidth": 0,
    "label": "posterior",
}
PRIOR: dict[str, Any] = {"color": "#D55E00", "linewidth": 1.4, "label": "prior"}
LKJ: dict[str, Any] = {"color": "0.35", "linewidth": 1.1, "linestyle": "--"}


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt


def one_matrix(fit: Fit, var_name: str, coords: Mapping[str, object] | None) -> Matrices:
    values, batch, labels = fit.matrices(var_name, coords)
    if batch:
        example = {dim: index.tolist()[0] for dim, index in batch.items()}
        raise ValueError(f"{var_name!r} is a batch of matrices. Choose one with coords={example}.")
    return Matrices(values, var_name, labels)


def chosen_subject(
    fit: Fit,
    var_name: str,
    coords: Mapping[str, object] | None,
    robust: bool | None,
    clusters: Clusters | None,
) -> tuple[Matrices, Subject, Evidence | None]:
    """One matrix, with the robust errors that `summary` gives it."""
    posterior, batch = one_matrix(fit, var_name, coords), fit.matrices(var_name).batch
    row, labels = fit.chosen_in_batch(var_name, coords or {}) if batch else None, posterior.labels
    subject = Subject({}, labels or (), iter([Member(posterior.values, row=row)]))
    return posterior, subject, evidence_for(fit, var_name, subject.labels, robust, clusters)


def thinned(posterior: Matrices) -> Matrices:
    return replace(posterior, values=posterior.values[:: -(-len(posterior.values) // MOST_DRAWS)])


def prior_factors(center: Matrices, *numbers: float | None, most: int = MOST_DRAWS) -> Array:
    law = one_law(center, *numbers)[1]
    return draw_factors(law, (min(most, draws_for(law)),), np.random.default_rng(0))


def names_of(matrices: Matrices) -> list[str]:
    labels = matrices.labels or ()
    return [f"#{label}" if is_numbering(labels) else str(label) for label in labels]
