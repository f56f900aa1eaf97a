"""Pure JAX kernels: no files, no data frames, no printing."""
