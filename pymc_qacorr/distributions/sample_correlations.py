"""Reported correlation matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compat.decoded import decoded_value
from pymc_qacorr.compat.graph_types import Dims, Parameter, Tensor
from pymc_qacorr.compat.graphs import is_random
from pymc_qacorr.compat.observe import follow_observations
from pymc_qacorr.compat.private import (
    default_transform_dispatch,
    dist_with_op,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.compat.support_points import default_start
from pymc_qacorr.distributions.arguments import (
    Symbolic,
    as_given,
    is_symbolic,
    matrices,
    numbers,
    tensor_of,
    warn_if_unaligned,
)
from pymc_qacorr.distributions.checked_law import (
    Checked,
    center_argument,
    checked_law,
    dist_law,
    number_arguments,
)
from pymc_qacorr.distributions.declaration import Declaration, example_of, value_arguments
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.logp import VALID_CENTER, log_density
from pymc_qacorr.distributions.shapes import check_sizing
from pymc_qacorr.distributions.starts import start_near
from pymc_qacorr.distributions.study_checks import check_sizes, warn_of_nearly_singular
from pymc_qacorr.distributions.tracing import labels_in
from pymc_qacorr.inputs.alignment import Aligned, Argument, aligned
from pymc_qacorr.inputs.numbers import finite, not_negative
from pymc_qacorr.inputs.reading import Matrices, read_matrices
from pymc_qacorr.inputs.reported import check_symmetric, read_sizes, read_studies
from pymc_qacorr.laws import parameters as laws
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.studies.pattern import effective_size
from pymc_qacorr.ops.base import is_zero, widened
from pymc_qacorr.ops.geometry import CorrelationFactor
from pymc_qacorr.ops.random import StudiesRV
from pymc_qacorr.ops.study_density import log_study_density, mirrored
from pymc_qacorr.records.named_entries import KEY, VARIABLE, Source, write_order
from pymc_qacorr.records.study_coords import coords_of, write_coords
from pymc_qacorr.records.study_record import PARAMETERS, write_parameters
from pymc_qacorr.transforms.correlation_chart import static_size, with_size
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

CHECKS = laws.CHECKS | {"sigma": not_negative}
_KEYWORDS = (*StudiesRV.parameter_names[:-1], *IN_DIST)


class _Design(NamedTuple):
    """The checked arguments that the Student-t lacks, which ``.dist()`` takes in place of n."""

    n: Tensor
    scales: Tensor
    gaps: Tensor | Array


def read_scales(scales: MatrixLike, name: str) -> Matrices:
    if isinstance(scales, str | bool):
        raise ValueError(
            f'{name} must be a matrix, not {scales!r}. In qa.pooling_model it may also be "learn".'
        )
    read = read_matrices(scales, name)
    values = not_negative(np.where(np.eye(read.p), 1.0, read.values), name)
    if not np.allclose(values, values.swapaxes(-1, -2)):
        raise ValueError("pair_scales must be symmetric. Give both triangles the same scales.")
    return replace(read, values=values)


def _arguments(
    law: Law, n: Any, scales: Parameter | None, observed: Parameter | None = None
) -> list[Argument | None]:
    """All but the center and the matrices."""
    sizes = numbers(n, "n", finite) if is_symbolic(n) else read_sizes(n, observed)
    if isinstance(sizes, Symbolic) and is_random(sizes.values):
        raise ValueError("n must be known: numbers or pm.Data. To learn a spread, use sigma.")
    by_pair = None if scales is None else matrices(scales, "pair_scales", read_scales)
    return [by_pair, sizes, *number_arguments(law, CHECKS)]


def _check_studies(sizes: Argument, studies: Matrices) -> None:
    now = sizes.data if isinstance(sizes, Symbolic) else sizes.values
    if now is not None:
        check_sizes(now, studies)
    if studies.batch_shape:
        warn_of_nearly_singular(studies, np.array(np.inf) if now is None else now)


def _scales(lined_up: Aligned, p: int) -> Tensor:
    if "pair_scales" not in lined_up:
        return pt.as_tensor(np.ones((1, 1)))
    scales = tensor_of(lined_up, "pair_scales")
    if scales.type.shape[-1] not in (None, p):
        raise ValueError(f"pair_scales must be {p}×{p}, like center, not {scales.type.shape}.")
    return with_size(scales, p)


def _studies(lined_up: Aligned, p: int | None) -> Matrices:
    """The observed studies as they now stand; if there are none, a complete one."""
    if "observed" not in lined_up:
        return Matrices(np.ones((p or 2, p or 2)), "the studies", batch_keys=(lined_up.keys,))
    studies = lined_up["observed"]
    if isinstance(studies, Symbolic):
        studies = read_studies(studies.values.eval(mode="FAST_COMPILE"), "observed")
    return lined_up.labelled(studies)


def _gaps(observed: Tensor, p: int) -> Tensor:
    """NaN wherever the data has a gap, also after it has changed."""
    if not isinstance(observed, Constant):
        is_gap = pt.isnan(mirrored(with_size(observed, p)))
        return pt.switch(is_gap, np.nan, 0.0).astype("float64")
    values = np.fmax(observed.data, observed.data.swapaxes(-1, -2))
    has_gaps = np.isnan(values[..., ~np.eye(p, dtype=bool)]).any()
    return pt.as_tensor(0 * values if has_gaps else np.zeros((p, p)), dtype="float64")


def _sizes_as_data(name: str, sizes: Argument, dims: tuple[str, ...] | None) -> Tensor:
    """The trace keeps the sample sizes, and ``pm.set_data`` can change them."""
    shape = sizes.shape
    batch = dims[:-2] if dims and len(shape) == len(dims) - 2 and sizes.values.size > 1 else None
    data = pm.Data(f"{name}_n", sizes.values, dims=batch or None)
    return pt.specify_broadcastable(data, *(i for i, length in enumerate(shape) if length == 1))


def _source(argument: Argument, model: pm.Model) -> Source:
    x: Any = as_given(argument)
    x = x.data if isinstance(x, Constant) and x.name is None else x
    if isinstance(x, np.ndarray) and x.size == 1:
        return float(x.item())
    return x.name if model.named_vars.get(getattr(x, "name", None)) is x else None


def _record(rv: Tensor, lined_up: Aligned, model: pm.Model) -> None:
    """Keep in the trace what reports on it need, so that they need no model."""
    given = {key: lined_up.get(key, Argument(np.ones(()), key)) for key in PARAMETERS}
    name = str(rv.name)
    write_parameters(model, name, {key: _source(x, model) for key, x in given.items()})
    write_order(model, name, VARIABLE, labels_in(model, rv, -2, static_size(rv)))
    # With pm.Data the studies may yet change.
    if rv.ndim == 3 and isinstance(observed := model.rvs_to_values[rv], Constant):
        write_order(model, name, KEY, labels_in(model, rv, 0, len(observed.data)))


class SampleCorrelations(pm.Continuous):
    """Correlation matrices as studies report them, each from its own `n` rows, with gaps.

    Each study's true matrix is a `QACorrStudentT` around `center`, and sampling adds to its spread.
    Nothing is imputed, and no true matrix is sampled.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    center : array_like, DataFrame or tensor
        One correlation matrix, or one for each study.
    n : int, array_like, dict or Series, optional
        The sample sizes: a number, or one for each study. By default the coordinate `n` of
        `observed`, as `read_correlations` gives it.
    sigma, strength_sd, nu : float, array_like or tensor, optional
        The spread between studies, as in `QACorrStudentT`. By default there is none.
    pair_scales : array_like, DataFrame or tensor, optional
        A symmetric matrix that multiplies `sigma` for each pair.
    dims : tuple of str, optional
        Those of the studies, the rows and the columns.
    **options
        PyMC's keywords. `observed` is a stack, or a list or dict of frames with their own
        variables. NaN is a gap, and a matrix may be indefinite. Predictive draws keep each study's
        `n` and gaps.

    Returns
    -------
    TensorVariable
        The reported matrices, of shape ``(..., p, p)``.

    See Also
    --------
    pooling_model : A whole meta-analysis with this likelihood.

    Examples
    --------
    >>> studies = [[[1, 0.3], [0.3, 1]], [[1, 0.5], [0.5, 1]]]
    >>> with pm.Model():
    ...     center, sigma = qa.LKJCorrMatrix("center", 2, 1), pm.HalfNormal("sigma", 0.3)
    ...     r = qa.SampleCorrelations("r", center, [80, 200], sigma, observed=studies)
    >>> pm.draw(r, random_seed=1).shape
    (2, 2, 2)
    """

    rv_type: type[StudiesRV] = StudiesRV

    def __new__(
        cls,
        name: str,
        center: Parameter,
        n: Parameter | None = None,
        sigma: Parameter = 0,
        strength_sd: Parameter = 0,
        nu: Parameter = np.inf,
        pair_scales: Parameter | None = None,
        *,
        dims: Dims | None = None,
        **options: Any,
    ) -> Any:
        check_keywords(cls.__name__, options, _KEYWORDS + IN_MODEL)
        law, observed = Law(center, sigma, nu, strength_sd), options.pop("observed", None)
        n, given = n.data if isinstance(n, Constant) and n.name is None else n, observed
        declaration = Declaration(
            dims,
            center_argument(center),
            None if observed is None else matrices(observed, "observed", read_studies),
            *value_arguments(options),
            *_arguments(law, n, pair_scales, observed),
        )
        lined_up, options = declaration.aligned, declaration.with_values(options)
        checked, studies = checked_law(law, lined_up, CHECKS), _studies(lined_up, declaration.p)
        scales, gaps = _scales(lined_up, studies.p), pt.as_tensor(np.zeros((studies.p,) * 2))
        _check_studies(sizes := lined_up["n"], studies)
        declaration.check_batches(
            parts := checked.batches | {"pair_scales": scales.type.shape[:-2]}
        )
        if observed is not None:
            if not is_symbolic(observed) or isinstance(observed, Constant):
                # As a constant, or PyMC would impute the gaps.
                observed = pt.as_tensor(studies.values.astype(pytensor.config.floatX))
            options["observed"], gaps = observed, _gaps(observed, studies.p)
            if not is_zero(checked.law.strength_sd):
                start_near(declaration.model, checked.law.center, studies.values)
        design = _Design(tensor_of(lined_up, "n"), scales, gaps)
        if not isinstance(sizes, Symbolic):
            batch_ndim = example_of(cls, (checked, design), options).ndim - 2
            own_dims = declaration.register_dims(name, batch_ndim, "study")
            design = design._replace(n=_sizes_as_data(name, sizes, own_dims))
        rv = declaration.register(cls, name, (checked, design), parts, options, "study")
        _record(rv, lined_up, declaration.model)
        write_coords(declaration.model, rv, coords_of(given, studies.keys))
        return rv

    @classmethod
    def dist(
        cls,
        center: Parameter | Checked,
        n: Any,
        sigma: Parameter = 0,
        strength_sd: Parameter = 0,
        nu: Parameter = np.inf,
        pair_scales: Parameter | None = None,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, _KEYWORDS)
        checked, design = center, n
        if not isinstance(checked, Checked):
            law = Law(center, sigma, nu, strength_sd)
            lined_up = aligned(center_argument(center), *_arguments(law, n, pair_scales))
            checked = dist_law(law, lined_up)
            p = static_size(checked.law.center)
            # The gaps are not known yet, so only the n that one pair needs can be asked for.
            _check_studies(lined_up["n"], _studies(lined_up, 2))
            design = _Design(tensor_of(lined_up, "n"), _scales(lined_up, p), np.zeros((p, p)))
        law, batches = checked
        check_sizing(options, None, batches | {"n": design.n.type.shape})
        parameters = [law.center, design.n, law.sigma, law.strength_sd, law.nu, *design[1:]]
        return dist_with_op(cls.rv_type(), parameters, **options)


def _inputs_for(rv: Tensor, observed: Tensor) -> list[Tensor]:
    """The variable's inputs, with the gaps of this data."""
    if isinstance(observed, Constant):
        check_symmetric(Matrices(observed.data, f"the data of {rv.name}"))
    return [*rv.owner.inputs[:-1], _gaps(observed, static_size(rv))]


