"""The readings of one channel, with the forecast and the limit."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.drawing import BLACK, BLUE, GREEN, PURPLE, RED, Axes, axes_or_new, finish, label, plain_ticks
from jaxrel.errors import JaxrelError, JaxrelWarning, number, suggest
from jaxrel.model.declared import lowered
from jaxrel.observe import Detection, Ordinal, Survival
from jaxrel.observe.detection import is_sized
from jaxrel.observe.ordinal import ratings_of
from jaxrel.plots.parameters import checked
from jaxrel.plots.predictions import Prediction, limits, predict
from jaxrel.posterior.posterior import Posterior, parts_of

_PLACES = 120


def forecast(
    posterior: Posterior,
    channel: str | None = None,
    *,
    until: float | None = None,
    limit: float | None = None,
    covariates: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw a channel's readings, with the median and 90 % band of its true value and of a new reading.

    A process has a band only from the last reading on. Readings that form a profile, such as chloride by depth,
    are drawn across it, at the last reading and at `until`.

    Args:
        channel: By default the first that has readings.
        until: The end of the forecast; by default half the present age ahead.
        limit: A level to mark. By default, that of each limit state which is this channel's distance from a level.
        covariates: Their values, to draw one place of a profile over time.
    """
    ax, model, data = axes_or_new(ax), checked(posterior).model, posterior.data
    name = _channel(posterior, channel)
    now = data.times.max(initial=model.start_time)
    if until is None and now == model.start_time:
        raise JaxrelError("forecast: there is no reading from which to judge how far to look. Give until=.")
    end = max(now, now + (now - model.start_time) / 2 if until is None else number(until, "until"))
    fixed = _checked_covariates(posterior, covariates)
    shown = ~np.isnan(data[name]) & np.all([data[key] == value for key, value in fixed.items()], axis=0)
    free = [key for key in model.covariates if key in lowered(model).used[name] and key not in fixed]
    last = shown & (data.times == data.times[shown].max(initial=-np.inf))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxrelWarning)  # the results give them
        if len(free) == 1 and np.unique(data[free[0]][last]).size > 2 and model.process is None:
            across = _profile(ax, posterior, name, free[0], last, end, fixed)
        else:
            across = _over_time(ax, posterior, name, shown, end, fixed, limit)
    if limit is not None:
        ax.axhline(number(limit, "limit"), color=RED, linestyle="--", label="limit")
    _name_outcomes(ax, model.observe[name])
    return finish(ax, label(across, model.units), label(name, model.units))


def _over_time(
    ax: Axes,
    posterior: Posterior,
    name: str,
    shown: np.ndarray,
    end: float,
    fixed: dict[str, float],
    limit: float | None,
) -> str:
    model, data = posterior.model, posterior.data
    first = model.start_time if model.process is None else data.times.max(initial=model.start_time)
    times = np.unique(np.linspace(first, end, _PLACES * (1 if model.process is None else 3)))
    for count, (time, _) in enumerate(parts_of(posterior).problem.repairs):
        times = np.union1d(times[times != time], time + 1e-5 * (end - first) * np.array([-1, 1]))
        ax.axvline(time, color=GREEN, linestyle=":", label=None if count else "repair")
    times = times[times >= first]
    rows = _rows(posterior, times, shown, fixed)
    found, levels = predict(posterior, name, rows), [] if limit is None else [number(limit, "limit")]
    if limit is None and found.true is not None:
        marked = set()
        for title, level in limits(posterior, name, rows, found.true):
            low, middle, high = np.quantile(level, [0.05, 0.5, 0.95])
            ax.axhline(middle, color=RED, linestyle="--", label=None if title in marked else f"limit: {title}")
            ax.axhspan(low, high, color=RED, alpha=0.1, linewidth=0)
            marked.add(title)
            levels.append(middle)
    reach = _bands(ax, times, found)
    _points(ax, posterior, name, data.times, shown)
    values = data[name][shown]
    _frame(ax, reach, values[values > 0] if isinstance(model.observe[name], Detection) else values, levels)
    ax.margins(x=0.02)
    return model.time


def _profile(
    ax: Axes, posterior: Posterior, name: str, across: str, shown: np.ndarray, end: float, fixed: dict[str, float]
) -> str:
    data, model = posterior.data, posterior.model
    places, now = np.linspace(data[across][shown].min(), data[across][shown].max(), _PLACES), data.times[shown][0]
    for time, colour, style in [(now, BLUE, "-"), (end, PURPLE, "--")][: 1 + (end > now)]:
        rows = _rows(posterior, np.full(_PLACES, time), shown, fixed | {across: places})
        found = predict(posterior, name, rows)
        if (draws := found.readings if found.true is None else found.true) is not None:
            low, middle, high = _quantiles(draws)
            title = f"at {time:,.10g} {model.units.get(model.time, model.time)}, with 90 %"
            ax.plot(places, middle, color=colour, linestyle=style, label=title)
            ax.fill_between(places, low, high, color=colour, alpha=0.2, linewidth=0)
    _points(ax, posterior, name, data[across], shown)
    return across


