"""The manifold's formulas as numba kernels on Cholesky factors.

Kernels check nothing and raise nothing: a point that float64 cannot resolve gives an infinite
value and a zero gradient. Names follow ``docs/mathematics.md``; ``qt`` and ``rt`` are the
transposes of its Q and R, and a ``_bar`` suffix marks a reverse-mode gradient.
"""
