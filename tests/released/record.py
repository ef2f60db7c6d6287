"""Record what a new release promises to keep: ``python -m tests.released.record``.

The files are named for the version that runs this. Those of earlier releases are never rewritten.
"""

import inspect
import json
from pathlib import Path

import numpy as np

import pymc_qacorr as qa
from tests.released.models import DECLARATIONS, meaning, model_of

HERE = Path(__file__).parent


def public_callables():
    found = {name: getattr(qa, name) for name in qa.__all__ if name != "math"}
    found |= {f"{name}.dist": x.dist for name, x in found.items() if hasattr(x, "dist")}
    return found | {f"math.{name}": getattr(qa.math, name) for name in qa.math.__all__}


def arguments_of(function):
    if isinstance(function, type) and issubclass(function, Warning):
        return None
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def at_a_random_point(declare):
    model, rng = model_of(declare), np.random.default_rng(0)
    point = {
        name: rng.normal(0, 0.5, start.shape).round(2)
        for name, start in model.initial_point().items()
    }
    return {"coordinates": list(point), **meaning(model, point)}


def write(kind, entries):
    """A line for each entry."""
    lines = [f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries)]
    with open(HERE / f"{kind}-{qa.__version__}.json", "x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write("signatures", {name: arguments_of(x) for name, x in public_callables().items()})
    new_models = DECLARATIONS.get(qa.__version__, {})
    write("points", {name: at_a_random_point(x) for name, x in new_models.items()})
