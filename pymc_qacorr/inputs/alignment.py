"""Put a call's arguments in one order of variables, and of studies. Nothing else reorders.

Each argument makes claims about the axes that it runs along. `align` settles each axis in turn:
what cannot move leads, or else the first labelled argument, and the others follow it by name.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import (
    Labels,
    are_default_names,
    are_real_names,
    check_matchable,
    crossed_names,
    is_lag,
    is_numbering,
    is_part_of,
    keeps_order,
    listing,
    pairs_by_position,
    positions_in,
    refuse_labels,
    same_names,
    shares_names,
)

#: The axis of the variables. Those of a batch count from its end: -1, -2, ...
VARIABLES = 0
STUDIES = -1
#: Whole numbers that may only count rows: a pandas index without a name, and an xarray coordinate.
ROW_INDEX, COORDINATE = "row index", "coordinate"


class Claim(NamedTuple):
    """What one argument says about one axis."""

    name: str
    #: None if it has no labels there, although its order matters.
    order: Labels | None
    #: The coords and tensors cannot be reordered.
    is_fixed: bool = False
    is_tensor: bool = False
    #: False for a tensor that was computed in a way that may not keep the order.
    is_certain: bool = True
    #: It may lack some of the names, and then has gaps for them.
    may_lack: bool = False
    #: With other names it is paired by position, as a series is with its lag.
    may_differ: bool = False
    #: `ROW_INDEX` or `COORDINATE`, if its keys may have been made up.
    counting: str | None = None

    @property
    def listed(self) -> str:
        return listing(list(map(str, self.order or ())))


@dataclass(frozen=True, eq=False)
class Argument:
    """A number, or one for each study, with the name of its argument and its labels."""

    values: Any
    name: str
    labels: Labels | None = None
    #: For each axis of the batch its keys, or None. Empty if none has any.
    batch_keys: tuple[Labels | None, ...] = ()
    #: The axes on which its claims have `Claim`'s property of this name.
    may_lack: tuple[int, ...] = field(default=(), kw_only=True)
    may_differ: bool = field(default=False, kw_only=True)
    counting: str | None = field(default=None, kw_only=True)
    #: The axes along which its own parts had to be reordered.
    moved: tuple[int, ...] = field(default=(), kw_only=True)
    #: How many axes at the end run along the variables.
    core_ndim: ClassVar[int] = 0

    @property
    def shape(self) -> tuple[Any, ...]:
        return tuple(self.values.shape)

    @property
    def batch_shape(self) -> tuple[Any, ...]:
        return self.shape[: len(self.shape) - self.core_ndim]

    @property
    def keys(self) -> Labels | None:
        """Those of the batch's first axis."""
        return self.batch_keys[0] if self.batch_keys else None

    @property
    def axes(self) -> list[int]:
        return [VARIABLES] * (self.core_ndim > 0) + list(range(-len(self.batch_shape), 0))

    def array_axes(self, axis: int) -> range:
        if axis == VARIABLES:
            return range(-self.core_ndim, 0)
        return range(axis - self.core_ndim, axis - self.core_ndim + 1)

    def order(self, axis: int) -> Labels | None:
        if axis == VARIABLES:
            return self.labels
        return self.batch_keys[axis] if self.batch_keys else None

    def claims(self, axis: int) -> list[Claim]:
        may_differ = self.may_differ and axis != VARIABLES
        claim = Claim(self.name, self.order(axis), may_lack=axis in self.may_lack)
        counting = self.counting if axis == STUDIES else None
        return [claim._replace(may_differ=may_differ, counting=counting)]

    def depends_on_order(self, axis: int) -> bool:
        return depends_on_order(self.values, self.array_axes(axis))

    def named(self, axis: int, order: Labels) -> Self:
        """The same values under these labels."""
        if axis == VARIABLES:
            return replace(self, labels=order)
        keys = list(self.batch_keys or (None,) * len(self.batch_shape))
        keys[axis] = order
        return replace(self, batch_keys=tuple(keys))

    def taken(self, axis: int, positions: list[int]) -> Self:
        """The values at these positions, and NaN for the position -1."""
        values = self.values
        for number in self.array_axes(axis):
            if -1 in positions:
                gap = np.full_like(values.take([0], number), np.nan)
                values = np.concatenate([values, gap], number)
            values = values.take(positions, number)
        return replace(self, values=values)


