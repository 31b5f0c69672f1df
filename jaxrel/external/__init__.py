"""Solvers that are not JAX. A worker process imports this package, so it loads nothing itself."""
