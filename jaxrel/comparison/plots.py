"""Pictures of a comparison's table. Matplotlib is loaded only when one is drawn."""

import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd

COSTS = {"seconds": "seconds for all posteriors", "evaluations": "model evaluations for all posteriors"}

# Okabe and Ito's colours, which colour-blind readers can tell apart; the markers help in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP*X"


def error_by_step(rows: pd.DataFrame, label: str, ax: Any) -> Any:
    ax = ax or grid(1)[1][0]
    for part, style in _entries(rows):
        ax.plot(part["readings"], part["error"], markevery=max(1, len(part) // 6), markersize=4, **style)
        ax.fill_between(part["readings"], part["q05"], part["q95"], color=style["color"], alpha=0.15, linewidth=0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _finish(ax, xlabel="readings", ylabel=label, yscale="log")


def error_by_cost(rows: pd.DataFrame, label: str, cost: str, ax: Any) -> Any:
    ax = ax or grid(1)[1][0]
    for part, style in _entries(rows):
        spent = part[cost].iloc[-1]
        ax.plot(spent, part["error"].mean(), linestyle="none", **style)
        ax.vlines(spent, part["q05"].mean(), part["q95"].mean(), color=style["color"])
    return _finish(ax, xlabel=COSTS[cost], ylabel=label, xscale="log", yscale="log")


def grid(panels: int) -> tuple[Any, list[Any]]:
    from matplotlib import pyplot

    columns = min(panels, 2)
    lines = -(-panels // columns)
    figure = pyplot.figure(figsize=(5.2 * columns, 3.5 * lines + 0.3), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, index + 1) for index in range(panels)]


def share_legend(figure: Any) -> None:
    for ax in figure.axes:
        ax.get_legend().remove()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)


def _entries(rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, str]]]:
    groups = rows.groupby(["backend", "particles"], sort=False)
    for (_, part), colour, marker in zip(groups, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)):
        name = part["backend"].iloc[0].replace("$", r"\$")
        yield part, {"color": colour, "marker": marker, "label": f"{name}, {part['particles'].iloc[0]:,} particles"}


def _finish(ax: Any, **settings: str) -> Any:
    ax.set(**settings)
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", frameon=False)
    return ax