def depends_on_order(values: Array, axes: Sequence[int]) -> bool:
    """Whether reordering these axes, all alike, could change the values."""
    n = values.shape[axes[0]]
    for order in (np.roll(range(n), 1), [1, 0, *range(2, n)]) if n > 1 else ():
        moved = values  # These two moves generate all the others.
        for axis in axes:
            moved = moved.take(order, axis)
        if not np.array_equal(moved, values, equal_nan=True):
            return True
    return False


class _Named(NamedTuple):
    """A claim with labels, and the position of its argument."""

    order: Labels
    claim: Claim
    owner: int


def _groups(named: list[_Named]) -> Iterator[list[_Named]]:
    """Claims that go by the same names, each group with its leader first."""
    rest = sorted(named, key=lambda one: not one.claim.is_fixed)
    while rest:
        lead = rest[0].order
        group: list[_Named] = []
        others: list[_Named] = []
        for one in rest:
            is_part = one.claim.may_lack and is_part_of(one.order, lead)
            is_part = is_part and are_real_names(one.order, (other.order for other in named))
            (group if is_part or same_names(one.order, lead) else others).append(one)
        yield group
        rest = others


def _check_by_position(first: list[_Named], second: list[_Named], axis: int) -> None:
    """Two groups with different names can only be paired by position. Refuse that, or say so."""
    (a, one, _), (b, other, _) = first[0], second[0]
    may_differ = any(all(x.claim.may_differ for x in group) for group in (first, second))
    if may_differ or pairs_by_position(a, b):
        is_doubtful = crossed_names(a, b) and not (axis != VARIABLES and is_lag(a, b))
        for group in (first, second):  # A default name that two inputs share may be a real one.
            order = group[0].order
            is_shared = len({x.claim.name for x in group}) > 1 and are_default_names(order)
            is_doubtful = is_doubtful or (is_shared and not (is_numbering(a) or is_numbering(b)))
    else:
        is_tensor = any(all(x.claim.is_tensor for x in group) for group in (first, second))
        if axis == VARIABLES or not is_tensor or shares_names(a, b):
            refuse_labels(b, a, other.name, one.name)
        is_doubtful = True
    if is_doubtful:
        what = "labels, so their variables" if axis == VARIABLES else "keys, so their matrices"
        crossed = crossed_names(a, b)
        warn(
            f"{one.name} and {other.name} have different {what} are paired by position"
            + (f", although both have {listing(crossed)}" if crossed else "")
            + ". Give both the same names, or pass one without any."
        )


def _refuse_tensor(claim: Claim, lead: Claim) -> None:
    subject = f"{claim.name} is a tensor" if claim.name != lead.name else f"A part of {claim.name}"
    raise ValueError(
        f"{subject} whose labels are in another order than those of {lead.name}: "
        f"{claim.listed} against "
        f"{lead.listed}. A tensor cannot be reordered. Use the same "
        "dims for both, or put the inputs in one order with .loc[names, names]."
    )


def _check_row_numbers(claim: Claim, lead: Claim) -> None:
    """Of two orders of the same numbers, 0, 1, 2, ... may be fresh and unrelated to the other."""
    kinds = {claim.counting, lead.counting}
    is_fresh = is_numbering(claim.order or ()) or is_numbering(lead.order or ())
    if is_fresh and ROW_INDEX in kinds and None not in kinds:
        indexed, other = (claim, lead) if claim.counting == ROW_INDEX else (lead, claim)
        raise ValueError(
            f"{indexed.name} has the row numbers {indexed.listed}, and {other.name} has "
            f"{other.listed}. Either may only count rows, so the order of the studies is "
            f"ambiguous. If the rows of {indexed.name} are in the same order as {other.name}, pass "
            'it with .to_numpy(), or a frame with .to_dict("list"). If its numbers name the '
            'studies, say so with .rename_axis("study").'
        )


def _report_unlabelled(claim: Claim, mover: Argument, lead: Claim, axis: int) -> None:
    what = "variables" if axis == VARIABLES else "studies"
    cause = (
        f"The {what} of {mover.name} were reordered to {lead.listed}"
        f", but {claim.name} has no labels for them, so its order is ambiguous."
    )
    forms = "a DataFrame" if axis == VARIABLES else "a dict or a Series"
    way_out = f"Label it (as {forms}; a tensor by its dims), or give every input in that order."
    # People write a list beside the stack that it describes, so this would seldom be right.
    if axis != VARIABLES and mover.core_ndim and claim.is_certain:
        raise ValueError(f"{cause} {way_out}")
    warn(f"{cause} It is taken to have that order. {way_out}")


