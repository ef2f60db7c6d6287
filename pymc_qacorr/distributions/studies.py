"""Reported correlation matrices."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array
from pymc_qacorr.compat import (
    default_transform_dispatch,
    dist_with_op,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.distributions.declaration import Layout, declare, is_symbolic, start_near
from pymc_qacorr.distributions.density import VALID_CENTER, log_density
from pymc_qacorr.distributions.keywords import IN_DIST, IN_MODEL, check_keywords
from pymc_qacorr.distributions.parameters import aligned_center, checked_for_dist, checked_in
from pymc_qacorr.distributions.shapes import check_fits, check_sizing
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.inputs.labels import Labels
from pymc_qacorr.inputs.matrices import indices_of
from pymc_qacorr.inputs.numbers import not_negative
from pymc_qacorr.inputs.reading import Matrices, read_matrices
from pymc_qacorr.inputs.studies import is_measured, own_sizes, read_sizes, read_studies, widened_to
from pymc_qacorr.laws import parameters as laws
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.studies.pattern import effective_size
from pymc_qacorr.ops.base import Tensor, is_random, is_zero, widened
from pymc_qacorr.ops.geometry import CorrelationFactor
from pymc_qacorr.ops.random import StudiesRV
from pymc_qacorr.ops.studies import log_study_density
from pymc_qacorr.transforms.base import decoded_value, static_size, with_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform
from pymc_qacorr.transforms.starts import default_start

CHECKS = laws.CHECKS | {"sigma": not_negative}
_KEYWORDS = (*StudiesRV.parameter_names[:-1], *IN_DIST)
#: Those that a trace records, so that reports on it need no model.
RECORDED = ("center", "sigma", "strength_sd", "nu", "pair_scales")


class _Design(NamedTuple):
    """The checked arguments that the Student-t lacks, which ``.dist()`` takes in place of n."""

    n: Tensor
    scales: Tensor
    gaps: Array


def check_sizes(sizes: Array, studies: Matrices) -> None:
    """Of the studies, only the gaps count."""
    if studies.batch_shape:
        check_fits({"n": sizes.shape}, studies.batch_shape, studies.name)
    sizes, counts = np.broadcast_arrays(sizes, is_measured(studies.values).sum(axis=-1))
    studies = replace(studies, keys=studies.keys if sizes.ndim == 1 else None)
    if missing := indices_of(~np.isfinite(sizes)):
        raise ValueError(
            f"n is missing or infinite for {studies.describe_all(missing)}. Give each study its "
            "sample size, or leave it out. For true matrices, use qa.QACorrStudentT."
        )
    if small := indices_of(effective_size(sizes, counts) < 1 - ROUNDING_TOLERANCE):
        size, count = sizes[small[0]], counts[small[0]]
        raise ValueError(
            f"n is too small for {studies.describe_all(small)}: {count} variables need at least "
            f"{1 - effective_size(0, count):g} rows, not {size:g}. Leave out the study, or some of "
            "its variables."
        )
    if poor := indices_of(sizes <= counts + 2):
        warnings.warn(
            f"n is at most two above the number of variables in {studies.describe_all(poor)}, "
            "where the law of sample correlations is a poor approximation. Compare with a fit "
            "without them.",
            AccuracyWarning,
            stacklevel=4,
        )


def _sizes(n: Any, studies: Matrices, source: str) -> Tensor:
    now: Array | None
    if not is_symbolic(n):
        n = now = read_sizes(n, studies.keys, source)
    elif is_random(n := pt.as_tensor(n)):
        raise ValueError("n must be known: numbers or pm.Data. To learn a spread, use sigma.")
    else:
        now = n.get_value() if isinstance(n, SharedVariable) else None
    if now is not None:
        check_sizes(now, studies)
    return pt.as_tensor(n)


def _scales(scales: Any, p: int, labels: Labels | None, source: str) -> Tensor:
    if scales is None:
        return pt.as_tensor(np.ones((1, 1)))
    if not is_symbolic(scales):
        read = read_matrices(scales, "pair_scales").ordered_as(labels, source)
        scales = not_negative(np.where(np.eye(read.p), 1.0, read.values), "pair_scales")
        if not np.allclose(scales, scales.swapaxes(-1, -2)):
            raise ValueError("pair_scales must be symmetric. Give both triangles the same scales.")
    scales = pt.as_tensor(scales)
    if scales.ndim < 2 or not set(scales.type.shape[-2:]) <= {None, p}:
        raise ValueError(f"pair_scales must be {p}×{p}, like center, not {scales.type.shape}.")
    return with_size(scales, p)


def _aligned_studies(layout: Layout, observed: Any, p: int | None) -> Matrices:
    """The observed studies in the layout's order; if there are none, a complete one."""
    if observed is None:
        return Matrices(np.ones((p or 2, p or 2)), "the studies", keys=layout.keys)
    if isinstance(observed, Variable):
        observed = observed.eval(mode="FAST_COMPILE")
    studies = read_studies(observed, "observed").stacked_as(layout.keys, layout.key_source)
    studies = widened_to(studies, layout.labels, layout.source)
    layout.adopt("observed", studies.p, studies.labels, studies.keys)
    layout.adopt_batch(studies.batch_shape)
    return replace(studies, keys=layout.keys)


