"""Progress of long work, for whoever listens. By default only a notebook shows it."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Listener = Callable[[str, float], None]

_PATIENCE = 1.0  # seconds of work before a notebook shows a bar
_REDRAW = 0.2


class NotebookBar:
    """One bar under the running cell, which goes when the cell ends."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._due: float | None = None

    def __call__(self, task: str, share_done: float) -> None:
        shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
        if not hasattr(shell, "kernel"):
            return
        if self._due is None:
            self._due = time.monotonic() + _PATIENCE
            sys.modules["IPython"].get_ipython().events.register("post_run_cell", self._clear)
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _REDRAW
            self._draw(task, share_done)

    def _draw(self, task: str, share_done: float) -> None:
        from IPython.display import display

        bar = f'<label><progress value="{share_done:.3f}"></progress> {html.escape(task)}</label>'
        content = {"text/html": bar, "text/plain": f"{task}: {share_done:.0%}"}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def _clear(self, _: object) -> None:
        sys.modules["IPython"].get_ipython().events.unregister("post_run_cell", self._clear)
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)
        self._handle = self._due = None


_listener: ContextVar[Listener | None] = ContextVar("listener", default=NotebookBar())  # noqa: B039 - one for all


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
