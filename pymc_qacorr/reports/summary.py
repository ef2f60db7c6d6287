"""One row, or one coordinate, per pair of variables."""

import pandas as pd
import xarray as xr

from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.inputs.numbers import flag
from pymc_qacorr.reports.bayes_factors import bayes_factors
from pymc_qacorr.reports.evidence import Evidence, evidence_for, pooled_evidence, wants_robust
from pymc_qacorr.reports.moderator_tests import moderator_tests
from pymc_qacorr.reports.new_group import new_group
from pymc_qacorr.reports.new_study import predictions, shares_between
from pymc_qacorr.reports.option_types import At, Clusters, Contrast, HeldFixed
from pymc_qacorr.reports.quantities import held_fixed, pair_quantities
from pymc_qacorr.reports.row_evidence import RowEvidence
from pymc_qacorr.reports.subjects import Subject, moderated_studies, subject_of
from pymc_qacorr.reports.table import table_of
from pymc_qacorr.reports.widening import draws_of

_PREDICT_ADVICE = 'Give values of the moderators as at=, as in predict=True, at={"year": 2014}.'


def _decoded(
    idata: Trace | Sampled, var_name: str | None, group: str, is_of_studies: bool
) -> tuple[Fit, str]:
    """Predictions and I² start from the parameters, also of a predictive group's draws."""
    fit = decode(idata, group.removesuffix("_predictive") if is_of_studies else group)
    return fit, fit.named(var_name, "r" if is_of_studies or "predictive" in group else "center")


def _subject(
    fit: Fit,
    var_name: str,
    predict: bool,
    i2: bool,
    at: At | None,
    contrast: Contrast | None,
    robust: bool | None,
    clusters: Clusters | None,
) -> tuple[Subject, Evidence | None]:
    if not (predict or i2):
        if var_name in fit.studies and not fit.has(var_name):
            raise ValueError(
                f"var_name={var_name!r} names the observed studies. For a new study's true matrix "
                'pass predict=True, and for replicates of the data group="posterior_predictive". '
                f"For the pooled matrix, name its variable among {fit.names}."
            )
        subject = subject_of(fit, var_name, at, contrast)
        return subject, evidence_for(fit, var_name, subject.labels, robust, clusters)
    if contrast is not None:
        raise ValueError("contrast compares estimates. Leave out predict and i2, or contrast.")
    if fit.rows is not None and not i2 and at is None:
        subject = new_group(fit, fit.rows, var_name)
        return subject, evidence_for(fit, "population", subject.labels, robust, clusters)
    studies = fit.studies_named(var_name)
    if i2:
        return shares_between(studies, at), None
    subject = predictions(studies, at, is_prior=fit.group == "prior")
    return subject, pooled_evidence(fit, studies, robust, clusters)


def _tests(fit: Fit, var_name: str, robust: bool | None, clusters: Clusters | None) -> pd.DataFrame:
    if not fit.are_slopes(var_name):
        raise ValueError(
            f'test=True tests a pooling_model\'s moderators. Name "slopes", not {var_name!r}.'
        )
    studies, moderators = moderated_studies(fit, var_name, "test")
    evidence = evidence_for(fit, var_name, studies.labels, robust, clusters)
    assert not isinstance(evidence, RowEvidence)
    return moderator_tests(studies, moderators, evidence)


