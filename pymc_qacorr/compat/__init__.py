"""The seam to PyMC, PyTensor, ArviZ and pymc-extras.

Each file holds one workaround and says what it works around. Their private names appear nowhere
else. `tests/compat` fails if one of them changes beneath us.
"""
