"""The old homes of result classes, under which the pickles of earlier releases look for them."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_HOMES = {
    "gaussian.fitting": "laws.fitting.single",
    "gaussian.mixture": "laws.fitting.mixture",
    "gaussian.normalizer": "laws.normalizer.estimate",
    "gaussian.sampling": "laws.sampling.draws",
    "workflow.checks": "checks.findings",
    "workflow.comparison": "models.comparison",
    "workflow.findings": "checks.findings",
}


def _class_in(home: str, name: str) -> object:
    # Classes only: `pickle` and `inspect` search all modules for other names.
    if not name.lstrip("_")[:1].isupper():
        raise AttributeError(name)
    return getattr(import_module(f"pymc_qacorr.{home}"), name)


for _old, _home in _HOMES.items():
    _name = f"pymc_qacorr.{_old}"
    for _path in (_name.rpartition(".")[0], _name):
        sys.modules[_path] = ModuleType(_path)
    vars(sys.modules[_name])["__getattr__"] = partial(_class_in, _home)
