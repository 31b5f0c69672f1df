"""Chunks on a Dask cluster. The scheduler gives the chunks of a lost worker to the others."""

import contextlib
import functools
import importlib
import os
import pickle
import sys
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast
from urllib.parse import urlsplit

from jaxrel.errors import JaxrelError
from jaxrel.runtime import as_worker

if TYPE_CHECKING:
    from distributed import Client, Future

Job = TypeVar("Job")
Chunk = TypeVar("Chunk")
Found = TypeVar("Found")

PATIENCE = 30.0  # seconds to wait for the scheduler, and for a worker while there is none


def on_cluster(
    work: Callable[[Job, Chunk], Found],
    job: Job,
    chunks: Sequence[Chunk],
    address: str,
    lost: Callable[[Chunk, str], Found] | None = None,
) -> Generator[tuple[Chunk, Found], None, None]:
    """Yield each chunk with `work(job, chunk)` as it comes. `lost` answers for one that kills its workers."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise JaxrelError("A scheduler needs Dask. Install the extra jaxrel[dask], here and on the workers.") from None
    try:
        packed = cloudpickle.dumps((work, job))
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
        _wait_for_worker(client, address)
        _check_workers(client)
        given = _version_reader()(), _places(cast(dict, client.nthreads())), packed
        waiting = {client.submit(_work, *given, pickle.dumps(chunk), pure=False): chunk for chunk in chunks}
        while waiting:
            for future in _some_finished(client, list(waiting), address):
                try:
                    outcomes = future.result(timeout=PATIENCE)
                except TimeoutError:
                    continue  # its worker has just been lost, and another works it out again
                except distributed.KilledWorker:
                    _check_workers(client)  # one may have joined since
                    cure = "Give the workers more memory, or the run less, and start it again."
                    if lost is None:
                        raise JaxrelError(f"A chunk brought down several workers. {cure}") from None
                    outcomes = lost(waiting[future], f"Its chunk brought down several workers. {cure}")
                except JaxrelError:
                    raise
                except Exception as error:
                    with contextlib.suppress(OSError, RuntimeError, AttributeError):  # the scheduler may be gone
                        _check_workers(client)
                    raise JaxrelError(
                        f"The cluster at {address} failed with {type(error).__name__}: {error}. Check that it is "
                        "running, and that each worker has all that the model imports."
                    ) from None
                yield waiting.pop(future), outcomes


def _some_finished(client: "Client", futures: list["Future"], address: str) -> list["Future"]:
    checked = time.monotonic()
    while not (finished := [future for future in futures if future.done()]):
        time.sleep(0.05)
        if time.monotonic() - checked > PATIENCE / 10:
            _wait_for_worker(client, address)
            _check_pythons(client)
            checked = time.monotonic()
    return finished


def _wait_for_worker(client: "Client", address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except (OSError, RuntimeError, AttributeError):
        raise JaxrelError(
            f"The scheduler at {address} has had no worker for {PATIENCE:g} s, or is gone. "
            f"Start some with `dask worker {address}`, and then the run again."
        ) from None


def _check_workers(client: "Client") -> None:
    _check_pythons(client)  # first, as a function sent to another Python can crash it
    read = _version_reader()
    for worker, versions in client.run(read, on_error="ignore").items():
        _require_same(f"The Dask worker at {worker}", versions, read())


def _check_pythons(client: "Client") -> None:
    here = {"Python": "{}.{}".format(*sys.version_info)}
    for worker, facts in cast(dict, client.get_versions())["workers"].items():
        python = ".".join(facts["packages"]["python"].split(".")[:2])
        _require_same(f"The Dask worker at {worker}", {"Python": python}, here)


def _version_reader() -> Callable[[], dict[str, str]]:
    """A nested function travels whole, and so runs on a worker that has no jaxrel."""

    def read() -> dict[str, str]:
        versions = {}
        for name in ("jaxrel", "jax", "jaxlib"):
            with contextlib.suppress(Exception):
                versions[name] = importlib.import_module(name).__version__
        return versions

    return read


def _require_same(worker: str, theirs: dict[str, str], ours: dict[str, str]) -> None:
    if differing := [name for name in ours if theirs.get(name) != ours[name]]:
        has = " and ".join(f"{name} {theirs[name]}" if name in theirs else f"no {name}" for name in differing)
        needs = " and ".join(f"{name} {ours[name]}" for name in differing)
        raise JaxrelError(
            f"{worker} has {has}, but this run has {needs}. Install the same versions there and restart it, or stop it."
        )


def _places(addresses: Iterable[str]) -> dict[str, tuple[int, int]]:
    """Return each worker's rank on its machine, and the number of workers there."""
    machines: dict[str | None, list[str]] = {}
    for address in sorted(addresses):
        machines.setdefault(urlsplit(address).hostname, []).append(address)
    return {address: (rank, len(own)) for own in machines.values() for rank, address in enumerate(own)}


def _work(versions: dict[str, str], places: dict[str, tuple[int, int]], job: bytes, chunk: bytes) -> object:
    from distributed import get_worker

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX opens a GPU only at its first use
    _require_same("A Dask worker that joined during the run", _version_reader()(), versions)
    with as_worker(*places.get(get_worker().address, (0, 1))):
        work, unpacked = _unpacked(job)
        return work(unpacked, pickle.loads(chunk))


@functools.lru_cache(maxsize=2)
def _unpacked(job: bytes) -> tuple[Callable[[object, object], object], object]:
    """JAX knows some of a model's parts by identity, so a fresh copy for each chunk could be compiled anew."""
    return pickle.loads(job)
