"""How the package's functions become compiled kernels. This file does not load JAX."""
