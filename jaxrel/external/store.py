"""A solver's calls on disk, in an SQLite file, so that a kill loses none."""

import functools
import hashlib
import inspect
import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from jaxrel.errors import JaxrelError
from jaxrel.external.calls import Call

FORMAT = 1
_TABLES = f"""
CREATE TABLE IF NOT EXISTS calls (inputs TEXT, outputs TEXT, error TEXT, purpose TEXT);
CREATE TABLE IF NOT EXISTS signatures (signature TEXT);
PRAGMA user_version = {FORMAT};
"""
_PATIENCE = 60  # seconds to wait for another writer


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        with self._opened() as database:
            if (found := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise JaxrelError(f"{self.folder}: its calls are in format {found}, of a later jaxrel. Upgrade it.")
            if not found:
                database.executescript(_TABLES)

    def calls(self) -> list[Call]:
        with self._opened() as database:
            rows = database.execute("SELECT inputs, outputs, error, purpose FROM calls ORDER BY rowid").fetchall()
            return [Call(tuple(json.loads(x)), tuple(json.loads(y)), error, purpose) for x, y, error, purpose in rows]

    def add(self, calls: Sequence[Call]) -> None:
        rows = [(json.dumps(call.inputs), json.dumps(call.outputs), call.error, call.purpose) for call in calls]
        with self._opened() as database:
            database.executemany("INSERT INTO calls VALUES (?, ?, ?, ?)", rows)

    def knows(self, signature: str) -> bool:
        with self._opened() as database:
            return (signature,) in database.execute("SELECT signature FROM signatures").fetchall()

    def sign(self, signature: str) -> None:
        """Vouch that the calls hold for a function. Those that failed under other ones may not fail now."""
        with self._opened() as database:
            database.execute("DELETE FROM calls WHERE error IS NOT NULL")
            database.execute("DELETE FROM signatures")
            database.execute("INSERT INTO signatures VALUES (?)", (signature,))

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.folder / "calls.sqlite", _PATIENCE)) as database, database:
                yield database
        except (OSError, sqlite3.Error, json.JSONDecodeError) as error:
            raise JaxrelError(
                f"{self.folder}: cannot use it as a store of calls ({error}). Check the space and the permissions "
                "there, or give another folder. The calls that it holds are unchanged."
            ) from None


def signature_of(function: Callable[..., object]) -> str:
    """Digest a function's source and the plain numbers that it reads. Nothing can vouch for the files behind it."""
    given: list[object] = []
    while isinstance(function, functools.partial):
        given += [*function.args, *function.keywords.values()]
        function = function.func
    given += getattr(getattr(function, "__self__", function), "__dict__", {}).values()
    if not inspect.isroutine(function := inspect.unwrap(function)):
        function = type(function).__call__
    try:
        text = inspect.getsource(function)
    except (OSError, TypeError):  # as at the interactive prompt
        code = getattr(function, "__code__", None)
        text, given = code.co_code.hex() if code else function.__name__, [*given, *(code.co_consts if code else ())]
    if inspect.isfunction(function) or inspect.ismethod(function):
        read = inspect.getclosurevars(function)
        defaults = (parameter.default for parameter in inspect.signature(function).parameters.values())
        given += [*defaults, *(value for part in (read.nonlocals, read.globals) for _, value in sorted(part.items()))]
    numbers = [value for value in given if isinstance(value, int | float)]
    return hashlib.sha256(repr((text, numbers)).encode()).hexdigest()
