"""The old homes of result classes, under which the pickles of earlier releases look for them."""

import sys
from types import ModuleType

from pymc_qacorr.checks import findings
from pymc_qacorr.laws.fitting import mixture, single
from pymc_qacorr.laws.normalizer import estimate
from pymc_qacorr.laws.sampling import draws
from pymc_qacorr.models import comparison

_HOMES = {
    "gaussian": {"fitting": single, "mixture": mixture, "normalizer": estimate, "sampling": draws},
    "workflow": {"checks": findings, "findings": findings, "comparison": comparison},
}

for _package, _modules in _HOMES.items():
    _name = f"pymc_qacorr.{_package}"
    sys.modules[_name] = ModuleType(_name)
    sys.modules.update({f"{_name}.{old}": module for old, module in _modules.items()})
