"""The matrix of a group that a `correlation_model` has not seen."""

from pymc_qacorr.arrays import in_order
from pymc_qacorr.distributions.group_priors import draw_groups
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import positions_in
from pymc_qacorr.reports.subjects import Member, Subject


def new_group(fit: Fit, rows: RowFit, var_name: str) -> Subject:
    if rows.record.pooling != "partial":
        raise ValueError(
            "predict=True is for a new group, which only partial pooling can foresee. Fit "
            'qa.correlation_model(data, groups=..., pooling="partial").'
        )
    if var_name not in ("corr", "population"):
        raise ValueError(f'predict=True gives a new group\'s "corr", not {var_name!r}.')
    spreads = rows.parameter("sigma"), rows.parameter("strength_sd")
    matrices = draw_groups(rows.parameter("population", "row", "column"), *spreads, seed=0)
    population, _, labels = fit.matrices("population")
    shown = in_order(matrices, positions_in(rows.record.variables, labels))
    return Subject({}, labels, iter([Member(shown, around=Member(population))]))