def _warn_if_untraced(claims: list[Claim], leads: list[Claim]) -> None:
    for claim in claims:
        for lead in leads:
            if not keeps_order(claim.order or (), lead.order or ()):
                warn(
                    f"{claim.name} is computed from something in another order than {lead.name}: "
                    f"{claim.listed} against "
                    f"{lead.listed}. Its own order cannot be traced, "
                    "and is taken to be the latter. State it with pm.Deterministic(name, value, "
                    "dims=...)."
                )
                return


class Order(NamedTuple):
    """How one axis was settled."""

    labels: Labels | None = None
    #: The names of the arguments that have labels for it.
    sources: frozenset[str] = frozenset()
    has_moved: bool = False


def _follow_leaders(
    arguments: list[Argument], groups: list[list[_Named]], axis: int
) -> dict[int, Claim]:
    """Reorder `arguments` in place. Returns the leader of each one that has moved."""
    movers = {}
    for group in groups:
        target, lead, _ = group[0]
        for order, claim, owner in group:
            is_moved = order != target and not keeps_order(order, target)
            if is_moved and claim.is_fixed:
                _refuse_tensor(claim, lead)
            if is_moved:
                _check_row_numbers(claim, lead)
            if is_moved or len(order) < len(target):
                check_matchable(order, target, claim.name, lead.name)
                moved = arguments[owner].taken(axis, positions_in(order, target))
                arguments[owner] = moved.named(axis, target)
            if is_moved or axis in arguments[owner].moved:
                movers[owner] = lead
    return movers


def _is_unlabelled(claim: Claim, lead: Claim) -> bool:
    if claim.order is None:
        return True
    is_matched = claim.is_fixed or shares_names(claim.order, lead.order or ())
    return are_default_names(claim.order) and not is_matched


def _settle(arguments: list[Argument], axis: int) -> Order:
    """Reorder `arguments` along one axis, in place."""
    claims = [(c, i) for i, x in enumerate(arguments) if axis in x.axes for c in x.claims(axis)]
    named = [_Named(c.order, c, i) for c, i in claims if c.order is not None and c.is_certain]
    if not named:
        return Order()
    groups: list[list[_Named]] = []
    for group in _groups(named):
        for earlier in groups:
            _check_by_position(earlier, group, axis)
        groups.append(group)
    if movers := _follow_leaders(arguments, groups, axis):
        mover = max(movers, key=lambda owner: arguments[owner].core_ndim)
        for claim, owner in claims:
            if _is_unlabelled(claim, movers[mover]) and arguments[owner].depends_on_order(axis):
                _report_unlabelled(claim, arguments[mover], movers[mover], axis)
    leads = [group[0] for group in groups]
    _warn_if_untraced(
        [claim for claim, _ in claims if not claim.is_certain], [x.claim for x in leads]
    )
    labels = next((x.order for x in leads if not is_numbering(x.order)), leads[0].order)
    return Order(labels, frozenset(arguments[one.owner].name for one in named), bool(movers))


@dataclass(frozen=True)
class Aligned:
    #: In the order in which they were given.
    arguments: list[Any]
    orders: dict[int, Order]

    def __getitem__(self, name: str) -> Any:
        return next(argument for argument in self.arguments if argument.name == name)

    def get(self, name: str, default: Any = None) -> Any:
        return next((argument for argument in self.arguments if argument.name == name), default)

    def __contains__(self, name: object) -> bool:
        return any(argument.name == name for argument in self.arguments)

    @property
    def labels(self) -> Labels | None:
        return self.orders[VARIABLES].labels

    @property
    def keys(self) -> Labels | None:
        """Those of the batch's last axis."""
        return self.orders[STUDIES].labels

    def labelled(self, argument: Any) -> Any:
        """An argument under the settled labels, on each axis that it has in full."""
        for axis in argument.axes:
            labels, length = self.orders[axis].labels, argument.shape[argument.array_axes(axis)[0]]
            if labels is not None and length in (None, len(labels)):
                argument = argument.named(axis, labels)
        return argument


def aligned(*arguments: Argument | None) -> Aligned:
    """The arguments that are given, in one order along every axis. Sizes are not compared."""
    given = [argument for argument in arguments if argument is not None]
    orders: dict[int, Order] = defaultdict(Order)
    for axis in sorted({axis for argument in given for axis in argument.axes}, reverse=True):
        orders[axis] = _settle(given, axis)
    return Aligned(given, orders)
