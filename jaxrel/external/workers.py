"""Making calls here, in worker processes, or on Dask. A call that crashes or hangs costs only its own process."""

import functools
import multiprocessing
import pickle
import queue
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.external.calls import Call, Task, failed

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

_IDLE = 300  # seconds, after which a process ends by itself
_SHARES = 4  # of a batch of cheap calls, for each worker


class _Process:
    """A pool of one, so that it can be killed without harm to other calls."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def run(self, packed: bytes, rows: np.ndarray, timeout: float | None) -> list[Call]:
        from loky import ProcessPoolExecutor

        pool = self._pool = self._pool or ProcessPoolExecutor(1, timeout=_IDLE)
        try:
            pool.submit(_load, packed).result()  # so that starting and importing do not count against the limit
        except Exception as error:
            self.kill()
            raise JaxrelError(
                f"External: a worker process cannot load the function ({type(error).__name__}: {error}). Put it in a "
                "module that can be imported, or leave out workers= and timeout=."
            ) from None
        try:
            return pool.submit(_run, packed, rows).result(timeout and timeout * len(rows))
        except (TimeoutError, BrokenExecutor) as error:
            if self._pool is None:  # killed from outside, which says nothing of the call
                raise
            self.kill()
            if len(rows) > 1:
                return [self.run(packed, row[None], timeout)[0] for row in rows]
            hung = isinstance(error, TimeoutError)
            return [failed(rows[0], f"it did not end within {timeout:g} s" if hung else "it crashed its process")]

    def kill(self) -> None:
        """End it with all that it has started, such as a solver's own program."""
        pool, self._pool = self._pool, None
        if pool:
            pool.shutdown(kill_workers=True)


@dataclass
class Workers:
    count: int
    timeout: float | None
    scheduler: str | None
    _processes: list[_Process] = field(default_factory=list)

    @property
    def here(self) -> bool:
        return self.count == 1 and self.timeout is None and self.scheduler is None

    def run(self, task: Task, rows: np.ndarray, singly: bool) -> Iterator[list[Call]]:
        """Yield calls as they end. Unless they are to come `singly`, cheap ones travel together."""
        chunks = np.array_split(rows, len(rows) if singly else 1 if self.here else min(len(rows), _SHARES * self.count))
        if self.here:
            yield from (task(chunk) for chunk in chunks)
            return
        import cloudpickle

        try:
            packed = cloudpickle.dumps(task)
        except Exception as error:
            raise JaxrelError(
                f"External: the function cannot be sent to workers ({error}). Keep open files and locks out of it, "
                "or leave out workers=, timeout= and scheduler=."
            ) from None
        with closing(self._on_dask(packed, chunks) if self.scheduler else self._in_processes(packed, chunks)) as ended:
            yield from ended

    def _in_processes(self, packed: bytes, chunks: list[np.ndarray]) -> Generator[list[Call], None, None]:
        self._processes = self._processes or [_Process() for _ in range(self.count)]
        free = queue.SimpleQueue[_Process]()
        for process in self._processes:
            free.put(process)

        def run(rows: np.ndarray) -> list[Call]:
            process = free.get()
            try:
                return process.run(packed, rows, self.timeout)
            finally:
                free.put(process)

        with ThreadPoolExecutor(self.count) as threads:
            try:
                yield from (future.result() for future in as_completed([threads.submit(run, c) for c in chunks]))
            except BaseException:
                threads.shutdown(wait=False, cancel_futures=True)
                for process in self._processes:
                    process.kill()
                raise

    def _on_dask(self, packed: bytes, chunks: list[np.ndarray]) -> Generator[list[Call], None, None]:
        from jaxrel.cluster import on_cluster

        def lost(rows: np.ndarray, _: str) -> list[Call]:
            return [failed(row, "it brought down several Dask workers") for row in rows]

        assert self.scheduler is not None
        with closing(on_cluster(_on_worker, (packed, self.timeout), chunks, self.scheduler, lost)) as ended:
            yield from (calls for _, calls in ended)


@functools.lru_cache(maxsize=4)
def _task(packed: bytes) -> Task:
    return pickle.loads(packed)


def _load(packed: bytes) -> None:
    _task(packed)


def _run(packed: bytes, rows: np.ndarray) -> list[Call]:
    return _task(packed)(rows)


def _on_worker(job: tuple[bytes, float | None], rows: np.ndarray) -> list[Call]:
    packed, timeout = job
    if timeout is None:
        return _run(packed, rows)
    multiprocessing.current_process().daemon = False  # as Dask starts a worker, it may have no process of its own
    process = _Process()
    try:
        return process.run(packed, rows, timeout)
    finally:
        process.kill()
