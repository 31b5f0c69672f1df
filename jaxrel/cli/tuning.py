"""Settings that make a short-lived process quick. A command owns its process; the library changes none of them."""

import atexit
import contextlib
import gc
import os
import warnings
from pathlib import Path

_CACHE_BYTES = 200 * 2**20


def tune_process() -> None:
    keep_kernels()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and starve XLA of the cores
    # Imports and tracing make millions of objects that last, and the collector would go over them again and again.
    gc.set_threshold(200_000, 30, 30)
    atexit.register(gc.freeze)


def keep_kernels() -> None:
    """Turn on JAX's cache of compiled kernels, before JAX is imported. Without a usable folder there is none."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := cache_folder()) is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will run
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            # A damaged entry or a full disk costs only a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def cache_folder() -> Path | None:
    from platformdirs import user_cache_path

    given = os.environ.get("JAXREL_CACHE", "")
    if given.lower() == "off":
        return None
    # A folder of its own, as the cache deletes files in it.
    return (Path(given) if given else user_cache_path("jaxrel", appauthor=False)) / "kernels"
