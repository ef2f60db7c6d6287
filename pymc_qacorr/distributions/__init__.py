"""The PyMC classes. Importing this package also teaches ``pm.Mixture`` about them."""

from pymc_qacorr.distributions import containers

__all__ = ["containers"]
