"""Small dense linear algebra, compiled. A routine returns new arrays and changes none it is given,
unless it says that it works in place.

At the sizes that priors have, BLAS and LAPACK spend most of their time between their own
subroutines, so none of this calls them.
"""
