"""Progress of long work, for whoever listens. Nothing is shown by default."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(task: str, share_done: float) -> None:
    """Tell the listener how far a task has come, from 0 to 1."""
    current()(task, share_done)


def current() -> Listener:
    """Return the present listener, for work that reports its own progress and mutes that of its parts."""
    return _listener.get() or (lambda task, share_done: None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the progress of the enclosed work to `listener`; `None` mutes it."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
