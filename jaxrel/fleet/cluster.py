"""Chunks on a Dask cluster. The scheduler gives the chunks of a lost worker to the others."""

import functools
import pickle
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

from jaxrel.errors import JaxrelError
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.chunks import assess_chunk
from jaxrel.fleet.job import Job, Outcome

PATIENCE = 30.0  # seconds to wait for the scheduler, and for a worker while there is none


def assess_on_cluster(
    job: Job, chunks: Sequence[Sequence[Asset]], address: str
) -> Generator[dict[str, Outcome], None, None]:
    """Yield each chunk's outcomes as they come in."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise JaxrelError("A scheduler needs Dask. Install the extra jaxrel[dask], here and on the workers.") from None
    try:
        packed = cloudpickle.dumps(replace(job))  # the copy leaves behind what was traced here
    except Exception as error:
        raise JaxrelError(
            f"The model cannot be sent to workers ({error}). Keep open files and locks out of it."
        ) from None
    try:
        client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise JaxrelError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from None
    with client:
        waiting = {client.submit(_work, packed, pickle.dumps(chunk), pure=False): chunk for chunk in chunks}
        while waiting:
            for future in _some_finished(client, list(waiting), address):
                try:
                    outcomes = future.result(timeout=PATIENCE)
                except TimeoutError:
                    continue  # its worker has just been lost, and another works it out again
                except distributed.KilledWorker:
                    cure = "Give the workers more memory, or the run less, and start it again."
                    lost = Outcome({"error": f"Its chunk brought down several workers. {cure}"})
                    outcomes = {asset.name: lost for asset in waiting[future]}
                except JaxrelError:
                    raise
                except Exception as error:
                    raise JaxrelError(
                        f"The cluster at {address} failed with {type(error).__name__}: {error}. Check that it is "
                        "running, and that each worker has this version of jaxrel and all that the model imports."
                    ) from None
                del waiting[future]
                yield outcomes


def _some_finished(client: Any, futures: list[Any], address: str) -> list[Any]:
    checked = time.monotonic()
    while not (finished := [future for future in futures if future.done()]):
        time.sleep(0.05)
        if time.monotonic() - checked > PATIENCE / 10:
            try:
                client.wait_for_workers(1, timeout=PATIENCE)
            except (OSError, RuntimeError, AttributeError):
                raise JaxrelError(
                    f"The scheduler at {address} has had no worker for {PATIENCE:g} s, or is gone. "
                    f"Start some with `dask worker {address}`, and then the run again."
                ) from None
            checked = time.monotonic()
    return finished


def _work(job: bytes, assets: bytes) -> dict[str, Outcome]:
    return assess_chunk(_unpacked(job), pickle.loads(assets))


@functools.lru_cache(maxsize=2)
def _unpacked(job: bytes) -> Job:
    """JAX knows a model's functions by identity, so a fresh copy for each chunk would be compiled anew."""
    return pickle.loads(job)
