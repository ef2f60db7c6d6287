"""Rows of multivariate normal data, with gaps and groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.models import record_constant
from pymc_qacorr.compat.private import dist_with_op, logp_dispatch, support_point_dispatch
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.row_arguments import RowLaw, read_row_arguments
from pymc_qacorr.inputs.labels import storable
from pymc_qacorr.laws.rows.weighted_rows import Rows, compressed
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.row_ops import RowDensities, RowsRV, WithTotal, kernel_inputs, log_total
from pymc_qacorr.records.row_record import INDEX_DIGEST

_KEYWORDS = ("mu", "cov", "chol", "group", *IN_DIST)


class MvNormalRows(pm.Continuous):
    """``pm.MvNormal`` for a table of rows that may have missing cells and belong to groups.

    A missing cell is integrated out exactly, which assumes that it is missing at random. Nothing is
    imputed. With one mean, or one for each group, a gradient's time does not grow with the number
    of complete rows.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    mu : float, array_like, Series, DataFrame or tensor
        The mean: one vector, or one for each group, or one for each row.
    cov : array_like, DataFrame or tensor, optional
        The covariance matrix, or a stack with one for each group.
    chol : array_like or tensor, optional
        Its lower Cholesky factor, in place of `cov`.
    group : array_like, Series or tensor, optional
        Each row's group: its label, if the stack's first dim has labels, and otherwise its position
        in the stack.
    dims : tuple of str, optional
        Those of the rows and the variables.
    **options
        PyMC's keywords. `observed` is a data frame or an array, in which NaN is a missing cell. A
        frame's columns are matched by name with the labels of `cov`, `mu` and `dims`.

    Returns
    -------
    TensorVariable
        The rows, of shape ``(n, p)``. Predictive draws have no missing cells.

    See Also
    --------
    correlation_model : A whole model with this likelihood.

    Examples
    --------
    >>> frame = pd.DataFrame({"x": [0.3, -1.2, np.nan, 0.1], "y": [0.5, -0.8, 0.2, -0.4]})
    >>> coords = {"site": ["coast", "inland"], "row": ["y", "x"], "column": ["y", "x"]}
    >>> with pm.Model(coords=coords):
    ...     corr = qa.LKJCorrMatrix("corr", n=2, eta=2, dims=("site", "row", "column"))
    ...     sites = ["inland", "coast", "coast", "inland"]
    ...     rows = qa.MvNormalRows("rows", mu=0, cov=corr, group=sites, observed=frame)
    >>> pm.draw(rows, random_seed=1).shape
    (4, 2)
    """

    rv_type = RowsRV

    def __new__(
        cls,
        name: str,
        mu: Parameter,
        cov: Parameter | None = None,
        *,
        chol: Parameter | None = None,
        group: Parameter | None = None,
        dims: Dims | None = None,
        **options: Any,
    ) -> Any:
        check_keywords(cls.__name__, options, _KEYWORDS + IN_MODEL)
        model = pm.modelcontext(None)
        given = read_row_arguments(mu, cov, chol, group, options.pop("observed", None), dims)
        if dims is None and given.labels is not None and given.observed is not None:
            dims = tuple(f"{model.name_for(name)}_{x}" for x in ("observation", "variable"))
            model.add_coord(dims[0], length=given.observed.shape[0])
            if given.digest is not None:
                record_constant(model, name + INDEX_DIGEST, np.array(given.digest), None)
        if dims is not None and given.labels is not None and dims[-1] not in model.dim_lengths:
            model.add_coord(dims[-1], storable(given.labels))
        return super().__new__(cls, name, given.law, dims=dims, observed=given.observed, **options)

    @classmethod
    def dist(
        cls,
        mu: Parameter | RowLaw,
        cov: Parameter | None = None,
        *,
        chol: Parameter | None = None,
        group: Parameter | None = None,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, _KEYWORDS)
        law = mu if isinstance(mu, RowLaw) else read_row_arguments(mu, cov, chol, group).law
        return dist_with_op(RowsRV(), list(map(pt.as_tensor, law)), **options)


def law_of(op: RowsRV, inputs: Sequence[Tensor]) -> RowLaw:
    """The stacks serve all rows, so they lose the axes that PyTensor gave them."""
    parameters = inputs[-len(RowLaw._fields) :]
    law = RowLaw(*parameters)
    stacks = {
        name: x[(0,) * (x.ndim - ndim)]
        for name, x, ndim in zip(law._fields, parameters, op.ndims_params, strict=True)
        if ndim >= 2
    }
    return law._replace(**stacks)


def _fixed(tensor: Tensor) -> Array | None:
    """Its value, if it is a constant, perhaps with further axes."""
    source = tensor
    while source.owner is not None and len(source.owner.inputs) == 1:
        source = source.owner.inputs[0]
    if not isinstance(source, Constant):
        return None
    return tensor.data if source is tensor else tensor.eval(mode="FAST_COMPILE")


def _total(value: Tensor, law: RowLaw, slopes: Tensor | None) -> Tensor | None:
    """From a few rows that stand for all; None if the data may yet change."""
    data, which, covariates, group = map(_fixed, (value, law.which, law.covariates, law.group))
    if data is None or which is None or covariates is None or group is None or data.ndim != 2:
        return None
    which, group = (np.broadcast_to(x, len(data)).astype(int) for x in (which, group))
    covariates = np.broadcast_to(covariates, (len(data), covariates.shape[-1]))
    # The rows of a block share their matrix and their mean.
    n_means = which.max(initial=0) + 1
    few = compressed(Rows.of(data.astype(float), group * n_means + which, covariates))
    matrix_of, mean_of = np.divmod(few.groups, n_means)
    return log_total(few._replace(groups=mean_of), law.means, slopes, law.covariances, matrix_of)


@logp_dispatch.register(RowsRV)
def _logp(op: RowsRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    [value], law = values, law_of(op, inputs)
    slopes = None if law.slopes.type.shape[0] == 0 else law.slopes
    batch = pt.zeros_like(value[..., 0] + law.which + law.group + law.covariates.sum(axis=-1))

    def for_each_row(x: Tensor, core_ndim: int) -> Any:
        core = tuple(x.shape)[x.ndim - core_ndim :]
        whole = pt.broadcast_to(x, (*batch.shape, *core))
        return whole if batch.ndim == 1 else whole.reshape((batch.size, *core))

    data, ones = for_each_row(widened(value), 1), pt.ones_like(batch.ravel(), dtype="float64")
    rows = Rows(
        values=pt.switch(pt.isnan(data), 0.0, data),
        is_seen=~pt.isnan(data),
        ones=ones,
        covariates=for_each_row(law.covariates, 1),
        groups=for_each_row(law.which, 0),
        counts=ones,
    )
    arguments = kernel_inputs(rows, law.means, slopes, law.covariances, for_each_row(law.group, 0))
    terms = RowDensities()(*arguments).reshape(batch.shape, ndim=batch.ndim).astype(op.dtype)
    total = _total(value, law, slopes)
    return terms if total is None else WithTotal()(terms, total)


@support_point_dispatch.register(RowsRV)
def _support_point(op: RowsRV, rv: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor) -> Tensor:
    law = law_of(op, inputs)
    mean = law.means[law.which + 0 * law.group] + law.covariates @ law.slopes
    batch = tuple(mean.shape)[:-1] if getattr(size, "data", 0) is None else size
    return pt.broadcast_to(mean, (*(batch[i] for i in range(rv.ndim - 1)), mean.shape[-1]))
