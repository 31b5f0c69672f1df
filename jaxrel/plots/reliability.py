"""Plots of the probability of failure, the remaining life, and what drives them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxrel.display import mark
from jaxrel.drawing import BLUE, GREY, RED, Axes, axes_or_new, finish
from jaxrel.errors import JaxrelError, announce, number
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.model.passage import FirstPassage
from jaxrel.posterior.posterior import parts_of
from jaxrel.reliability.life import RemainingLife, failed_within, life_quantile, time_unit_of
from jaxrel.reliability.posing import Source, pose
from jaxrel.reliability.probability import solver_for
from jaxrel.reliability.question import Question
from jaxrel.reliability.result import FailureProbability, time_label_of
from jaxrel.reliability.sensitivity import Sensitivity
from jaxrel.reliability.window import Per

_COV = 0.1  # the band is then about as wide as the line, on an axis of several decades
_STEPS_OF_A_PROCESS = 50_000_000
_LOWEST = 1e-8
_MOST_BARS = 12


def risk(
    source: Source,
    limit_state: LimitStateLike | None = None,
    *,
    at: ArrayLike | None = None,
    target_beta: float | None = None,
    seed: int = 0,
    ax: Axes | None = None,
    per: Per | None = None,
) -> Any:
    """Draw pf over time on a log axis, with β beside it and the 95 % band of its numerical error.

    Args:
        source: A `FailureProbability`, or what `failure_probability` takes, with `limit_state` and the times `at`.
            A posterior also gets the curve that it would have without its readings.
        target_beta: A target to mark.
        per: The reference period of the curve and the target, as in `time_to_target`.
    """
    ax, lowest = axes_or_new(ax), _LOWEST
    if target_beta is not None:
        lowest = min(lowest, ndtr(-number(target_beta, "target_beta")) / 100)
    if isinstance(source, FailureProbability):
        return draw_risk(ax, source, None, ("pf", ""), target_beta, lowest=0.0)
    if limit_state is None or at is None:
        raise JaxrelError("plots.risk needs a limit state and at=, or else the result of failure_probability.")
    question = pose(source, limit_state, timed=True, seed=seed).judged(per)
    result, before = _curve(question, at, lowest), _without_readings(question, limit_state, at, lowest)
    names = "pf" if before is None else "with readings", "without readings"
    return draw_risk(
        ax, result, before, names, target_beta, lowest, limit_state if isinstance(limit_state, str) else ""
    )


def draw_risk(
    ax: Axes,
    result: FailureProbability,
    before: FailureProbability | None,
    names: tuple[str, str],
    target_beta: float | None = None,
    lowest: float = _LOWEST,
    subject: str = "",
) -> Any:
    times, pf, lower, upper, reliable = _sorted(result)
    seen = pf > 0
    ax.plot(times[seen], pf[seen], color=BLUE, marker="o", markersize=3, label=names[0])
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0, "label": "95 % error band"}
    ax.fill_between(times[seen], np.maximum(lower[seen], 1e-300), upper[seen], **band)
    if (bounded := (pf == 0) & (upper > lowest)).any():
        ax.plot(times[bounded], upper[bounded], "v", color=BLUE, markerfacecolor="white", label="pf is below this")
    if (unknown := np.isnan(pf)).any():
        ax.plot(
            times[unknown], [0.03] * unknown.sum(), "x", color=GREY, transform=ax.get_xaxis_transform(), label="unknown"
        )
    if (doubtful := (seen | bounded) & ~reliable).any():
        ax.plot(times[doubtful], np.where(seen, pf, upper)[doubtful], "x", color=RED, markersize=8, label="unreliable")
    shown = [*pf[seen], *upper[pf == 0]]
    if before is not None and (before.pf > 0).any():
        earlier = _sorted(before)[1]
        ax.plot(times[earlier > 0], earlier[earlier > 0], color=GREY, linestyle="--", label=names[1])
        shown += [*earlier[earlier > 0]]
    if target_beta is not None:
        ax.axhline(ndtr(-target_beta), color=RED, linestyle=":", label=f"target β {target_beta:g}")
        shown.append(ndtr(-target_beta))
    bottom, top = max(min(shown, default=1e-3) / 2, lowest), max(shown, default=1) * 2
    ax.set(yscale="log", ylim=(min(bottom, top / 20), min(top, 1.3)))
    ax.update_datalim([(times[0], top), (times[-1], top)], updatey=False)
    ax.autoscale(axis="x")
    _beta_axis(ax)
    window = f" per {result.per:g}" if result.per else "" if result.since is None else f" since {result.since:g}"
    return finish(ax, time_label_of(result), f"probability of {subject or 'failure'}{window}")


def _curve(question: Question, at: ArrayLike, lowest: float) -> FailureProbability:
    times = np.ravel(question.times(at))
    solver = solver_for(
        question, times, "auto", _COV, _STEPS_OF_A_PROCESS if question.state and not question.loads else None
    )
    result = solver.report(times, solver.solve(times, floor=lowest / 30))
    announce(solver.notes())
    return result


def _without_readings(
    question: Question, limit_state: LimitStateLike, at: ArrayLike, lowest: float
) -> FailureProbability | None:
    # A process that covariates drive has no course without its rows.
    if not question.model or not question.rows or question.inputs:
        return None
    if passage := question.passage:
        limit_state = FirstPassage(passage.g, every=passage.every, since=question.since)
    made = parts_of(question.posterior).problem.repairs if question.posterior else ()  # whatever was read
    unread = pose(question.model, limit_state, timed=True, seed=question.seed).repaired(made)
    return _curve(replace(unread, window=question.window), at, lowest)


def _sorted(result: FailureProbability) -> list[np.ndarray]:
    order = np.argsort(np.ravel(result.time))
    return [np.ravel(part)[order] for part in (result.time, result.pf, result.lower, result.upper, result.reliable)]


def _beta_axis(ax: Axes) -> None:
    low, high = ax.get_ylim()
    beside, marks = ax.secondary_yaxis("right"), list[float]()
    widest, narrowest = -ndtri(low), -ndtri(min(high, 0.5))
    step = 1.0 if widest - narrowest > 2.5 else 0.5 if widest - narrowest > 1.2 else 0.2
    for beta in np.arange(math.floor(widest / step), math.ceil(narrowest / step) - 1, -1) * step:
        if not marks or math.log(ndtr(-beta) / ndtr(-marks[-1])) > math.log(high / low) / 16:
            marks.append(beta)
    beside.set_yticks(ndtr(-np.array(marks)), [f"{beta:.3g}" for beta in marks])
    beside.minorticks_off()
    beside.set_ylabel("reliability index β")


def life(remaining: RemainingLife, *, ax: Axes | None = None) -> Any:
    """Draw the probability of having failed against the time from the last reading, with the median and 90 % range."""
    if not isinstance(remaining, RemainingLife):
        raise JaxrelError(f"plots.life was given a {type(remaining).__name__}. Give the result of remaining_life.")
    ax, shares = axes_or_new(ax), np.linspace(0.001, 0.999, 500)
    lives, marks = life_quantile(remaining, shares), life_quantile(remaining, np.array([0.05, 0.5, 0.95]))
    finite, searched = lives[np.isfinite(lives)], remaining.horizon - remaining.since
    # A long tail would squash the part that decisions are about.
    end = min(1.25 * np.quantile(finite, 0.95), 4 * np.median(finite), searched) if finite.size else searched
    end = end if 0 < end < math.inf else 1.0
    reached = failed_within(remaining, grid := np.linspace(0, end, 400))
    ax.plot(grid, reached, color=BLUE)
    for share, value, title in zip((0.05, 0.5, 0.95), marks, ("5 %", "median", "95 %"), strict=True):
        if value <= end:
            ax.plot([value, value], [0, share], color=GREY, linestyle=":", linewidth=1)
            ax.plot(value, share, "o", color=BLUE, markersize=4)
            left = value > 0.55 * end
            place = {"xytext": (-7, 4) if left else (8, -3), "ha": "right" if left else "left"}
            text = f"{title}: {float(f'{value:.3g}'):,.10g}"
            ax.annotate(text, (value, share), textcoords="offset points", fontsize="small", **place)
    ax.set(xlim=(0, end), ylim=(0, 1.05 * max(reached[-1], 0.01) if reached[-1] < 0.5 else 1.05))
    return finish(
        ax, f"remaining life ({time_unit_of(remaining)}){mark(remaining.reliable)}", "probability of failure by then"
    )


def importance(drivers: Sensitivity, *, ax: Axes | None = None) -> Any:
    """Draw the importance factors, largest first. A field's entries are added up."""
    if not isinstance(drivers, Sensitivity):
        raise JaxrelError(f"plots.importance was given a {type(drivers).__name__}. Give the result of sensitivity.")
    return importance_bars(drivers.importance_factors, axes_or_new(ax))


def importance_bars(factors: Any, ax: Axes) -> Any:
    shares = sorted(((100 * float(np.sum(share)), name) for name, share in factors.items()), reverse=True)
    if len(shares) > _MOST_BARS:
        shares[_MOST_BARS - 1 :] = [(sum(share for share, _ in shares[_MOST_BARS - 1 :]), "all others")]
    bars = ax.barh(range(len(shares)), [share for share, _ in shares], height=0.6, color=BLUE)
    ax.bar_label(bars, fmt="{:.0f} %", padding=3, fontsize="small")
    ax.set_yticks(range(len(shares)), [name for _, name in shares], parse_math=False)
    room = max(0.6, (5 - len(shares)) / 2)
    ax.set(xlim=(0, 1.15 * shares[0][0]), ylim=(len(shares) - 1 + room, -room))
    finish(ax, "importance factor (%)", "").grid(False, axis="y")
    return ax
