"""What every report ends with: the data, the assumptions, and how to repeat the run."""

import contextlib
import datetime
import hashlib
import inspect
import platform
import sys
import textwrap
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.drawing import label
from jaxrel.model.model import Model, solvers_in
from jaxrel.observe.channel import as_word
from jaxrel.priors.unknown import UnknownPrior
from jaxrel.report.details import Details
from jaxrel.report.page import Page
from jaxrel.report.tables import Block, of_frame
from jaxrel.report.words import model_in_words
from jaxrel.tables.readings import Readings, name_rows

Labels = Mapping[str, np.ndarray] | None

_PACKAGES = ("jaxrel", "jax", "jaxlib", "numpy", "scipy", "blackjax", "numpyro")
_LONGEST_LISTING = 20_000  # characters


def close_page(
    page: Page,
    model: Model,
    data: Readings | Path,
    folder: Path | None,
    command: str,
    settings: Mapping[str, Any],
    details: Details,
    labels: Labels = None,
) -> None:
    """Add the three sections. `data` is readings, with any further columns of `labels`, or a file of many assets."""
    if isinstance(data, Path):
        shown = [Block("paragraph", f"From {data.name}, which has {data.stat().st_size:,} bytes.")]
        hashes = {data.name: _digest(data)}
    else:
        shown, hashes = _readings(model, data, labels), {"the readings used, as CSV": _digest(data.to_csv().encode())}
    page.sections["Data"] = shown + page.sections.pop("Data", [])
    page.sections["Assumptions"] = [
        *page.sections.pop("Assumptions", []),
        *model_in_words(model, details, page.differing),
        *_solvers(model),
        *_code(model, folder),
    ]
    page.details = details
    page.sections["To repeat this run"] = _repetition(command, settings, hashes, folder)


def note_history(page: Page, file: Path) -> None:
    """Say that the model's own prior was only where the learning started."""
    learned = f"The prior below was replaced by one learned from the other assets in {file.name}."
    page.sections["Assumptions"] = [Block("paragraph", learned), Block("code", f"SHA-256 {_digest(file)}")]


def _digest(content: bytes | Path) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _readings(model: Model, readings: Readings, labels: Labels) -> list[Block]:
    if isinstance(model.prior, UnknownPrior):
        return [
            Block("paragraph", "The draws were made elsewhere. Their readings, prior and model are not known here.")
        ]
    if not len(readings):
        return [Block("paragraph", "There are no readings, so every figure is the prior's.")]
    frame = readings.to_dataframe().dropna(axis=1, how="all")
    for name in frame.columns.intersection(list(model.observe)):
        frame[name] = [as_word(model.observe[name], value) or value for value in frame[name]]
    for name in frame.columns.intersection(list(model.repairs)):
        frame[name] = ["yes" * (mark == 1) for mark in frame[name]]
    for name, column in (labels or {}).items():
        frame.insert(0, name, column)
    frame = frame.rename(columns=lambda name: label(name, model.units))
    sources = Block("paragraph", f"From {name_rows(readings, range(len(readings)))}.")
    return [sources, *of_frame(frame, digits=10)]


def _solvers(model: Model) -> list[Block]:
    blocks = []
    for ledger in (solver.ledger for solver in solvers_in(model)):
        text = f"External {ledger.name} is called for every evaluation."
        if ledger.budget is not None:
            text = (
                f"A Gaussian process stands in for External {ledger.name}. It has learned from {len(ledger.known)} "
                f"calls, of {ledger.budget} allowed. The intervals of probabilities and lives include its error."
            )
        blocks.append(Block("paragraph", text + f" {ledger.failed:,} calls failed." * bool(ledger.failed)))
    return blocks


def _code(model: Model, folder: Path | None) -> list[Block]:
    blocks = []
    for path in _sources(folder):
        text = path.read_text(encoding="utf-8", errors="replace")
        cut = "\n[The rest is left out.]" * (len(text) > _LONGEST_LISTING)
        blocks += [Block("heading", path.name), Block("code", text[:_LONGEST_LISTING].rstrip() + cut)]
    if folder is None and (functions := _functions(model)):
        blocks += [Block("heading", "The model's functions"), Block("code", functions)]
    return blocks


def _functions(model: Model) -> str:
    """Return the source of the channels' functions and the limit states, where Python still has it."""
    parts, found = [*model.observe.values(), *model.limit_states.values()], dict[str, None]()
    for part in parts:
        with contextlib.suppress(OSError, TypeError):
            function: Any = next(
                (getattr(part, key) for key in ("_f", "_g", "_function", "g") if hasattr(part, key)), part
            )
            found[textwrap.dedent(inspect.getsource(function)).strip()] = None
    return "\n\n".join(found)[:_LONGEST_LISTING]


def _repetition(command: str, settings: Mapping[str, Any], data: Mapping[str, str], folder: Path | None) -> list[Block]:
    """`data` gives the SHA-256 of each table, by a name for it."""
    versions = {name: _version(name) for name in _PACKAGES} | {"Python": platform.python_version()}
    rows = {
        **settings,
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
        "machine": f"{platform.system()} on {platform.machine()}",
        "written": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }
    hashes = {**data, **{path.name: _digest(path) for path in _sources(folder)}}
    return [
        *([Block("code", command)] if command else []),
        Block(
            "table", rows=[(name, str(value)) for name, value in rows.items() if value not in (None, "")], numeric=False
        ),
        Block("heading", "SHA-256"),
        Block("code", "\n".join(f"{value}  {name}" for name, value in hashes.items())),
    ]


def _version(package: str) -> str:
    return str(sys.modules[package].__version__) if package in sys.modules else metadata.version(package)


def _sources(folder: Path | None) -> list[Path]:
    return [folder / name for name in ("model.py", "study.toml") if (folder / name).is_file()] if folder else []
