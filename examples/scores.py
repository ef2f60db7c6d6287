"""How well correlation matrices predict standardized rows that were held out."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


def log_densities(rows, corr):
    factors = np.linalg.cholesky(corr)
    # A solve would decompose each matrix again for every row.
    whitened = (np.linalg.inv(factors) @ rows[..., None])[..., 0]
    log_scales = np.log(factors.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    return norm.logpdf(whitened).sum(axis=-1) - log_scales


def predictive_score(rows, draws):
    """The mean log density of a row, under the whole distribution of these draws of a matrix.

    `rows` may lead with the draws, if each has its own mean.
    """
    return logsumexp(log_densities(rows, draws[:, None]), axis=0, b=1 / len(draws)).mean()


def log_score(trace, rows):
    """The same for every fourth draw of a trace's `corr`."""
    return predictive_score(np.asarray(rows), np.concatenate(trace.posterior["corr"].values)[::4])
