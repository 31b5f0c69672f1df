"""Mending a command's cache, so that damage costs one compilation. This file does not load JAX.

JAX keeps a kernel in `<name>-<hash>-cache`, and the time of its last use in `<name>-<hash>-atime`. It never writes
over an entry that it cannot read, and writes nothing at all while any entry lacks its time.
"""

import contextlib
import os
import re
import shutil
import time
import warnings
from pathlib import Path
from typing import TextIO

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)': ")


def look_after(folder: Path) -> None:
    """Mend JAX's cache now, and again whenever JAX complains of it, which it does only by a warning."""
    show_others = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if complaint := _COMPLAINT.match(str(message)):
            _mend(folder, unreadable=complaint[2] if complaint[1] == "reading" else None)
        else:
            show_others(message, category, filename, lineno, file, line)

    _mend(folder)
    warnings.filterwarnings("always", _COMPLAINT.pattern)
    warnings.showwarning = show


def _tidy(folder: Path) -> None:
    """Make sure that the folder exists, and holds only files that can be read and written."""
    if not folder.is_dir():
        folder.unlink(missing_ok=True)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for entry in list(os.scandir(folder)):
        if entry.is_dir(follow_symlinks=False):
            shutil.rmtree(entry, ignore_errors=True)
        elif not os.access(entry, os.R_OK | os.W_OK):
            Path(entry).unlink(missing_ok=True)


def _mend(folder: Path, unreadable: str | None = None) -> None:
    with contextlib.suppress(OSError):  # such as a full disk
        _tidy(folder)
        names = {path.name for path in folder.iterdir()}
        keys = [name.removesuffix("-cache") for name in names if name.endswith("-cache")]
        for key in keys:
            if f"{key}-atime" not in names:
                (folder / f"{key}-atime").touch()
        # JAX names only the kernel, which may have many entries. It has just marked the bad one as used.
        if suspects := [key for key in keys if key.rpartition("-")[0] == unreadable]:
            bad = max(suspects, key=lambda key: _last_use(folder / f"{key}-atime"))
            (folder / f"{bad}-cache").unlink()


def _last_use(path: Path) -> int:
    stamp = int.from_bytes(path.read_bytes(), "little")
    return stamp if stamp <= time.time_ns() else 0
