"""Whether the error of a learned normalizing constant could move the posterior."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.fits.fitted import Fitted
from pymc_qacorr.inputs.numbers import largest_sigma
from pymc_qacorr.laws.normalizer import tables
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean
from pymc_qacorr.laws.parameters import distinct_laws

#: In posterior standard deviations.
_HARMLESS_SHIFT = 0.1
#: Of the draws, those whose sigma may lie beyond the tables.
_HARMLESS_SHARE = 0.01
_NORMALIZER_DRAWS = 24


def _excess(fit: Fitted, center: Array, sigma: ArrayLike, n_nodes: int) -> Array:
    p, scale = len(center), np.asarray(sigma)
    if "center" not in fit.learned:
        return tables.tabulated_excess(tables.sigma_table(center, n_nodes), scale, p)
    return tables.learned_excess(center, scale, p, n_nodes, lambda *x: log_sphere_mean(*x)[0], np)


def normalizer_errors(fit: Fitted) -> Iterator[Finding]:
    p = fit.factors.shape[-1]
    limit = min(tables.largest_learned_sigma(p), float(np.median(largest_sigma(fit.centers[:, 0]))))
    too_wide = fit.sigmas > limit
    if (share := too_wide.any(axis=1).mean()) > _HARMLESS_SHARE:
        yield Finding(
            "normalizer",
            fit.name,
            f"In {share:.0%} of the draws sigma is above {limit:.2g}"
            f"{fit.naming(too_wide.any(axis=0))}, where the normalizing "
            "constant is only an upper bound, so large values of sigma get too little weight.",
            "Give sigma a prior that stays below that, or model these matrices with LKJ.",
        )
        return
    used = fit.op.normalizer_nodes or tables.default_nodes(p)
    finer = max(used * 4, tables.default_nodes(p) * (24 if p <= 10 else 6))
    errors = []
    for draw in np.linspace(0, len(fit.sigmas) - 1, _NORMALIZER_DRAWS).astype(int):
        laws, index = distinct_laws(fit.centers[draw], fit.sigmas[draw])
        exact = np.array([_excess(fit, *law, finer) for law in laws])[index]
        if len(laws) > 1 and not np.ptp(fit.centers[draw], axis=0).any():  # As the graph has it.
            found = _excess(fit, fit.centers[draw, 0], fit.sigmas[draw], used)
        else:
            found = np.array([_excess(fit, *law, used) for law in laws])[index]
        errors.append(np.sum(found - exact))
    # Reweighting by exp(error) moves no posterior mean by more than about sd(error) of its own sd.
    if (shift := np.std(errors, ddof=1)) > _HARMLESS_SHIFT:
        yield Finding(
            "normalizer",
            fit.name,
            "The error of the normalizing constant could move the learned center or sigma by "
            f"{shift:.2g} posterior standard deviations.",
            f"Sample again with normalizer_nodes={finer}.",
        )
