"""Chunks on a Dask cluster. The scheduler gives the chunks of a lost worker to the others."""

import functools
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from jaxrel import progress
from jaxrel.errors import JaxrelError
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.chunks import assess_chunk
from jaxrel.fleet.job import Job, Outcome

PATIENCE = 30.0  # seconds to wait for the scheduler, and for a worker while there is none


def assess_on_cluster(job: Job, chunks: Sequence[Sequence[Asset]], address: str) -> Iterator[dict[str, Outcome]]:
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
                chunk = waiting.pop(future)
                try:
                    yield future.result()
                except distributed.KilledWorker:
                    cure = "Give the workers more memory, or the run less, and start it again."
                    yield {a.name: Outcome({"error": f"Its chunk brought down several workers. {cure}"}) for a in chunk}
                except JaxrelError:
                    raise
                except Exception as error:
                    raise JaxrelError(
                        f"The cluster at {address} failed with {type(error).__name__}: {error}. Check that it is "
                        "running, and that each worker has this version of jaxrel and all that the model imports."
                    ) from None


def _some_finished(client: Any, futures: list[Any], address: str) -> list[Any]:
    import distributed

    while True:
        try:
            return list(distributed.wait(futures, timeout=2, return_when="FIRST_COMPLETED").done)
        except TimeoutError:
            progress.report("Waiting for the workers", 0)
        except Exception as error:
            raise JaxrelError(f"The scheduler at {address} was lost ({error}). Start it and the run again.") from None
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except (OSError, RuntimeError):
            raise JaxrelError(
                f"The scheduler at {address} has had no worker for {PATIENCE:g} s. "
                f"Start some with `dask worker {address}`, and then the run again."
            ) from None


def _work(job: bytes, assets: bytes) -> dict[str, Outcome]:
    return assess_chunk(_unpacked(job), pickle.loads(assets))


@functools.lru_cache(maxsize=2)
def _unpacked(job: bytes) -> Job:
    """JAX knows a model's functions by identity, so a fresh copy for each chunk would be compiled anew."""
    return pickle.loads(job)
