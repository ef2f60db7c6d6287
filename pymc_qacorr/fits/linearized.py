"""A cheap stand-in for each study's log-likelihood, with the same covariance with the draws.

Robust errors need only that covariance. Under a normal posterior it is the same for the linear
function with the log-likelihood's mean gradient, by Stein's lemma, and a few draws give that mean.
With few studies the spreads are uncertain and the posterior is not normal, so that the linear
function alone can double a variance. Its error is then measured at some of the draws.
"""

import numpy as np

from pymc_qacorr.arrays import Array, pairs_of
from pymc_qacorr.fits.replay import evenly_spaced
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.geometry import chart, exponential
from pymc_qacorr.laws.studies.pointwise import center_gradients

#: The more studies, the narrower the posterior, and the fewer draws give the mean.
_GRADIENTS_TAKEN, _LEAST_DRAWS, _MOST_DRAWS = 1000, 4, 32
#: The exact values that are computed, and the fewest draws at which these are more than noise.
_VALUES_TAKEN, _LEAST_EXACT_DRAWS = 25_000, 250


def _through_moderators(studies: Studies, slopes: Array, own_bars: Array) -> tuple[Array, Array]:
    """From the gradients for each study's own center, those for the pooled one and the slopes."""
    center, design = studies.law["center"], studies.design[:, 1:]
    factor = chart.correlation_factor(center)
    inputs = factor, design @ slopes, np.zeros(len(studies.labels)), exponential.NO_JACOBIAN
    end = exponential.normal_point(*inputs)
    end_bar = chart.correlation_pullback(end.factor, own_bars, own_bars)
    factor_bar, step_bars = exponential.normal_point_pullback(
        *inputs, *end, end_bar, 0 * end.log_scales, 0.0, 1.0
    )
    center_bars = chart.correlation_factor_pullback(center, factor, factor_bar)
    return center_bars, design[:, :, None] * step_bars[:, :, None]


def linearized_log_likelihood(studies: Studies) -> Array:
    """(draw, study), up to a constant for each study. The studies share one pooled center."""
    n_studies = len(studies.keys)
    count = int(np.clip(_GRADIENTS_TAKEN // n_studies, _LEAST_DRAWS, _MOST_DRAWS))
    some = studies.at(evenly_spaced(studies.n_draws, count))
    center_bars = center_gradients(some.observed, some.parameters())
    if some.attenuation is not None:
        center_bars = center_bars * some.attenuation
    through_slopes = np.zeros(n_studies)
    if studies.slopes is not None and some.slopes is not None:
        center_bars, slope_bars = _through_moderators(some, some.slopes, center_bars)
        mean_bars = slope_bars.mean(axis=0).reshape(n_studies, -1)
        through_slopes = studies.slopes.reshape(studies.n_draws, -1) @ mean_bars.T
    # On Fisher's z, where the posterior is nearest to normal.
    z_bars = pairs_of((center_bars + center_bars.mT) * (1 - some.law["center"] ** 2)).mean(axis=0)
    return np.arctanh(pairs_of(studies.law["center"][:, 0])) @ z_bars.T + through_slopes


def log_likelihood_stand_in(studies: Studies) -> Array:
    """(draw, study), up to a constant for each study."""
    values, count = linearized_log_likelihood(studies), _VALUES_TAKEN // len(studies.keys)
    if count >= _LEAST_EXACT_DRAWS:
        chosen = evenly_spaced(studies.n_draws, count)
        errors = studies.at(chosen).log_likelihood() - values[chosen]
        values[chosen] += studies.n_draws / len(chosen) * (errors - errors.mean(axis=0))
    return values
