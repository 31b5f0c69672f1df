"""The folder that `jaxrel plan --out` writes."""

import io
import json
from pathlib import Path
from typing import Any

from jaxrel.posterior.atomic import Content, replace_files
from jaxrel.studies.plan_result import Planned
from jaxrel.studies.saved_run import REPORT, Run, keep_if_irreplaceable, write_run

_PICTURES = ("pf.png", "costs.png")


def write_plan(folder: Path, done: Planned, run: Run) -> Path | None:
    """Write the result, the posterior and the plots. Return where an earlier run was put aside, if one was."""
    copy, pictures = None, _pictures(done)
    if done.posterior is None:
        replace_files({folder / "result.json": (json.dumps(done.result, allow_nan=False, indent=2) + "\n").encode()})
    else:
        copy = keep_if_irreplaceable(folder)
        write_run(folder, run, done.posterior, done.result)
    for name in (*_PICTURES, REPORT):  # an earlier plan's would pass for this one's
        (folder / name).unlink(missing_ok=True)
    if pictures:
        replace_files({folder / name: content for name, content in pictures.items()})
    return copy


def _pictures(done: Planned) -> dict[str, Content]:
    plan, unit, pictures = done.plan, done.result["cost_unit"], dict[str, Content]()
    if plan and plan.schedule:
        pictures[_PICTURES[0]] = _png(plan.plot_pf(_axes(7, 4)))
    if plan and plan.search:
        pictures[_PICTURES[1]] = _png(plan.plot_costs(_axes(8.5, 5), unit=unit))
    return pictures


def _axes(width: float, height: float) -> Any:
    from matplotlib.figure import Figure  # not pyplot, which may look for a screen

    return Figure(figsize=(width, height), layout="constrained").add_subplot()


def _png(ax: Any) -> bytes:
    picture = io.BytesIO()
    ax.figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()
