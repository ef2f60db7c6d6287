"""A second implementation of the kernels, which JAX can trace. A rewrite imports it on demand."""
