"""What all plots share. Matplotlib is loaded only when one is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = object

# Okabe and Ito's colours, which colour-blind readers can tell apart. Line styles differ too, for print.
BLUE, RED, GREEN, PURPLE, ORANGE, _, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
GREY = "#6B6B6B"
SIZE = (5.2, 3.6)  # inches; a phone then shrinks the labels by only a third


def axes_or_new(ax: Axes | None, height: float = 1.0) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(figsize=(SIZE[0], height * SIZE[1]), layout="constrained").add_subplot()


def label(name: str, units: Mapping[str, str]) -> str:
    """Return an axis's label. An entry of a vector has the vector's unit."""
    unit = units.get(name.partition("[")[0], "")
    return name if not unit else unit if unit.removesuffix("s") == name.removesuffix("s") else f"{name} ({unit})"


def finish(ax: Axes, xlabel: str, ylabel: str, *, legend: bool = True) -> Any:
    """Label the axes with text that stays as typed, and put the legend where it hides nothing."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(alpha=0.2)
    ax.set_axisbelow(True)
    if ax.get_xscale() == "linear":
        plain_ticks(ax.xaxis)
    handles, names = ax.get_legend_handles_labels()
    if legend and names:
        columns = len(names) if sum(map(len, names)) + 8 * len(names) < 66 else 3 if max(map(len, names)) < 19 else 2
        box: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "borderaxespad": 0.1,
            "columnspacing": 1.2,
        }
        for text in ax.legend(handles, names, ncols=columns, fontsize="small", frameon=False, **box).get_texts():
            text.set_parse_math(False)
    return ax


def plain_ticks(axis: Any, count: int = 5) -> None:
    """Write numbers in full, as an offset in the corner is easily missed."""
    from matplotlib.ticker import MaxNLocator

    wide = max(map(abs, axis.get_view_interval())) >= 1e6
    axis.set_major_locator(MaxNLocator(count - wide, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{value + 0.0:,.10g}".replace("-", "−"))
