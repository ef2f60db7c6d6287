"""The manifold of correlation matrices under the quotient-affine metric."""