def _rows(posterior: Posterior, times: np.ndarray, shown: np.ndarray, fixed: Mapping[str, Any]) -> np.ndarray:
    """Return rows without readings, whose covariates are those given, or else those of the reading before."""
    data = posterior.data
    rows, held = np.full((len(times), len(data.columns)), np.nan), data.table[shown]
    if len(held):
        held = held[np.argsort(held[:, 0], kind="stable")]
        rows[:] = held[np.maximum(np.searchsorted(held[:, 0], times, side="right") - 1, 0)]
    for key, value in {posterior.model.time: times, **fixed}.items():
        rows[:, data.columns.index(key)] = value
    return rows


def _quantiles(draws: np.ndarray) -> np.ndarray:
    """What has run away counts as the largest, and is drawn far off the top."""
    finite = np.abs(draws[np.isfinite(draws)])
    far = 1e3 * (np.median(finite) if finite.size else 1) + 1e3 * finite.max(initial=0)
    found = np.quantile(np.nan_to_num(draws, nan=far, posinf=far, neginf=-far), [0.05, 0.5, 0.95], 1, method="nearest")
    return np.where(np.isnan(draws).all(axis=1), np.nan, found)


def _bands(ax: Axes, times: np.ndarray, found: Prediction) -> np.ndarray:
    """Draw them, and return the quantiles that should be in view."""
    true, readings = (None if draws is None else _quantiles(draws) for draws in found)
    main = readings if true is None else true
    if main is None:
        return np.zeros((3, 0))
    ax.plot(times, main[1], color=BLUE, label="median")
    if true is not None:
        ax.fill_between(times, true[0], true[2], color=BLUE, alpha=0.3, linewidth=0, label="true value, 90 %")
    if readings is not None:
        ax.fill_between(times, readings[0], readings[2], color=BLUE, alpha=0.12, linewidth=0, label="a reading, 90 %")
    return main if readings is None else readings


def _points(ax: Axes, posterior: Posterior, name: str, places: np.ndarray, shown: np.ndarray) -> None:
    data = posterior.data
    values, sides, many = data[name], data.sides[:, data.columns.index(name)], shown.sum() > 150
    style = {"color": BLACK, "linestyle": "none", "markersize": 1.5 if many else 4, "rasterized": shown.sum() > 1000}
    if isinstance(channel := posterior.model.observe[name], Detection):
        sized = (values > 0) & (is_sized(channel))
        # A search without a size has no height, so it sits on the lower edge.
        for picked, marker, title in ((values == 0, "x", "not found"), ((values != 0) & ~sized, "D", "found")):
            if (picked := picked & shown).any():
                edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, **style, "markersize": 6}
                ax.plot(places[picked], np.zeros(picked.sum()), marker=marker, label=title, **edge)
        shown = shown & sized
    for side, marker, title in ((0, "o", "readings"), (-1, "v", "below this"), (1, "^", "above this")):
        if (picked := shown & (sides == side)).any():
            ax.plot(places[picked], values[picked], marker=marker, label=title, **style)


def _frame(ax: Axes, quantiles: np.ndarray, readings: np.ndarray, levels: list[float]) -> None:
    """Keep the readings and limits in view, and as much of the band as does not squash them."""
    if not np.isfinite(quantiles).any():
        return
    low, high = np.nanmin(quantiles), np.nanmax(quantiles)
    near = np.array([*readings, *levels, *quantiles[:, np.isfinite(quantiles[1]).argmax()]])
    room = np.ptp(near) * (0.35 if levels else 3) or np.inf
    low, high = min(near.min(), max(low, near.min() - room)), max(near.max(), min(high, near.max() + room))
    if high > low:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    plain_ticks(ax.yaxis, 6)


def _name_outcomes(ax: Axes, channel: Any) -> None:
    if isinstance(channel, Ordinal):
        ax.set_yticks(*ratings_of(channel), parse_math=False)
    elif isinstance(channel, Survival):
        ax.set_yticks([0, 1], ["failed", "stood"])


def _channel(posterior: Posterior, given: str | None) -> str:
    names = list(posterior.model.observe)
    if given is None and names:
        return next((name for name in names if not np.isnan(posterior.data[name]).all()), names[0])
    if given not in names:
        raise JaxrelError(f"forecast: the model has no channel {given!r}. {suggest(given, names)}")
    return str(given)


def _checked_covariates(posterior: Posterior, given: Mapping[str, float] | None) -> dict[str, float]:
    known = posterior.model.covariates
    for name in (given or {}).keys() - set(known):
        raise JaxrelError(f"forecast: the model has no covariate {name!r}. {suggest(name, known)}")
    return {name: number(value, f"covariates[{name!r}]") for name, value in (given or {}).items()}
