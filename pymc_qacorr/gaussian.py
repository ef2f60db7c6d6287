"""The old homes of result classes, under which pickles of release 0.1.0 look for them."""

import sys

from pymc_qacorr.laws.fitting import mixture, single
from pymc_qacorr.laws.normalizer import estimate
from pymc_qacorr.laws.sampling import draws

_MOVED = {"fitting": single, "mixture": mixture, "normalizer": estimate, "sampling": draws}
globals().update(_MOVED)
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
