"""Draws whose distance from the center is in doubt, or that have passed the cut locus."""

from collections.abc import Iterator

import numpy as np

from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.fits.fitted import Fitted
from pymc_qacorr.geometry.metric import FULL_TOLERANCE, solution
from pymc_qacorr.geometry.restarts import AUTOMATIC
from pymc_qacorr.laws.density import pull_of
from pymc_qacorr.laws.student import root_times

#: The density of a longer geodesic over that of the shortest.
_HARMLESS_WEIGHT = 0.01


def solver_doubts(fit: Fitted) -> Iterator[Finding]:
    squares, _, residual, gap, _ = solution(fit.factors, fit.centers, FULL_TOLERANCE, AUTOMATIC)
    if fit.op.parametrization == "noncentered" and not fit.is_observed:
        if fit.unconstrained is not None:
            lengths = np.sum(root_times(fit.unconstrained, fit.law, pull_of(fit.law)) ** 2, axis=-1)
            passed, verb = lengths > squares * (1 + 1e-4) + 1e-8, "passed"
        else:
            # Without the sampler's coordinates: is there a longer geodesic that it could have used?
            rival_weight = np.exp(-gap * (2 * np.sqrt(squares) + gap) / (2 * fit.sigmas**2))
            passed, verb = (gap > 0) & (rival_weight > _HARMLESS_WEIGHT), "may have passed"
        if passed.any():
            yield Finding(
                "cut_locus",
                fit.name,
                f"{passed.any(axis=1).sum()} of {len(passed)} draws checked"
                f"{fit.naming(passed.any(axis=0))} {verb} the point where "
                "the non-centered form stops being one-to-one (the cut locus), so they get too "
                "much weight.",
                'Use parametrization="chart", which is exact there, or a smaller sigma.',
            )
    elif (doubtful := (gap > 0) | ~(residual < 1e-3)).any():
        yield Finding(
            "distance",
            fit.name,
            f"In {doubtful.any(axis=1).sum()} of {len(doubtful)} draws checked"
            f"{fit.naming(doubtful.any(axis=0))}, the distance to "
            "the center had several local solutions or did not converge, so the density may be "
            "off.",
            "This happens when both matrices are nearly singular and far apart. Drop a redundant "
            "variable, or use a center that is nearer the data or less extreme.",
        )
