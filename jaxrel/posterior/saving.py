"""What is saved of a posterior: all that is needed to go on as if nothing had been interrupted, but no code."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from jaxrel.errors import JaxrelError
from jaxrel.posterior.archive import Archive, file_of
from jaxrel.posterior.atomic import locked, replace_files
from jaxrel.posterior.backend import Backend
from jaxrel.posterior.fingerprint import fingerprint
from jaxrel.posterior.origin import Origin, origins, stamp_of
from jaxrel.posterior.posterior import Posterior


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    file, known = file_of(path), origins(posterior)
    origin = known.get(file.resolve())
    run = {**origin.run, "updates": origin.run["updates"] + 1} if origin and origin.run else None
    archive = to_archive(posterior, run)
    with locked(file):
        if origin and stamp_of(file) not in (origin.stamp, ()):
            raise JaxrelError(
                f"{file} has changed since this posterior was loaded from it or saved to it, and saving would undo "
                "that change. Load it again and repeat your update, or save under another name. Nothing was changed."
            )
        replace_files({file: archive.write})
        known[file.resolve()] = Origin(stamp_of(file), run)


def to_archive(posterior: Posterior, run: Mapping[str, Any] | None = None) -> Archive:
    """`run` is what the command line needs to go on, as plain JSON."""
    problem, readings, history = posterior._problem, posterior.data, posterior.history
    archive = Archive({"run": run}, {})
    parts = {
        "backend": {"name": posterior.backend, "settings": _settings(posterior._backend)},
        "fit": {"particles": problem.particles, "seed": problem.seed, **_fields(posterior._runtime)},
        "readings": _fields(readings),
        "estimate": {name: part for name, part in _fields(posterior._estimate).items() if name != "_mapped"},
        "history": _fields(history),
        "notes": posterior._notes,
        "fingerprint": fingerprint(posterior.model, readings, posterior._estimate.u)._asdict(),
    }
    archive.header.update({name: archive.pack(part, name) for name, part in parts.items()})
    return archive


def _fields(instance: Any) -> dict[str, Any]:
    return {item.name: getattr(instance, item.name) for item in dataclasses.fields(instance)}


def _settings(backend: Backend) -> dict[str, Any] | None:
    """A user's own back end is code, and so is a subclass of a built-in one. Only its name is kept."""
    built_in = type(backend).__module__.startswith("jaxrel.") and dataclasses.is_dataclass(backend)
    return _fields(backend) if built_in else None
