"""Work on a second thread. One analysis alone leaves a core idle, as its kernels are too small to share out."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from jaxrel import progress

Result = TypeVar("Result")


@contextmanager
def alongside(work: Callable[[], Result], afterwards: bool = False) -> Iterator[Future[Result]]:
    """Run `work` beside the enclosed code. If that fails or is interrupted, the work ends at its next report."""
    if afterwards:
        yield (future := Future[Result]())
        future.set_result(work())
        return
    abandoned, listener = threading.Event(), progress.current()

    def listen(task: str, share_done: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        listener(task, share_done)

    def run() -> Result:
        with progress.listening(listen):
            return work()

    with ThreadPoolExecutor(1) as pool:
        try:
            yield (future := pool.submit(run))
            future.exception()  # waits here, where an interrupt is still heeded
        finally:
            abandoned.set()
