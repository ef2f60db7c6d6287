"""The Fréchet mean, and the Riemannian descent that it shares with the likelihood fits."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.geometry.metric import FULL_TOLERANCE, squared_distance
from pymc_qacorr.geometry.tangent import gradient_coordinates
from pymc_qacorr.inputs.alignment import aligned
from pymc_qacorr.inputs.matrices import LARGEST_GEOMETRY, correlations
from pymc_qacorr.inputs.numbers import normalized_weights, read_numbers
from pymc_qacorr.inputs.reading import Matrices

#: A function of the center's factor, and its gradient for that factor; curvature about one.
Objective: TypeAlias = Callable[[Array], tuple[float, Array]]
MOST_STEPS = 200


class Descent(NamedTuple):
    factor: Array
    gradient_norm: float
    n_steps: int

    @property
    def converged(self) -> bool:
        return self.gradient_norm < 1e-5


def descend(objective: Objective, factor: Array, most_steps: int = MOST_STEPS) -> Descent:
    """Follow geodesics downhill, with Barzilai-Borwein step lengths and backtracking."""
    value, factor_bar = objective(factor)
    gradient = gradient_coordinates(factor, factor_bar)
    length, n_steps = 1.0, 0
    while n_steps < most_steps and length > 1e-4 and (size := gradient @ gradient) > 1e-18:
        trial = exponential(factor, -length * gradient)
        trial_value, factor_bar = objective(trial) if np.isfinite(trial).all() else (np.inf, trial)
        trial_gradient = gradient_coordinates(trial, factor_bar)
        # Close to the minimum the value drowns in rounding, so the gradient decides.
        close = size < 1e-9 and trial_gradient @ trial_gradient < size
        if not (close or trial_value < value - 1e-4 * length * size):
            if size < 1e-14:
                break
            length *= 0.4
            continue
        curvature = float(gradient @ (gradient - trial_gradient) / (length * size))
        length = 1.0 / max(curvature, 0.25)
        factor, value, gradient, n_steps = trial, trial_value, trial_gradient, n_steps + 1
    return Descent(factor, float(np.linalg.norm(gradient)), n_steps)


def mean_squared_distance(factors: Array, weights: Array, center: Array) -> tuple[float, Array]:
    """The weighted mean of ρ², and its gradient for the center's factor."""
    values, _, center_bars = squared_distance(factors, center, FULL_TOLERANCE)
    return float(weights @ values), np.tensordot(weights, center_bars, 1)


def frechet_descent(factors: Array, weights: Array) -> Descent:
    def objective(center: Array) -> tuple[float, Array]:
        value, center_bar = mean_squared_distance(factors, weights, center)
        return 0.5 * value, 0.5 * center_bar

    average = np.tensordot(weights, correlation(factors), 1)
    return descend(objective, np.linalg.cholesky(average))


def warn_unless_converged(descent: Descent) -> None:
    if not descent.converged:
        warnings.warn(
            f"The center did not converge: its gradient is still {descent.gradient_norm:.2g} after "
            f"{descent.n_steps} steps. The matrices may be nearly singular or form clusters; "
            "see qa.fit_mixture.",
            AccuracyWarning,
            stacklevel=3,
        )


def _as_one_sample(matrices: MatrixLike) -> MatrixLike:
    """A posterior's draws with their chains end to end, and anything else as it is."""
    if hasattr(matrices, "posterior") or isinstance(matrices, xr.Dataset):
        raise TypeError(
            'matrices must be the draws of one matrix, such as idata.posterior["corr"].'
        )
    sample_dims = [x for x in ("chain", "draw", "sample") if x in getattr(matrices, "dims", ())]
    if not (isinstance(matrices, xr.DataArray) and sample_dims):
        return matrices
    draws = matrices.transpose(*sample_dims, ...)
    own = draws.dims[len(sample_dims) :]
    if len(own) != 2:
        advice = f"Choose one with .sel({own[0]}=...)." if own[2:] else "Take those of the matrix."
        raise ValueError(
            f"matrices must be the draws of one matrix, but has the dims {own}. {advice}"
        )
    coords = {dim: draws[dim].values for dim in own if dim in draws.indexes}
    return xr.DataArray(draws.values.reshape(-1, *draws.shape[-2:]), coords, ("matrix", *own))


def read_sample(matrices: MatrixLike, largest: int = LARGEST_GEOMETRY) -> Matrices:
    sample = correlations(_as_one_sample(matrices), "matrices", largest)
    if len(sample.batch_shape) != 1:
        advice = "Reshape it to (-1, p, p)." if sample.batch_shape else "That is only one matrix."
        raise ValueError(
            f"matrices must be a stack of shape (n, p, p), but has shape {sample.values.shape}. "
            + advice
        )
    return sample


def frechet_mean(matrices: MatrixLike, weights: ArrayLike | None = None) -> Any:
    """The correlation matrix with the least weighted sum of squared distances to `matrices`.

    It is a local minimum, found from the arithmetic mean.

    Parameters
    ----------
    matrices : array_like, DataArray, or list or dict of DataFrame
        A stack of correlation matrices, of shape ``(n, p, p)``.
    weights : array_like, dict or Series, optional
        One for each matrix. By default they are equal.

    Returns
    -------
    ndarray or DataFrame
        The mean, with the input's labels.

    See Also
    --------
    fit : A center and a sigma, with standard errors.

    Examples
    --------
    >>> a, b = np.eye(2), [[1, 0.6], [0.6, 1]]
    >>> print(qa.frechet_mean([a, b])[0, 1].round(3))
    0.333
    """
    sample = read_sample(matrices)
    if weights is not None:
        weights = aligned(sample, read_numbers(weights, "weights"))["weights"].values
    descent = frechet_descent(sample.factor, normalized_weights(weights, len(sample.values)))
    warn_unless_converged(descent)
    return sample.with_labels(correlation(descent.factor))
