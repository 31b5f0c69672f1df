"""The result of `jaxrel plan`, as an engineer reads it."""

import math
from collections.abc import Iterator
from typing import Any

from rich.console import Console

from jaxrel.decisions.due import rounded_down
from jaxrel.decisions.search import leading
from jaxrel.display import mark
from jaxrel.report.assessment import marked, time_unit
from jaxrel.report.numbers import figure
from jaxrel.report.periods import reference_text
from jaxrel.report.tables import table

Result = dict[str, Any]
Lines = Iterator[Any]  # a heading, then texts and tables

_UNRELIABLE = "unreliable"  # in place of an interval that cannot be trusted


def show_plan(console: Console, result: Result) -> None:
    unit, count = _title(console, result), result["observations"]
    basis = f"{count:,} row{'s' * (count != 1)} of readings, up to" if count else "No readings. The plan starts at"
    console.print(f"{basis} {_round(result['since'], 10)} {unit}. Limit state: {result['limit_state']}.")
    if result["per"] is not None:
        console.print(
            f"The target, the schedule and the forecasts are probabilities{reference_text(result['per'], unit)}."
        )
    parts = {
        "forecast": _forecast,
        "target": _due,
        "schedule": _schedule,
        "information": _information,
        "strategies": _strategies,
        "what_if": _what_if,
    }
    for key, part in parts.items():
        if result[key]:
            heading, *lines = part(result, unit)
            console.print(f"\n{heading}", style="bold")
            for line in lines:
                console.print(f" {line}" if isinstance(line, str) else line)


def show_ranking(console: Console, result: Result) -> None:
    unit, valued = _title(console, result), result["ranking"][0]["value"] is not None
    order = "value of an inspection for its cost" if valued else "probability of failure"
    console.print(f"\nAssets by {order}, up to {_round(result['horizon'], 10)} {unit}", style="bold")
    rows = table("asset", "action", "pf", "95 % interval", *["value", "95 % interval"] * valued, "method", "cost")
    for row in result["ranking"]:
        interval = _span(row["value_lower"], row["value_upper"]) if valued and row["reliable"] else _UNRELIABLE
        value = [_round(row["value"], 3), interval] if valued else []
        risk = _pf(row["pf"], row["pf_lower"], row["pf_upper"], row["reliable"])
        rows.add_row(str(row["asset"]), row["action"], *risk, *value, row["method"], _round(row["cost"], 4))
    for asset in result["errors"]:
        rows.add_row(str(asset), "NOT ranked")
    console.print(rows)
    budget = "" if result["budget"] is None else f" of a budget of {_round(result['budget'], 10)}"
    console.print(f"\n Inspect {', '.join(result['chosen']) or 'none'}, for {_round(result['spent'], 6)}{budget}.")
    if valued:
        console.print(" Among the others, `repair` marks those whose risk costs more than a repair does.")


def deadline(time: float, result: Result) -> str:
    return figure(rounded_down(time, result["since"]), 10)


def _title(console: Console, result: Result) -> str:
    console.print(f"{result['study']}: {result['title']}" if result["title"] else result["study"], style="bold")
    return time_unit(result)


def _forecast(result: Result, unit: str) -> Lines:
    yield "Probability of failure if nothing is done"
    rows = table(unit, "pf", "95 % interval")
    for point in result["forecast"]:
        rows.add_row(_round(point["time"], 10), *_pf(point["pf"], point["lower"], point["upper"], point["reliable"]))
    yield rows


def _due(result: Result, unit: str) -> Lines:
    yield "Next inspection"
    time, (lower, upper) = result["next_inspection"], result["intervals"]["next_inspection"]
    reliable = "next_inspection" not in result["unreliable"]
    if time is None:
        sooner = "" if lower is None else f" It may do so from {deadline(lower, result)} {unit} on."
        yield marked(f"pf was not found to reach the target of {result['target']:.4g}.", reliable) + sooner
    else:
        # The time is rounded down, and must not seem to lie before its own interval.
        shown = rounded_down(time, result["since"])
        interval = f"95 % interval {_span(min(lower, shown), upper, 4)}" if reliable else _UNRELIABLE
        yield f"At {deadline(time, result)} {unit} ({interval}), when pf reaches the target of {result['target']:.4g}."


def _schedule(result: Result, unit: str) -> Lines:
    schedule, end = result["schedule"], f"{_round(result['horizon'], 10)} {unit}"
    yield f"Schedule up to {end}, if each inspection finds nothing{mark(schedule['reliable'])}"
    if inspections := schedule["inspections"]:
        limit, sign = ("repair_above", "≤") if "repair_above" in inspections[0] else ("repair_below", "≥")
        rows = table(unit, "pf before", "95 % interval", "pf after", "nothing means", "chance of nothing so far")
        for one in inspections:
            nothing = f"{schedule['method']} {sign} {_round(one[limit], 4)}"
            before = _pf(one["pf"], one["lower"], one["upper"], one["reliable"])
            rows.add_row(
                deadline(one["time"], result), *before, f"{one['pf_after']:.1g}", nothing, f"{one['nothing_found']:.2g}"
            )
        yield rows
    if schedule["holds_until"] < result["horizon"]:
        yield f"Inspections alone keep the target only up to {deadline(schedule['holds_until'], result)} {unit}."
    elif not inspections:
        yield "No inspection is needed."
    if inspections:
        yield "Each pf is the risk as it will be known then. Over the whole time, such risks add up."


