"""nutpie on C functions that exist already. It documents no way to do that.

Its `from_pyfunc` takes the GIL for every gradient, for which the chains would queue.
"""

from collections.abc import Callable
from dataclasses import fields

import numpy as np
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import CDensity


def sample_c_density(
    density: CDensity, data: Array, size: int, start: Callable[[int], Array], **options: object
) -> tuple[Array, xr.Dataset]:
    """The points (chain, draw, size), and the sampler's statistics. `options` are nutpie's."""
    import nutpie  # On demand, since it imports ArviZ.
    from nutpie.compile_pymc import CompiledPyMCModel

    given = {
        "compiled_logp_func": density.logp,
        "compiled_expand_func": density.copy,
        "initial_point_func": start,
        "user_data": np.r_[len(data), data],
        "n_expanded": size,
        "shape_info": (["point"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_coords": {},
        "dims": {},
    }
    model = CompiledPyMCModel(**{x.name: given.get(x.name) for x in fields(CompiledPyMCModel)})
    sampler = nutpie.sample(model, blocking=False, save_warmup=False, **options)
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:  # nutpie itself would return the chains as far as they have come.
        sampler.cancel()
        raise
    statistics = trace["sample_stats"]
    return trace["posterior"]["point"].values, getattr(statistics, "to_dataset", statistics.copy)()