follow_observations(StudiesRV, _inputs_for)


@logp_dispatch.register(StudiesRV)
def _logp(op: StudiesRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    [value], law, given = values, op.law(inputs), op.named(inputs)
    n, scales, p = widened(given["n"]), given["pair_scales"], static_size(law.center)
    if (point := decoded_value(value)) is not None:  # A latent study is complete.
        if scales.type.shape[-1] != 1:
            raise NotImplementedError(
                "SampleCorrelations with pair_scales must be observed. For predictions, add it "
                "after sampling and use pm.sample_posterior_predictive."
            )
        sigma = pt.sqrt(law.sigma**2 + 2 / effective_size(n, p))
        return log_density(point, law._replace(sigma=sigma)).astype(op.dtype)
    warn_if_unaligned(law.center)
    if isinstance(value, Constant):
        check_symmetric(Matrices(value.data, "value"))
    is_valid = ~pt.isnan(CorrelationFactor.batched(law.center)[..., 0, 0])
    return check_parameters(
        log_study_density(with_size(value, p), law, n, scales).astype(op.dtype),
        is_valid & (law.sigma >= 0) & (law.nu > 0) & (law.strength_sd >= 0),
        msg=f"sigma >= 0, nu > 0, strength_sd >= 0, and {VALID_CENTER}",
    )


@support_point_dispatch.register(StudiesRV)
def _support_point(op: StudiesRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return default_start(rv, op.law(inputs).center)


@default_transform_dispatch.register(StudiesRV)
def _default_transform(_op: StudiesRV, _rv: Tensor) -> NormalizedCholeskyTransform:
    return NormalizedCholeskyTransform()
