"""What `batch` and `backtest` print and write."""

import importlib.util
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console

from jaxrel.cli import output
from jaxrel.posterior.atomic import replace_files
from jaxrel.tables.export import finite_only, table_bytes

if TYPE_CHECKING:
    from jaxrel.fleet.backtesting.result import Backtest
    from jaxrel.fleet.result import Fleet
    from jaxrel.studies.study import Study

_SHOWN = 25  # assets


def fleet_result(study: "Study", fleet: "Fleet", seed: int) -> dict[str, Any]:
    assets = {
        name: found if "error" in found else {"study": study.name} | found for name, found in fleet.assets.items()
    }
    facts = {"asset_column": fleet.by, "times": fleet.times, "seed": seed}
    return finite_only(_about(study) | facts | {"assets": assets, "warnings": [*study.warnings, *fleet.warnings]})


def backtest_result(study: "Study", tested: "Backtest") -> dict[str, Any]:
    facts = {"quantity": tested.quantity, "unit": tested.unit, "level": tested.level, "relative_error": tested._life}
    tables = {"scores": tested.to_dataframe().to_dict("records"), "forecasts": tested.forecasts.to_dict("records")}
    doubts = {"errors": dict(tested.errors), "warnings": [*study.warnings, *tested.warnings]}
    return finite_only(_about(study) | facts | tables | doubts)


def show_fleet(console: Console, result: dict[str, Any]) -> None:
    good = [(name, found) for name, found in result["assets"].items() if "error" not in found]
    failed = [(name, found["error"]) for name, found in result["assets"].items() if "error" in found]
    count = f"{len(good):,} asset{'s' * (len(good) != 1)}"
    console.print(f"{result['title'] or result['study']}: {count} assessed, the riskiest first")
    time = result["time_column"]
    for state in good[0][1]["limit_states"] if good else ():
        titles = [f"pf at {label}" for label in result["times"]]
        table = output.table(result["asset_column"], "readings", f"last {time}", *titles, "life: median (90 %)", "")
        for name, found in good[:_SHOWN]:
            last = "" if found["last_reading"] is None else f"{found['last_reading']:.10g}"
            cells = [*map(_pf, found["limit_states"][state]), _life(found["remaining_life"].get(state))]
            table.add_row(_printable(name), str(found["observations"]), last, *cells, "!" * bool(found["warnings"]))
        console.print(f"\n{state}, with 95 % intervals for the numerical error", table, sep="\n")
    if any(found["warnings"] for _, found in good[:_SHOWN]):
        console.print("! marks an asset with warnings, which --json and --out give in full.")
    if len(good) > _SHOWN:
        console.print(f"{len(good) - _SHOWN:,} more assets follow in --json and in the tables that --out DIR writes.")
    for name, error in failed[:_SHOWN]:
        console.print(f"Not assessed: {_printable(name)}: {error}")
    if len(failed) > _SHOWN:
        console.print(f"{len(failed) - _SHOWN:,} more were not assessed.")


def show_backtest(console: Console, result: dict[str, Any]) -> None:
    unit, relative = f" ({result['unit']})" * bool(result["unit"]), result["relative_error"]
    console.print(f"{result['title'] or result['study']}: forecasts of the {result['quantity']}, for assets left out\n")
    band = f"in the {100 * result['level']:g} % band"
    table = output.table("cut", "method", band, "mean error" + unit * (not relative), f"CRPS{unit}")
    for row in result["scores"]:
        error = f"{100 * row['error']:.2f} %" if relative and row["error"] is not None else _number(row["error"], 4)
        held = f"{row['inside']:,} of {row['assets']:,}"
        table.add_row(row["cut"], row["method"], held, error, _number(row["crps"], 4))
    console.print(table)
    console.print(
        "updated: with the asset's readings. no update: the prior alone. empirical: the other assets' record."
    )


def write_fleet(fleet: "Fleet", folder: Path) -> None:
    paths = [folder / "assets.csv", *[folder / "assets.parquet"] * bool(importlib.util.find_spec("pyarrow"))]
    frame = fleet.to_dataframe()
    with output.holding(folder):
        replace_files({path: table_bytes(frame, path) for path in paths})


def write_backtest(tested: "Backtest", folder: Path) -> None:
    from matplotlib.figure import Figure

    figure, picture = Figure(figsize=(6.4, 5.6), layout="constrained"), io.BytesIO()
    tested.plot(figure.subplots())
    figure.savefig(picture, format="png", dpi=150)
    tables = {folder / "scores.csv": tested.to_dataframe(), folder / "forecasts.csv": tested.forecasts}
    files = {path: table_bytes(frame, path) for path, frame in tables.items()}
    with output.holding(folder):
        replace_files(files | {folder / "backtest.png": picture.getvalue()})


def _about(study: "Study") -> dict[str, Any]:
    settings = study.settings
    return {
        "study": study.name,
        "title": settings.title,
        "time_column": study.model.time,
        "units": dict(settings.units),
    }


def _pf(point: dict[str, Any]) -> str:
    if point["pf"] is None:
        return "-"
    if point["pf"] == 0:
        return f"< {point['upper']:.2g}"
    return f"{point['pf']:.3g} [{point['lower']:.3g}, {point['upper']:.3g}]"


def _life(life: dict[str, Any] | None) -> str:
    if life is not None and life["already_failed"] > 0.5:  # the life of the few survivors would mislead
        return f"failed by now: {life['already_failed']:.2f}"
    return "" if life is None else "{} ({} to {})".format(*(_number(life[q], 3) for q in ("q50", "q05", "q95")))


def _number(value: float | None, digits: int) -> str:
    return "infinite" if value is None else f"{float(f'{value:.{digits}g}'):,.10g}"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
