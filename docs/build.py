"""Write api.md from the docstrings, and the figure that plots.md's first example draws."""

import functools
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import jaxrel as rel

HERE = Path(__file__).parent
RESULTS = {
    "jaxrel.reliability.result": ["FailureProbability"],
    "jaxrel.reliability.lifetime": ["Lifetime"],
    "jaxrel.reliability.life": ["RemainingLife"],
    "jaxrel.reliability.crossing": ["TargetTime"],
    "jaxrel.reliability.sensitivity": ["Sensitivity"],
    "jaxrel.reliability.degeneracy": ["Degeneracy"],
    "jaxrel.inference.function": ["Result"],
    "jaxrel.posterior.history": ["History"],
    "jaxrel.posterior.smoothed": ["Smoothed"],
    "jaxrel.comparison.result": ["Comparison"],
    "jaxrel.extremes.maxima": ["MaximumLaw"],
    "jaxrel.extremes.family": ["FamilyTest"],
    "jaxrel.structures.posterior": ["StructurePosterior"],
    "jaxrel.structures.lives": ["Lives"],
    "jaxrel.structures.digs": ["DigList"],
    "jaxrel.fleet.result": ["Fleet"],
    "jaxrel.fleet.backtesting.result": ["Backtest"],
    "jaxrel.decisions.result": ["Plan"],
    "jaxrel.decisions.schedule": ["Schedule"],
    "jaxrel.decisions.information": ["Information"],
    "jaxrel.decisions.search": ["Search"],
    "jaxrel.decisions.what_if": ["WhatIf"],
    "jaxrel.decisions.ranking": ["Ranking"],
    "jaxrel.external.calls": ["Call"],
    "jaxrel.tables.readings": ["Readings"],
    "jaxrel.studies.study": ["Study", "StructureStudy"],
}


def signature(item):
    try:
        given = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return ""
    kept = [p.replace(annotation=p.empty) for p in given if p.name != "self" and not p.name.startswith("_")]
    return str(inspect.Signature(kept))


def prose(item):
    """Turn a docstring's Args and Attributes into lists."""
    text = inspect.cleandoc(item.__doc__ or "")

    def as_list(section):
        entries = re.split(r"\n(?=\S)", textwrap.dedent(section[1]).strip())
        return "".join("- `{}`: {}\n".format(*" ".join(entry.split()).split(": ", 1)) for entry in entries)

    return re.sub(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", as_list, text, flags=re.MULTILINE).strip()


def members(kind):
    for name, member in vars(kind).items():
        is_property = isinstance(member, property | functools.cached_property)
        if not name.startswith("_") and (is_property or inspect.isfunction(member)) and member.__doc__:
            yield f"- `.{name}{'' if is_property else signature(member)}`: {' '.join(prose(member).split())}"


def entry(name, item, made_by_user=True):
    text = [f"### `{name}`", f"`{name}{signature(item)}`" * made_by_user, prose(item)]
    if inspect.isclass(item) and not issubclass(item, Exception):
        text.append("\n".join(members(item)))
    return "\n\n".join(part for part in text if part)


def reference():
    parts = ["# API reference", "`make docs` writes this page from the docstrings. `rel` is `jaxrel`."]
    inner = [item for name in rel.__all__ if inspect.ismodule(item := getattr(rel, name))]
    for module in (rel, *inner):
        parts.append(f"## `{module.__name__.replace('jaxrel', 'rel')}`")
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                parts.append(entry(name, item, name not in ("Posterior", "Status", "JaxrelError", "JaxrelWarning")))
    parts.append("## Results")
    for home, names in RESULTS.items():
        parts += [entry(name, getattr(importlib.import_module(home), name), False) for name in names]
    return "\n\n".join(parts) + "\n"


def draw():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (HERE / "plots.md").read_text(encoding="utf-8"), re.DOTALL)[1], names)
    names["figure"].savefig(HERE / "figures" / "alloy-a.png", dpi=90)


if __name__ == "__main__":
    (HERE / "api.md").write_text(reference(), encoding="utf-8")
    draw()
