"""Find a model's variables or studies in a trace that has been sorted, cut or relabelled."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.inputs.labels import Labels, listing, missing_from, positions_in

#: What ArviZ calls an axis that the model did not name. Its labels are positions.
_UNNAMED = re.compile(r".*_dim_\d+")


def labels_along(array: xr.DataArray, dim: Hashable) -> Labels:
    return tuple(array[dim].to_index())


def is_unnamed(dim: Hashable) -> bool:
    return _UNNAMED.fullmatch(str(dim)) is not None


def cut_message(what: str, lost: str) -> str:
    return (
        f"idata was cut: of the {what} that the model was fitted to, it lacks {lost}. Pass the "
        "whole trace, and choose from the result."
    )


class Axis(NamedTuple):
    #: The word for its entries, such as "studies".
    what: str
    #: All of them, in the model's order.
    declared: Labels

    def names_along(self, array: xr.DataArray, dim: Hashable) -> Labels:
        """Which of the declared entries an array has."""
        own = labels_along(array, dim)
        if is_unnamed(dim) and set(own) <= set(range(len(self.declared))):
            return tuple(self.declared[i] for i in array[dim].values)
        if not missing_from(own, self.declared):
            return own
        if len(own) == len(self.declared):  # Other names for them, such as suffixed ones.
            return self.declared
        raise Unanswerable(
            f"idata has {len(own)} {self.what} along {dim!r}, and they are not the model's "
            f"{len(self.declared)}. Pass the trace as it was sampled."
        )

    def check_has(self, names: Labels, wanted: Labels) -> None:
        if lost := missing_from(wanted, names):
            raise Unanswerable(cut_message(self.what, listing(lost)))

    def taken(
        self, array: xr.DataArray, dim: Hashable, wanted: Labels | None = None
    ) -> xr.DataArray:
        """The array's entries for `wanted`; by default all, in the model's order."""
        names, wanted = self.names_along(array, dim), wanted or self.declared
        if names == wanted:
            return array
        self.check_has(names, wanted)
        if len(set(names)) < len(names):
            raise Unanswerable(
                f"idata repeats labels along {dim!r}, so its {self.what} cannot be matched. Pass "
                "the trace as it was sampled."
            )
        return array.isel({dim: positions_in(names, wanted)})
