"""The result of `jaxrel compare`, on the screen and in files."""

from pathlib import Path
from typing import Any

from rich.console import Console

from jaxrel.cli.output import table, writing


def show_comparison(console: Console, result: dict[str, Any]) -> None:
    steps = len({row["readings"] for row in result["table"]})
    console.print(f"{result['study']}: back ends against {result['reference']}", style="bold")
    console.print(f"Errors are averages over {steps} steps and all runs. Costs are for all steps together.\n")
    quantities = {"mean": "means", "sd": "sds", "correlation": "corr.", "pf": "pf"}
    errors = table("back end", "particles", "runs", *quantities.values())
    costs = table("back end", "particles", "evaluations", "seconds", "compiling", "efficiency")
    for row in result["summary"]:
        entry = row["backend"], f"{row['particles']:,}"
        figures = ("" if row.get(key) is None else f"{row[key]:.4f}" for key in quantities)
        errors.add_row(*entry, str(row["runs"]), *figures)
        efficiency = 1 / (row["mean"] ** 2 * row["seconds"])
        seconds = f"{row['seconds']:.2f}", f"{row['compile_seconds']:.1f}"
        costs.add_row(*entry, f"{row['evaluations']:.2e}", *seconds, f"{efficiency:,.0f}")
    console.print(errors)
    pf = f", and pf is that of {result['limit_state']} at {result['at']:g}" if result["limit_state"] else ""
    console.print(f"\nThe means' error is in posterior sd; those of sds and pf are relative{pf}.\n")
    console.print(costs)
    console.print("\nEfficiency is 1 / (squared error of the means × seconds): higher is better.")


def write_comparison(comparison: Any, folder: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    with writing(folder):
        comparison.table.to_csv(folder / "comparison.csv", index=False)
        comparison.plot().savefig(folder / "comparison.png", dpi=90)
