"""The manifold: compiled routines on Cholesky factors, beside the NumPy functions that they serve.

Names follow ``docs/mathematics.md``. ``ut``, ``qt`` and ``rt`` are its U', Q' and R'.
A ``_bar`` suffix marks a reverse-mode gradient, and a *whitened* one is that for M in dL = L M.
"""
