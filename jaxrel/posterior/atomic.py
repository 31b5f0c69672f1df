"""Writing files so that a kill, a full disk or a second writer loses nothing."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from jaxrel.errors import JaxrelError

Content = bytes | Callable[[BinaryIO], None]


@contextlib.contextmanager
def locked(path: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Wait until no one else writes the file. The system frees the lock if its holder dies."""
    lock = FileLock(_beside(path, "lock"))
    try:
        try:
            lock.acquire(blocking=False)
        except Timeout:
            on_wait()
            lock.acquire()
    except OSError as error:
        raise _failure(path, error) from None
    try:
        yield
    finally:
        lock.release()


def replace_files(contents: Mapping[Path, Content]) -> None:
    """Write every file in full beside its place, and only then move them in, in order. The caller holds the lock."""
    done: list[Path] = []
    try:
        for path, content in contents.items():
            _write_draft(path, content)
        for path, draft, target in [(path, _beside(path, "part"), path.resolve()) for path in contents]:
            draft.replace(target)
            done.append(path)
    except OSError as error:
        raise _failure(path, error, done) from None
    finally:
        for path in contents:
            with contextlib.suppress(OSError):
                _beside(path, "part").unlink()
    for folder in {path.resolve().parent for path in contents}:
        _flush_folder(folder)


def _beside(path: Path, kind: str) -> Path:
    # One name for each file, so that the next writer clears away what a killed one left.
    target = path.resolve()
    return target.parent / f".{target.name}.{kind}"


def _write_draft(path: Path, content: Content) -> None:
    draft = _beside(path, "part")
    draft.unlink(missing_ok=True)
    with draft.open("xb") as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            content(file)
        file.flush()
        os.fsync(file.fileno())
    with contextlib.suppress(OSError):  # there is none yet, or the file system has no modes
        shutil.copymode(path, draft)


def _flush_folder(folder: Path) -> None:
    """Make the new names outlast a power cut. Windows has no such call, and needs none."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _failure(path: Path, error: OSError, done: list[Path] | None = None) -> JaxrelError:
    state = f"Only {', '.join(file.name for file in done)} was written" if done else "Nothing was changed"
    return JaxrelError(
        f"{path}: cannot write it ({error.strerror or error}). {state}. Check the space and the permissions there, "
        "close any program that has it open, and try again."
    )
