"""How the package's functions become compiled kernels. This file does not load JAX."""

from pathlib import Path

CACHE_BYTES = 100 * 2**20  # for JAX's cache, and again for ready-made kernels

ready_folder: Path | None = None  # where ready-made kernels are kept; only a command sets it