def pair_draws(
    idata: Trace | Sampled,
    var_name: str | None = None,
    *,
    group: str = "posterior",
    predict: bool = False,
    partial: HeldFixed = False,
    at: At | None = None,
    contrast: Contrast | None = None,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> xr.Dataset:
    """The draws of each distinct correlation, for any ArviZ plot.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
        A ready model needs none.
    group : str, default "posterior"
        The group of the trace to read.
    predict, partial, at, contrast, robust, clusters : optional
        As in `summary`. Robust draws are spread out, so that their quantiles are the table's.

    Returns
    -------
    Dataset
        The variable `var_name`, with a dimension ``pair`` in place of the rows and columns.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> qa.pair_draws(idata, "corr")["corr"].sel(pair="x, y").dims
    ('chain', 'draw')
    """
    predict = flag(predict, "predict", _PREDICT_ADVICE)
    asked = predict, False, at, contrast, robust, clusters
    fit, var_name = _decoded(idata, var_name, group, predict)
    subject, evidence = _subject(fit, var_name, *asked)
    quantities = pair_quantities(subject.labels, held_fixed(partial, subject.labels))
    axes = subject.batch | {"pair": quantities.index}
    return xr.Dataset({var_name: fit.labelled(draws_of(subject, quantities, evidence), axes)})


def summary(
    idata: Trace | Sampled,
    var_name: str | None = None,
    *,
    prob: float = 0.9,
    group: str = "posterior",
    predict: bool = False,
    robust: bool | None = None,
    clusters: Clusters | None = None,
    at: At | None = None,
    partial: HeldFixed = False,
    i2: bool = False,
    contrast: Contrast | None = None,
    test: bool = False,
    bayes_factor: bool = False,
) -> pd.DataFrame:
    """A table with one row per pair of variables, and per matrix of a batch.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The result of `correlate` or `pool`, or a trace of ``pm.sample``.
    var_name : str, optional
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it. For a
        `pooling_model` with moderators, ``"slopes"`` gives the change in each correlation per unit
        of a number, and at each level of a category its difference from ``"center"``.
        A ready model needs none.
    prob : float, default 0.9
        The probability of the equal-tailed interval.
    group : str, default "posterior"
        The group of the trace to read.
    predict : bool, default False
        The table is for a new group of a `correlation_model`; or, if `var_name` is a
        `SampleCorrelations`, for a new study's true matrix.
    robust : bool, optional
        If true, ``sd`` and the interval grow to what the scatter of the rows, the studies or the
        pointwise log-likelihood supports. False gives the posterior's. The default is true for
        `correlation_model` and `pooling_model`, and false for a model of your own.
    clusters : str, array_like, dict or Series, optional
        For rows or studies that are not independent: a label for each, or the name of a coordinate
        that holds the labels. It implies `robust`. By default those that the model was built with.
    at : dict or list of dict, optional
        Values of `pooling_model`'s moderators, such as ``{"age": 25}``. A list of values, or of
        such dicts, gives several matrices. Moderators that are left out are at their means.
    partial : bool or list, default False
        True gives each pair's correlation with all other variables held fixed. A list of variables
        gives the other pairs with those held fixed.
    i2 : bool, default False
        `var_name` is a `SampleCorrelations`, and the table is for I²: the share of the variance in
        Fisher's z that lies between studies, and that no moderator explains.
    contrast : dict, optional
        A difference, such as ``{"site": ("coast", "inland")}`` for the first minus the second. Its
        keys are moderators, or dims of a batch of matrices.
    test : bool, default False
        `var_name` is ``"slopes"``, and the table has a Wald test of each moderator over all pairs:
        the statistic ``wald``, its degrees of freedom ``df`` and ``df_error``, and ``p``.
    bayes_factor : bool, default False
        Adds ``bf10``, the Bayes factor for a value other than zero, and its relative Monte Carlo
        error ``bf10_error``. It is capped at 10,000, and where ``bf10_is_bound``, the true factor
        is larger still. The trace needs a ``prior`` group, unless it is a `correlation_model`'s
        with the default prior or with a fixed LKJ or QA one.

    Returns
    -------
    DataFrame
        The columns ``mean``, ``sd``, ``lower``, ``upper``, ``ess_bulk``, ``ess_tail`` and, with two
        or more chains, ``r_hat``. A fixed entry has no error, so its ESS is the number of draws and
        its R-hat 1. In predictive draws of studies, the row of a pair that a study does not report
        is NaN.

    See Also
    --------
    pair_draws : The draws behind the table.

    References
    ----------
    Robust errors are sandwich estimates. Those of studies and of your own models are Giordano and
    Broderick's infinitesimal jackknife, arXiv:2305.06466.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> list(qa.summary(idata, "corr").index)
    ['x, m', 'x, y', 'm, y']
    """
    predict, i2 = flag(predict, "predict", _PREDICT_ADVICE), flag(i2, "i2")
    bayes_factor, test = flag(bayes_factor, "bayes_factor"), flag(test, "test")
    if bayes_factor and (predict or i2 or test or group != "posterior"):
        raise ValueError(
            "bayes_factor compares the posterior with the prior, and has no meaning with the "
            "arguments predict, i2, test or group. Ask for those separately."
        )
    if test:
        if predict or i2 or partial is not False or at is not None or contrast is not None:
            raise ValueError(
                "test=True tests a pooling_model's moderators over all pairs, and takes no "
                "predict, i2, partial, at or contrast. To compare groups pair by pair, pass "
                "contrast= without test."
            )
        return _tests(fit := decode(idata, group), fit.named(var_name, "slopes"), robust, clusters)
    if wants_robust(robust, clusters) and i2:
        raise ValueError(
            "robust and clusters correct the error of a correlation. They do not apply to i2=True: "
            "leave them out there."
        )
    asked = predict, i2, at, contrast, robust, clusters
    fit, var_name = _decoded(idata, var_name, group, predict or i2)
    subject, evidence = _subject(fit, var_name, *asked)
    given = held_fixed(partial, subject.labels)
    if i2 and (predict or given != []):
        raise ValueError("i2 describes the reported correlations. Leave out partial and predict.")
    quantities = pair_quantities(subject.labels, given)
    table = table_of(fit, subject, quantities, prob, evidence)
    if not bayes_factor:
        return table
    factors = bayes_factors(idata, fit, var_name, quantities, at, contrast, evidence)
    return table.assign(**{name: x.to_numpy() for name, x in factors.items()})
