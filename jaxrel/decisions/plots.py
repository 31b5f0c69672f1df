"""Pictures of a plan. Matplotlib is loaded only when one is drawn."""

from typing import Any

import numpy as np

from jaxrel.decisions.schedule import Schedule
from jaxrel.decisions.search import Costing, Search

# From Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _VERMILION, _ORANGE, _GREY = "#0072B2", "#D55E00", "#E69F00", "#666666"
_SHOWN = 10


def sawtooth(schedule: Schedule, target: float, time_label: str, ax: Any) -> Any:
    ax, curve = ax or _new_axes(7, 4), schedule.curve
    floor = min(target / 1000, max(curve["pf"].max() / 100, 1e-20))
    pf, lower, upper, idle = (curve[name].clip(lower=floor / 10) for name in ("pf", "lower", "upper", "pf_uninspected"))
    ax.plot(curve["time"], idle, color=_GREY, linestyle=":", label="no inspection")
    ax.plot(curve["time"], pf, color=_BLUE, label="if each inspection finds nothing")
    ax.fill_between(curve["time"], lower, upper, color=_BLUE, alpha=0.2, linewidth=0)
    ax.axhline(target, color=_VERMILION, linestyle="--", label=f"target, {target:.3g}")
    if schedule.times.size:
        ax.plot(schedule.times, schedule.inspections["pf"], "v", color="black", label=f"inspection: {schedule.method}")
    ax.set(yscale="log", ylabel="probability of failure", xlim=(curve["time"].min(), curve["time"].max()))
    ax.set_ylim(floor, min(1, 3 * max(target, idle.max(), pf.max())))
    ax.set_xlabel(time_label, parse_math=False)
    ax.grid(alpha=0.25)
    return _with_legend(ax, 2)


def costs(search: Search, unit: str, ax: Any) -> Any:
    shown = leading(search)
    ax, places, left = ax or _new_axes(8.5, 1.6 + 0.3 * len(shown)), np.arange(len(shown)), np.zeros(len(shown))
    for name, colour in (("inspection", _BLUE), ("repair", _ORANGE), ("failure", _VERMILION)):
        widths = np.array([getattr(one, f"{name}_cost") for one in shown])
        ax.barh(
            places,
            widths,
            left=left,
            color=colour,
            label=f"{name}s",
            hatch="//" * (name == "failure"),
            edgecolor="white",
        )
        left += widths
    errors = np.abs(np.array([one.cost[1:] for one in shown]).T - left)
    ax.errorbar(left, places, xerr=errors, fmt="none", ecolor="black", capsize=2, label="95 % interval")
    # One hopeless strategy must not squash the others.
    edge = min(1.15 * (left + errors[1]).max(), 3 * float(np.median(left))) or 1.0
    for place in places[left > edge]:
        ax.annotate(f"{left[place]:.3g} →", (edge, place), ha="right", va="center", bbox={"color": "white", "pad": 1})
    labels = [f"{one.strategy}{'' if one.meets_target else ' (misses the target)'}" for one in shown]
    ax.set_yticks(places, labels, parse_math=False, fontsize="small")
    for label, one in zip(ax.get_yticklabels(), shown, strict=True):
        label.set(fontweight="bold" if one is search.best else "normal", color="black" if one.meets_target else _GREY)
    ax.set(xlim=(0, edge), ylim=(len(shown) - 0.4, -0.6))
    ax.set_xlabel(f"expected discounted cost ({unit})", parse_math=False)
    return _with_legend(ax, 4)


def leading(search: Search) -> list[Costing]:
    """Return the winner, its nearest rivals, and for contrast the cheapest of each other kind."""
    others = [one for one in search.compared if search.best is None or one.strategy != search.best.strategy]
    rivals = sorted(others, key=lambda one: (not one.meets_target, one.cost.value if search.best else one.pf.value))
    kinds = {(one.strategy.method, bool(one.times.size)): one for one in reversed(others)}
    shown = dict.fromkeys([*rivals[: _SHOWN - len(kinds)], *kinds.values()])
    return [*filter(None, [search.best]), *sorted(shown, key=lambda one: one.cost.value)]


def _new_axes(width: float, height: float) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()


def _with_legend(ax: Any, columns: int) -> Any:
    legend = ax.legend(fontsize="small", frameon=False, ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax
