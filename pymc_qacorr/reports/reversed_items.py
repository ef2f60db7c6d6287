"""Variables that the default prior misleads, since it takes all correlations to be alike."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_qacorr.arrays import n_pairs, pairs_of
from pymc_qacorr.distributions.group_priors import ADAPTIVE
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.reports.doubts import Doubt

#: A weaker mean correlation with the other variables has no sign to speak of.
_LEAST_CORRELATION = 0.1
_LEAST_PULL = 0.03


def reversed_items(fit: RowFit) -> Iterator[Doubt]:
    record, p = fit.record, len(fit.record.variables)
    if (
        record.prior["law"] != ADAPTIVE
        or p == 2
        or (estimate := fit.constant("rows_estimate")) is None
    ):
        return
    signs = np.where(np.linalg.eigh(estimate)[1][:, -1] < 0, -1, 1)
    signs *= -1 if signs.sum() < 0 or (signs.sum() == 0 and signs[0] < 0) else 1
    turned = signs[:, None] * estimate * signs
    is_reversed = (signs < 0) & ((turned.sum(axis=1) - 1) / (p - 1) > _LEAST_CORRELATION)
    df = record.n_kept - len(record.groups)
    # Unrelated variables give the best of 2^p choices of signs nearly this mean correlation.
    by_chance = (math.sqrt(2 * (p - 1) * math.log(2)) + 0.5) / math.sqrt(df * n_pairs(p))
    if not is_reversed.any() or pairs_of(turned).mean() < by_chance:
        return
    name = "population" if record.pooling == "partial" else "corr"
    level, sigma = (fit.parameter(f"{name}_{x}").mean() for x in ("r", "sigma"))
    weight = 1 / (1 + sigma**2 * float(record.prior["size"] or 0) / 2)
    own = estimate[np.ix_(is_reversed, signs > 0)].mean()
    if (pull := weight * (level - own)) > _LEAST_PULL:
        names = listing([repr(record.variables[j]) for j in np.flatnonzero(is_reversed)])
        yield Doubt(
            f"The correlations of {names} with the other variables are mostly negative, while the "
            "others' are positive, as with reverse-scored items. The default prior takes all "
            f"correlations to be alike, and with so few rows it weakens these by roughly "
            f"{pull:.2f}.",
            "If that matters, change the sign of each such column before fitting, or pass "
            'prior=functools.partial(qa.AdaptiveCorr, structure="factors").',
        )
