"""A law's arguments, checked once and made into tensors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Parameter
from pymc_qacorr.distributions.arguments import (
    Symbolic,
    SymbolicMatrices,
    is_cholesky_variable,
    matrices,
    numbers,
    rival_order,
    tensor_of,
)
from pymc_qacorr.distributions.shapes import Batch
from pymc_qacorr.inputs.alignment import Aligned, Argument, aligned
from pymc_qacorr.inputs.matrices import LARGEST_DISTRIBUTION, broadcast_batches, correlations
from pymc_qacorr.inputs.numbers import check_sigma_limit
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.parameters import CHECKS, Law

Checks = Mapping[str, Callable[[object, str], Array]]


class Checked(NamedTuple):
    """Parameters that need no further check, which ``.dist()`` takes in place of the center."""

    law: Law
    #: The parameters' batch shapes.
    batches: dict[str, Batch]


def center_argument(center: Parameter) -> Matrices | SymbolicMatrices:
    argument = matrices(center, "center")
    if is_cholesky_variable(center):
        raise ValueError(
            "center must be a correlation matrix, but this variable is a Cholesky factor. Use "
            "qa.QACorrGaussian or qa.LKJCorrMatrix for the center."
        )
    return argument


def number_arguments(law: Law, checks: Checks = CHECKS) -> list[Argument]:
    return [numbers(value, name, checks[name]) for name, value in law.numbers().items()]


def _as_it_stands(argument: Argument, checks: Checks) -> Argument:
    """With the checked numbers that ``pm.Data`` now holds in its place."""
    if not isinstance(argument, Symbolic) or argument.data is None:
        return argument
    if argument.name == "center":
        return correlations(argument.data, "center", LARGEST_DISTRIBUTION)
    return Argument(checks[argument.name](argument.data, argument.name), argument.name)


def _batches(arguments: list[Any], is_gaussian: bool) -> dict[str, Batch]:
    batches = {argument.name: argument.batch_shape for argument in arguments}
    broadcast_batches({name: tuple(n or 1 for n in batch) for name, batch in batches.items()})
    center, sigma = arguments[:2]
    if is_gaussian and not isinstance(sigma, Symbolic):
        factor = np.eye(center.shape[-1] or 2) if isinstance(center, Symbolic) else center.factor
        check_sigma_limit(sigma.values, factor)
    return batches


def checked_law(law: Law, lined_up: Aligned, checks: Checks = CHECKS) -> Checked:
    """The law's aligned arguments, for a declaration. Data is checked as it now stands."""
    names = ["center", *law.numbers()]
    current = [_as_it_stands(lined_up[name], checks) for name in names]
    tensors = {name: tensor_of(lined_up, name) for name in names}
    return Checked(Law(**tensors), _batches(current, law.nu is None))


def dist_law(law: Law, lined_up: Aligned) -> Checked:
    """The same for a ``.dist()``, which has no dims to follow."""
    tensors = {name: tensor_of(lined_up, name) for name in law.numbers()}
    center = tensor_of(lined_up, "center", rival_order(lined_up.labels))
    arguments = [lined_up[name] for name in ("center", *law.numbers())]
    return Checked(Law(center, **tensors), _batches(arguments, law.nu is None))


def checked_for_dist(law: Law, *others: Argument | None) -> Checked:
    if isinstance(law.center, Checked):
        return law.center
    return dist_law(law, aligned(center_argument(law.center), *number_arguments(law), *others))
