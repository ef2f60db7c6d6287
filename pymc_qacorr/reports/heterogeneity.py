"""How much the studies differ, in the terms of a meta-analysis."""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_qacorr.arrays import in_order, pairs_of
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Sampled, decode
from pymc_qacorr.inputs.labels import positions_in
from pymc_qacorr.reports.evidence import pooled_evidence
from pymc_qacorr.reports.new_study import at_the_means, cochran, predictions, true_laws
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import pair_quantities
from pymc_qacorr.reports.table import table_of


def heterogeneity(
    idata: Trace | Sampled,
    var_name: str = "r",
    *,
    prob: float = 0.9,
    robust: bool | None = None,
    clusters: Clusters | None = None,
) -> pd.DataFrame:
    """How much the studies differ, with a row for each pair of variables.

    With moderators, it describes what they leave unexplained, at their means.

    Parameters
    ----------
    idata : Result, InferenceData or DataTree
        The trace of a `pooling_model`, or of another model with `SampleCorrelations`.
    var_name : str, default "r"
        The name of the observed studies.
    prob : float, default 0.9
        The probability of the prediction interval.
    robust, clusters : optional
        As in `summary`, for the pooled value's share of the prediction interval.

    Returns
    -------
    DataFrame
        ``k`` studies with ``n`` rows in all report the pair. ``tau`` is the standard deviation of
        their true correlations on Fisher's z, and ``i2`` is the share of the variance that lies
        between studies; both are posterior medians. ``q`` is Cochran's Q of the reported Fisher z,
        with its degrees of freedom ``q_df`` and its p-value ``q_p``. ``lower`` and ``upper`` bound
        the true correlation in a new study. With too few studies for Q, it and ``i2`` are NaN.

    See Also
    --------
    summary : With ``predict=True`` or ``i2=True``, at any values of the moderators.

    Examples
    --------
    >>> with qa.pooling_model([0.21, 0.35, 0.28, 0.4], n=[120, 80, 300, 45]):
    ...     idata = pm.sample(random_seed=1)
    >>> qa.heterogeneity(idata).loc["0, 1", ["k", "n", "q"]].round(2).tolist()
    [4.0, 545.0, 1.87]
    """
    fit = decode(idata)
    studies = fit.studies_named(var_name)
    found = true_laws(studies, at := at_the_means(studies, None))
    if found.batch:
        raise ValueError(
            f"The studies of {var_name!r} have centers or spreads of their own, so no one row "
            "describes a pair. Use qa.summary with i2=True or predict=True, which has each study."
        )
    [law], fixed = found.laws, cochran(studies)
    matrices = {
        "k": fixed.k.astype(int),
        "n": fixed.n if (fixed.n % 1).any() else fixed.n.astype(int),
        "tau": np.sqrt(np.median(law.tau_squared(), axis=0)),
        "i2": np.median(law.i_squared(), axis=0),
        "q": fixed.q,
        "q_df": fixed.df.astype(int),
        "q_p": stats.chi2.sf(fixed.q, fixed.df),
    }
    positions = positions_in(studies.labels, studies.shown_labels)
    columns = {name: pairs_of(in_order(x, positions)) for name, x in matrices.items()}
    pairs = pair_quantities(studies.shown_labels, [])
    evidence = pooled_evidence(fit, studies, robust, clusters)
    new = table_of(fit, predictions(studies, at), pairs, prob, evidence)
    return pd.DataFrame(columns, new.index).assign(lower=new["lower"], upper=new["upper"])