def _record(rv: Tensor, given: dict[str, Any], dims: Any) -> None:
    """Keep in the trace each study's n, and each parameter's name or its one fixed value."""
    model, name = pm.modelcontext(None), pm.modelcontext(None).name_of(rv.name)
    if isinstance(n := given["n"], Constant):
        batch = dims[:-2] if dims and n.ndim == len(dims) - 2 and n.data.size > 1 else None
        pm.Data(f"{name}_n", n.data, dims=batch or None)
    entries = {}
    for key in ("n", *RECORDED):
        x = given[key]
        is_number = isinstance(x, Constant) and x.data.size == 1
        is_named = model.named_vars.get(x.name) is x
        label = f"{key}={x.name}" if is_named else key if is_number else f"{key}=?"
        entries[label] = float(x.data.item()) if is_number else 0.0
    model.add_coord(f"{rv.name}_parameter", list(entries))
    pm.Data(f"{name}_parameters", list(entries.values()), dims=f"{rv.name}_parameter")


class SampleCorrelations(pm.Continuous):
    """Correlation matrices as studies report them, each from its own `n` rows, with gaps.

    Each study's true matrix is a `QACorrStudentT` around `center`, and sampling adds to its
    spread. Nothing is imputed, and no true matrix is sampled.

    Parameters
    ----------
    center
        One matrix, or one for each study.
    n
        The sample sizes: a number, one for each study, or a dict or Series by study. By default
        the coordinate `n` of `observed`, as `read_correlations` gives it.
    sigma, strength_sd, nu
        The spread between studies, as in `QACorrStudentT`. `sigma` may be zero.
    pair_scales
        A symmetric matrix that multiplies `sigma` for each pair.
    observed
        A stack, or a list or dict of frames with their own variables. NaN is a gap, and a matrix
        may be indefinite. Predictive draws keep each study's `n` and gaps.

    Examples
    --------
    >>> with pm.Model():
    ...     center = qa.LKJCorrMatrix("center", n=5, eta=1)
    ...     qa.SampleCorrelations("r", center, n, pm.HalfNormal("sigma", 0.3), observed=studies)
    """

    rv_type = StudiesRV

    def __new__(
        cls,
        name: str,
        center: Any,
        n: Any = None,
        sigma: Any = 0,
        strength_sd: Any = 0,
        nu: Any = np.inf,
        pair_scales: Any = None,
        *,
        dims: Any = None,
        **options: Any,
    ) -> Tensor:
        check_keywords(cls.__name__, options, _KEYWORDS + IN_MODEL)
        layout, observed = Layout(dims), options.pop("observed", None)
        center = aligned_center(layout, center)
        studies = _aligned_studies(layout, observed, layout.p)
        options = layout.values(options, is_factor=False)
        checked = checked_in(layout, Law(center, sigma, nu, strength_sd), CHECKS)
        if isinstance(pair_scales, Variable):
            layout.check_order(pair_scales, "pair_scales")
        design = _Design(
            _sizes(own_sizes(observed) if n is None else n, studies, layout.key_source),
            _scales(pair_scales, studies.p, layout.labels, layout.source),
            0 * studies.values if np.isnan(studies.values).any() else np.zeros((studies.p,) * 2),
        )
        if observed is not None:  # As a constant, or PyMC would impute the gaps.
            is_data = isinstance(observed, Variable) and not isinstance(observed, Constant)
            values = studies.values.astype(pytensor.config.floatX)
            options["observed"] = observed if is_data else pt.as_tensor(values)
            if not is_zero(checked.law.strength_sd):
                start_near(layout.model, checked.law.center, studies.values)
        layout.names_batch = "study"
        rv = declare(cls, name, (checked, design), layout, options)
        given = checked.law._asdict() | {"n": design.n}
        given["center"] = center if isinstance(center, Variable) else checked.law.center
        _record(
            rv, given | {"pair_scales": design.scales}, layout.model.named_vars_to_dims.get(rv.name)
        )
        return rv

    @classmethod
    def dist(
        cls,
        center: Any,
        n: Any,
        sigma: Any = 0,
        strength_sd: Any = 0,
        nu: Any = np.inf,
        pair_scales: Any = None,
        **options: Any,
    ) -> Tensor:
        """The distribution outside a model; see the class for the arguments."""
        check_keywords(f"{cls.__name__}.dist", options, _KEYWORDS)
        law, labels, batches = checked_for_dist(Law(center, sigma, nu, strength_sd), CHECKS)
        p = static_size(law.center)
        if not isinstance(design := n, _Design):
            # The gaps are not known yet, so only the n that one pair needs can be asked for.
            sizes = _sizes(n, Matrices(np.ones((2, 2)), "the studies"), "center")
            design = _Design(sizes, _scales(pair_scales, p, labels, "center"), np.zeros((p, p)))
        check_sizing(options, None, batches | {"n": design.n.type.shape})
        parameters = [law.center, design.n, law.sigma, law.strength_sd, law.nu, *design[1:]]
        return dist_with_op(StudiesRV(labels), parameters, **options)


@logp_dispatch.register(StudiesRV)
def _logp(op: StudiesRV, values: Any, *inputs: Tensor, **_: Any) -> Tensor:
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
