"""The QA Gaussian and the Student-t, as matrices and as Cholesky factors."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.private import dist_with_op
from pymc_qacorr.distributions.checked_law import (
    Checked,
    center_argument,
    checked_for_dist,
    checked_law,
    number_arguments,
)
from pymc_qacorr.distributions.declaration import Declaration, value_arguments
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.logp import PARAMETRIZATIONS
from pymc_qacorr.distributions.shapes import check_sizing
from pymc_qacorr.distributions.starts import start_near
from pymc_qacorr.distributions.tracing import labels_in
from pymc_qacorr.inputs.numbers import one_of, whole_number
from pymc_qacorr.laws.parameters import Law, chosen_law
from pymc_qacorr.ops.base import is_zero
from pymc_qacorr.ops.random import QACholeskyRV, QACorrRV, StudentCholeskyRV, StudentRV
from pymc_qacorr.records.named_entries import VARIABLE, write_order
from pymc_qacorr.transforms.correlation_chart import static_size

GAUSSIAN_KEYWORDS = ("center", "sigma", "parametrization", "normalizer_nodes")
LAW_KEYWORDS = (*GAUSSIAN_KEYWORDS, "nu", "strength_sd")


def law_from(center: Parameter, sigma: Parameter, options: dict[str, Any]) -> Law:
    """The law that these arguments choose. Its keywords are taken out of `options`."""
    return chosen_law(center, sigma, options.pop("nu", None), options.pop("strength_sd", 0))


class _QADistribution(pm.Continuous):
    keywords: ClassVar[tuple[str, ...]] = LAW_KEYWORDS

    def __new__(
        cls,
        name: str,
        center: Parameter,
        sigma: Parameter,
        *,
        dims: Dims | None = None,
        **options: Any,
    ) -> Any:
        check_keywords(cls.__name__, options, cls.keywords + IN_MODEL + IN_DIST)
        law, is_factor = law_from(center, sigma, options), cls.rv_type.is_factor
        declaration = Declaration(
            dims,
            center_argument(center),
            *value_arguments(options, is_factor),
            *number_arguments(law),
        )
        options = declaration.with_values(options, is_factor)
        checked, observed = checked_law(law, declaration.aligned), options.get("observed")
        if observed is not None and law.nu is not None and not is_zero(checked.law.strength_sd):
            values = (
                observed if isinstance(observed, np.ndarray) else observed.eval(mode="FAST_COMPILE")
            )
            values = values @ values.swapaxes(-1, -2) if is_factor else values
            start_near(declaration.model, checked.law.center, values)
        rv = declaration.register(cls, name, cls._passed(checked), checked.batches, options)
        if is_factor:  # Unlike a matrix, a factor is spoilt when variables are cut from its trace.
            labels = labels_in(declaration.model, rv, -2, static_size(rv))
            write_order(declaration.model, str(rv.name), VARIABLE, labels)
        return rv

    @staticmethod
    def _passed(checked: Checked) -> tuple[object, ...]:
        """The positional arguments of `dist`, with `checked` for the center."""
        return checked, None

    @classmethod
    def dist(
        cls,
        center: Parameter,
        sigma: Parameter,
        *,
        parametrization: str = "chart",
        normalizer_nodes: int | None = None,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, cls.keywords + IN_DIST)
        one_of(parametrization, "parametrization", PARAMETRIZATIONS)
        law, batches = checked_for_dist(law_from(center, sigma, options))
        rv_type = cls.rv_type
        if law.nu is not None:
            rv_type = StudentCholeskyRV if rv_type.is_factor else StudentRV
        if normalizer_nodes is not None:
            if law.nu is not None:
                raise ValueError(
                    "normalizer_nodes has no use here: the Student-t has no normalizer."
                )
            normalizer_nodes = whole_number(normalizer_nodes, "normalizer_nodes", 8)
        check_sizing(options, law.center.type.shape[-1], batches)
        op = rv_type(parametrization, normalizer_nodes)
        return dist_with_op(op, [getattr(law, name) for name in op.parameter_names], **options)


class QACorrGaussian(_QADistribution):
    r"""The Riemannian Gaussian on correlation matrices under the quotient-affine metric.

    $$p(C) \propto \exp(-\rho(C, \text{center})^2 / 2\sigma^2)$$

    Here ρ is `distance`. ``logp`` is normalized, on the entries below the diagonal.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    center : array_like, DataFrame or tensor
        A correlation matrix, or a stack. It may be data or a random variable. Labelled input is
        aligned by name with the coords of `dims` and with `observed`.
    sigma : float, array_like or tensor
        The spread. Each correlation's Fisher z has an sd of about ``sigma / √2``, and a center that
        is worth n observations has ``sigma = sqrt(2/n)``.
    dims : tuple of str, optional
        Those of a batch, if any, and then two different ones for the rows and the columns.
    **options
        PyMC's `size`, `shape`, `initval` and `observed`, and these:

        - `parametrization`: ``"chart"``, the default, or ``"noncentered"``, which samples far
          better when correlations are strong or a learned sigma is small. The posterior is the
          same.
        - `normalizer_nodes`: integration nodes for log Z when `center` or `sigma` is learned. More
          are more accurate.

    Returns
    -------
    TensorVariable
        The correlation matrix, of shape ``(..., p, p)``.

    See Also
    --------
    QACorrStudentT : For a center that may be far off.
    AdaptiveCorr : If you have no center.

    References
    ----------
    Kisung You, *Exact Likelihood and Sampling for Riemannian Gaussian Distributions on Correlation
    Matrices*.

    Examples
    --------
    >>> rows = [[0.3, 0.5], [-1.2, -0.8], [0.9, 0.2], [0.1, -0.4]]
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center=[[1, 0.6], [0.6, 1]], sigma=0.3)
    ...     y = pm.MvNormal("y", mu=0, cov=corr, observed=rows)
    >>> pm.draw(corr, random_seed=1).shape
    (2, 2)
    """

    rv_type = QACorrRV
    keywords = GAUSSIAN_KEYWORDS


class QACorrStudentT(_QADistribution):
    r"""A Student-t around `center`, with heavy tails and a spread in overall strength.

    It is a t in normal coordinates, carried to correlation matrices by the exponential map:

    $$x \sim t_\nu(0,\ \sigma^2 I + \kappa^2 ww^T), \quad C = \exp_{\text{center}}(x)$$

    where w leads from the center to the identity. It needs no normalizer, so every parameter may be
    learned or batched at no further cost. ``logp`` is on the entries below the diagonal.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    nu : float, array_like or tensor
        The degrees of freedom. With 4, a center that is far off does little harm; ``np.inf`` gives
        normal tails.
    center : array_like, DataFrame or tensor
        A correlation matrix, or a stack. It may be data or a random variable. Labelled input is
        aligned by name with the coords of `dims` and with `observed`.
    sigma : float, array_like or tensor
        The spread. Each correlation's Fisher z has an sd of about ``sigma / √2``, and a center that
        is worth n observations has ``sigma = sqrt(2/n)``.
    strength_sd : float, array_like or tensor, default 0
        The κ above: the spread of all correlations together. 0.2 makes weak ones 20% larger or
        smaller.
    **options
        `dims`, `parametrization` and PyMC's keywords, as for `QACorrGaussian`.

    Returns
    -------
    TensorVariable
        The correlation matrix, of shape ``(..., p, p)``.

    Examples
    --------
    >>> last_year = [[1, 0.6], [0.6, 1]]
    >>> with pm.Model():
    ...     corr = qa.QACorrStudentT("corr", nu=4, center=last_year, sigma=0.2, strength_sd=0.2)
    >>> pm.draw(corr, random_seed=1).shape
    (2, 2)
    """

    rv_type = StudentRV

    def __new__(
        cls,
        name: str,
        nu: Parameter,
        center: Parameter,
        sigma: Parameter,
        strength_sd: Parameter = 0,
        **options: Any,
    ) -> Any:
        return super().__new__(cls, name, center, sigma, **_student(nu, strength_sd), **options)

    @staticmethod
    def _passed(checked: Checked) -> tuple[object, ...]:
        return checked.law.nu, checked, None

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        nu: Parameter,
        center: Parameter,
        sigma: Parameter,
        strength_sd: Parameter = 0,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        return super().dist(center, sigma, **_student(nu, strength_sd), **options)


def _student(nu: Parameter, strength_sd: Parameter) -> dict[str, Any]:
    if nu is None:
        raise TypeError("nu must be a number, not None. For normal tails, pass np.inf.")
    return {"nu": nu, "strength_sd": strength_sd}


class QACorrCholesky(_QADistribution):
    """The lower Cholesky factor of a `QACorrGaussian` matrix, in place of PyMC 6's ``LKJCorr``.

    ``logp`` is on the factor's entries below the diagonal.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    center : array_like, DataFrame or tensor
        A correlation matrix, not its factor, or a stack.
    sigma : float, array_like or tensor
        The spread. Each correlation's Fisher z has an sd of about ``sigma / √2``, and a center that
        is worth n observations has ``sigma = sqrt(2/n)``.
    dims : tuple of str, optional
        Those of a batch, if any, and then two different ones for the rows and the columns.
    **options
        `parametrization`, `normalizer_nodes` and PyMC's keywords, as for `QACorrGaussian`. Either
        of `nu` and `strength_sd` selects `QACorrStudentT`'s law.

    Returns
    -------
    TensorVariable
        The factor, of shape ``(..., p, p)``.

    Examples
    --------
    >>> rows = [[0.3, 0.5], [-1.2, -0.8], [0.9, 0.2], [0.1, -0.4]]
    >>> with pm.Model():
    ...     chol = qa.QACorrCholesky("chol", center=[[1, 0.6], [0.6, 1]], sigma=0.3)
    ...     y = pm.MvNormal("y", mu=0, chol=chol, observed=rows)
    >>> pm.draw(chol, random_seed=1)[0]
    array([1., 0.])
    """

    rv_type = QACholeskyRV
