"""The types of the options that several reports and plots share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array

#: `at`: values of moderators by name, or a list of such settings.
At: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, object]]
#: `clusters`: the name of a column or coordinate, or a label for each study or row.
Clusters: TypeAlias = str | ArrayLike | Mapping[Any, Hashable]
#: `contrast`: by name, the two values to compare.
Contrast: TypeAlias = Mapping[str, Sequence[Hashable] | Array]
#: `partial`: whether to hold all other variables fixed, or which.
HeldFixed: TypeAlias = bool | np.bool_ | str | Iterable[Hashable]
