"""The result of `jaxrel compare`, on the screen and in files."""

from typing import Any

from rich.console import Console

from jaxrel.report.page import Page
from jaxrel.report.tables import table, transcribe

_QUANTITIES = {"mean": "means", "sd": "sds", "correlation": "correlations", "pf": "failure probability"}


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
        seconds = f"{row['seconds']:.2f}", f"{row['compile_seconds']:.1f}"
        costs.add_row(*entry, f"{row['evaluations']:.2e}", *seconds, f"{_efficiency(row):,.0f}")
    console.print(errors)
    pf = f", and pf is that of {result['limit_state']} at {result['at']:g}" if result["limit_state"] else ""
    console.print(f"\nThe means' error is in posterior sd; those of sds and pf are relative{pf}.\n")
    console.print(costs)
    console.print("\nEfficiency is 1 / (squared error of the means × seconds): higher is better.")


def comparison_page(comparison: Any, result: dict[str, Any]) -> Page:
    title = f"{result['study']}: back ends compared"
    page = Page(title, f"Against {result['reference']}.", _finding(result), result["warnings"])
    for cost in ("seconds", "evaluations"):
        page.plot(f"The error of the means against the cost in {cost}.", comparison.plot_cost, cost=cost)
    for quantity, words in _QUANTITIES.items():
        if quantity in comparison.summary:
            caption = f"The error of the {words} after each reading, with the 90 % band of the runs."
            page.plot(caption, comparison.plot_steps, quantity)
    page.sections["Results"] = transcribe(show_comparison, result)[1:]
    return page


def _finding(result: dict[str, Any]) -> list[str]:
    def described(row: dict[str, Any]) -> str:
        error = f"its means are off by {row['mean']:.2g} posterior sd"
        return f"{row['backend']} with {row['particles']:,} particles: {error}, in {row['seconds']:.2g} s."

    if not (rows := result["summary"]):
        return ["No back end finished. The warnings say why."]
    closest, thriftiest = min(rows, key=lambda row: row["mean"]), max(rows, key=_efficiency)
    if closest is thriftiest:
        return [f"The most accurate, and also the most efficient, is {described(closest)}"]
    return [f"The most accurate is {described(closest)}", f"The most efficient is {described(thriftiest)}"]


def _efficiency(row: dict[str, Any]) -> float:
    return 1 / max(row["mean"] ** 2 * row["seconds"], 1e-300)
