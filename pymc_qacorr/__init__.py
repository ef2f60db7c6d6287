"""Priors for correlation matrices that can be centered anywhere, for PyMC.

The public names are those in ``__init__.pyi``, and each is loaded on first use. Submodules are
internal and may change.
"""

import lazy_loader

from pymc_qacorr import moved  # noqa: F401

__version__ = "0.5.0.dev0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
