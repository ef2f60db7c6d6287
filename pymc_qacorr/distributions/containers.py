"""Our distributions inside ``pm.Mixture`` and a ``scan``: their transform, and their labels."""

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.mixture_components import teach_mixtures
from pymc_qacorr.compat.scan import teach_scans
from pymc_qacorr.distributions.arguments import SymbolicMatrices, warn_if_unaligned
from pymc_qacorr.distributions.covariance import unpacked_source
from pymc_qacorr.inputs.alignment import aligned
from pymc_qacorr.ops.random import MatrixRV


def _check_components(components: list[Tensor]) -> None:
    """A mixture cannot reorder its components, so they must agree already."""
    ours = []
    for rv in filter(lambda component: component.owner, components):
        rv = unpacked_source(rv)
        if rv.owner and isinstance(rv.owner.op, MatrixRV):
            ours.append(rv)
    try:
        aligned(*(SymbolicMatrices(rv, f"component {i}") for i, rv in enumerate(ours)))
    except ValueError as error:
        raise ValueError(f"The components of a Mixture do not line up. {error}") from None
    for rv in ours:
        if (center := rv.owner.op.named(rv.owner.inputs).get("center")) is not None:
            warn_if_unaligned(center)


teach_mixtures(_check_components)
teach_scans()
