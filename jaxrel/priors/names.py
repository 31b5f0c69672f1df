"""Names from other programs, as names that a model can read on `p`."""

import itertools
import keyword
import re
from collections.abc import Collection, Container


def plain_names(given: Collection[str], taken: Collection[str] = ()) -> dict[str, str]:
    names: dict[str, str] = {}
    for name in given:
        plain = re.sub(r"^(?=\d)", "x", re.sub(r"\W", "_", name).lstrip("_") or "x")
        names[name] = unused(plain, {*names.values(), *keyword.kwlist, "correlation", *{*given, *taken} - {name}})
    return names


def unused(name: str, taken: Container[str]) -> str:
    return next(name + "_" * count for count in itertools.count() if name + "_" * count not in taken)
