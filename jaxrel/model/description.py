"""A model in tables, for notebooks and reports."""

from typing import Any

from jaxrel.display import pd
from jaxrel.model.declared import Declared, lowered
from jaxrel.model.passage import FirstPassage
from jaxrel.model.systems import System
from jaxrel.priors.prior import prior_tables


def tables_of(model: Declared) -> list["pd.DataFrame"]:
    """Return the prior's tables, then one of the other parts."""
    entries, *others = prior_tables(model.prior)
    if any(name in model.units for name in entries.index):
        entries["unit"] = [model.units.get(name, "") for name in entries.index]
    parts = [
        (model.time, "time", f"from {model.start_time:g}"),
        *((name, "channel", _describe(channel)) for name, channel in model.observe.items()),
        *((name, "covariate", "") for name in model.covariates),
        *((name, "repair", _describe(repair)) for name, repair in model.repairs.items()),
        *((name, "limit state", _describe(g)) for name, g in model.limit_states.items()),
    ]
    if model.process is not None:
        step = model.process.max_step
        state = [name for name, _ in lowered(model).scope.shown if name not in entries.index]
        parts.append(
            (", ".join(state) or "state", "process", "exact steps" if step is None else f"steps of at most {step:g}")
        )
    frame = pd.DataFrame(parts, columns=["name", "part", "definition"]).set_index("name")
    if any(name in model.units for name in frame.index):
        frame["unit"] = [model.units.get(name, "") for name in frame.index]
    return [entries, *others, frame]


def _describe(part: Any) -> str:
    if isinstance(part, FirstPassage):
        return f"first passage of {_describe(part.g)}, checked every {part.every:g}"
    if isinstance(part, System):
        return f"{type(part).__name__}({', '.join(map(_describe, part.parts))})"
    if hasattr(part, "__name__"):
        return f"{part.__name__.replace('<lambda>', 'g')} ≤ 0"
    plain = type(part).__repr__ is object.__repr__
    return type(part).__name__ if plain else str(part).replace("<lambda>", "f")