def _information(result: Result, unit: str) -> Lines:
    best = result["information"][0]
    yield f"Value of inspecting at {', '.join(_round(time, 10) for time in best['times'])} {unit}{_money(result)}"
    rows = table("method", "value", "95 % interval", "its cost", "net value", "expected cost with it")
    for one in result["information"]:
        costs = (_round(one[key], 3) for key in ("inspection_cost", "net_value", "cost_with"))
        interval = _span(one["lower"], one["upper"]) if one["reliable"] else _UNRELIABLE
        rows.add_row(one["method"], _round(one["value"], 3), interval, *costs)
    yield rows
    choice = "repair" if best["repair_without"] else "bear the risk"
    risk = f"pf at {_round(result['horizon'], 10)} {unit} is {best['pf']:.3g}"
    yield f"Without it, {risk}, and it is cheaper to {choice}, for {_round(best['cost_without'], 3)}."
    yield f"Perfect information is worth {_round(best['perfect'], 3)}."
    if not best["reliable"]:
        yield "Whether it pays is unsure, as these figures are unreliable."
    elif best["lower"] > best["inspection_cost"]:
        yield f"An inspection by {best['method']} pays."
    elif all(one["upper"] <= one["inspection_cost"] for one in result["information"]):
        yield "It does not pay."
    else:
        yield "Whether it pays is within the numerical error."


def _strategies(result: Result, unit: str) -> Lines:
    compared, best = result["strategies"], result["best_strategy"]
    end = f"{_round(result['horizon'], 10)} {unit}"
    yield f"The leading of {len(result['strategies'])} strategies, up to {end}{_money(result)}"
    rows = table("strategy", "visits", "cost", "95 % interval", "pf", *["target"] * bool(result["target"]))
    for one in [*filter(None, [best]), *(compared[index] for index in leading(compared))]:
        least = one.get("worst_period_lower", one["pf_lower"])
        verdict = "met" if one["meets_target"] else "NOT met" if least > (result["target"] or 1) else "unsure"
        cost = _round(one["cost"], 3), _span(one["cost_lower"], one["cost_upper"])
        if not one["reliable"]:
            verdict, cost = "unsure", (cost[0], _UNRELIABLE)
        pf = _pf(one["pf"], one["pf_lower"], one["pf_upper"])[0]
        rows.add_row(one["strategy"], str(one["visits"]), *cost, pf, *[verdict] * bool(result["target"]))
    yield rows
    effect = f"A repair is '{result['repair']}'" if result["repair"] else "A repair removes the risk"
    yield f"pf is that of any failure up to the horizon. {effect}. The discount rate is {result['discount_rate']:g}."
    if result["target"] and "worst_period" in compared[0]:
        yield f"The target is held against each strategy's highest probability{reference_text(result['per'], unit)}."
    if best is None:
        yield "No strategy meets the target."
        return
    parts = ", ".join(f"{kind}s {_round(best[f'{kind}_cost'], 3)}" for kind in ("inspection", "repair", "failure"))
    total = f"{_round(best['cost'], 3)} ({parts})"
    yield f"Best: {best['strategy']}{mark(best['reliable'])}. Costed on fresh draws: {total}."
    if best["times"]:
        yield f"Its visits are at {'; '.join(deadline(time, result) for time in best['times'])} {unit}."


def _what_if(result: Result, unit: str) -> Lines:
    yield f"If {result['repair']} at {_round(result['what_if']['time'], 10)} {unit}"
    rows = table(unit, "pf without", "95 % interval", "pf with it", "95 % interval")
    for point in result["what_if"]["forecast"]:
        keys = ("pf", "lower", "upper", "reliable")
        cells = (_pf(*(point[key + suffix] for key in keys)) for suffix in ("", "_repaired"))
        rows.add_row(_round(point["time"], 10), *next(cells), *next(cells))
    yield rows
    yield "From the repair on, pf is that of the repaired structure. The risk up to then is run either way."


def _money(result: Result) -> str:
    return f", in {result['cost_unit']}" if result["cost_unit"] else ""


def _pf(pf: float | None, lower: float, upper: float, reliable: bool = True) -> tuple[str, str]:
    if not reliable:
        return _pf(pf, lower, upper)[0], _UNRELIABLE
    if pf is None or not lower:
        return ("unknown", "") if pf is None else (f"< {upper:.2g}", "too rare to tell" if pf else "no failure found")
    style = ".2e" if pf < 1e-2 else ".3g"
    return f"{pf:{style}}", f"{lower:{style}} to {upper:{style}}"


def _span(lower: float, upper: float | None, digits: int = 3) -> str:
    """Show enough digits for the two ends to differ."""
    if upper is not None and upper > lower and upper:
        digits = min(max(digits, 1 + math.ceil(math.log10(abs(upper) / (upper - lower)))), 8)
    return f"{_round(lower, digits)} to {_round(upper, digits)}"


def _round(value: float | None, digits: int) -> str:
    return "infinity" if value is None else figure(value, digits)
