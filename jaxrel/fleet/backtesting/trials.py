"""Where each history is cut, and what then became of the asset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import JaxrelError, number, positive, suggest
from jaxrel.fleet.arguments import times_of
from jaxrel.fleet.assets import Asset
from jaxrel.model.model import Model
from jaxrel.model.repair_log import entries_of
from jaxrel.tables.readings import take_rows

_SLACK = 1e-9  # relative, so that rounding does not move a cut by a whole reading


class Trial(NamedTuple):
    asset: Asset  # as it was known at the cut
    observed: float


class Cut(NamedTuple):
    """At a time, where a column passes a level, or else a span before the last reading."""

    label: str
    column: str | None
    value: float


@dataclass(frozen=True)
class Subject:
    """The remaining life until `column` reaches `failure`; without that, a later reading of `column`."""

    model: Model
    column: str
    failure: float | None
    ahead: float | None
    trends: Mapping[str, float]  # 1 for a column that rises as assets wear, -1 for one that falls

    def trial(self, asset: Asset, cut: Cut) -> Trial | None:
        """Return None where the history holds nothing before the cut, or nothing to check a forecast against."""
        if not (known := self.before(asset, cut)):
            return None
        now = known.now(self.model)
        asset = _between_repairs(self.model, asset, now)
        times, values, rows = series(asset, self.column)
        if self.failure is not None:
            end = _reached(times, self.trends[self.column] * (values - self.failure))
            return Trial(known, end - now) if now < end < np.inf else None
        later = np.flatnonzero((times > now) & (times >= now + (self.ahead or 0) * (1 - _SLACK)))
        if not later.size:
            return None
        index = later[-1] if self.ahead is None else later[0]
        future = asset.readings.table[rows[index]].copy()
        future[1 : 1 + len(self.model.observe)] = np.nan
        return Trial(replace(known, future=future), float(values[index]))

    def before(self, asset: Asset, cut: Cut) -> Asset | None:
        if cut.column is None:
            time = series(asset, self.column)[0].max(initial=-np.inf) - cut.value * (1 - _SLACK)
        elif cut.column == self.model.time:
            time = cut.value
        else:
            times, values, _ = series(asset, cut.column)
            past = self.trends[cut.column] * (values - cut.value) > _SLACK * abs(cut.value)
            time = times[times < times[past].min(initial=np.inf)].max(initial=-np.inf)
        known = asset.until(time)
        return known if len(known.readings) else None


def series(asset: Asset, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, the values and the rows of a column's readings, without gaps and bounds."""
    readings = asset.readings
    rows = np.flatnonzero(~np.isnan(readings[column]) & (readings.sides[:, readings.columns.index(column)] == 0))
    return readings.times[rows], readings[column][rows], rows


def choose_target(model: Model, assets: Sequence[Asset], failure: Any, ahead: Any, channel: str | None) -> Subject:
    if failure is not None and (ahead is not None or channel is not None):
        raise JaxrelError(
            "backtest: failure asks for the life, ahead and channel for a reading. Give one or the other."
        )
    if failure is not None:
        channel, level = _one_entry(failure, "failure", model)
        failure = number(level, "failure")
    elif channel is None and len(model.observe) > 1:
        raise JaxrelError(f"backtest: say which channel to forecast. {suggest('', model.observe)}")
    elif channel is not None and channel not in model.observe:
        raise JaxrelError(f"backtest: the model has no channel {channel!r}. {suggest(channel, model.observe)}")
    unrepaired = [_between_repairs(model, asset, -np.inf) for asset in assets]
    changes = {k: [v[-1] - v[0] for a in unrepaired if (v := series(a, k)[1]).size] for k in model.observe}
    trends = {name: -1.0 if np.sum(np.sign(found)) < 0 else 1.0 for name, found in changes.items()}
    span = None if ahead is None else positive(ahead, "ahead")
    return Subject(model, channel or next(iter(model.observe)), failure, span, trends)


def choose_cuts(target: Subject, assets: Sequence[Asset], until: Any) -> list[Cut]:
    model = target.model
    if until is None and target.ahead is not None:
        return [Cut(f"{target.ahead:g} before the last", None, target.ahead)]
    if until is None:
        # One time for all: half of an asset's own life would tell how long that is.
        middles = [(a.readings.times[0] + a.readings.times[-1]) / 2 for a in assets if len(a.readings)]
        until = float(np.median(middles or [model.start_time]))
    column, levels = _one_entry(until, "until", model) if isinstance(until, Mapping) else (model.time, until)
    values = dict.fromkeys(times_of(levels, "until", -np.inf))
    return [Cut(f"{column} {value:.10g}", column, value) for value in values]


def _between_repairs(model: Model, asset: Asset, time: float) -> Asset:
    """Keep the readings after the last repair up to this time, until the next, which no forecast could know of."""
    made, times = np.array([when for when, _ in entries_of(model, asset.readings)]), asset.readings.times
    kept = (times > made[made <= time].max(initial=-np.inf)) & (times <= made[made > time].min(initial=np.inf))
    return asset if kept.all() else replace(asset, readings=take_rows(asset.readings, kept))


def _one_entry(given: object, place: str, model: Model) -> tuple[str, Any]:
    if not isinstance(given, Mapping) or len(given) != 1:
        raise JaxrelError(f"backtest: {place} is {given!r}. Give one column and its value, such as {{'crack': 20}}.")
    ((column, value),) = given.items()
    if column not in model.observe and (place, column) != ("until", model.time):
        raise JaxrelError(f"backtest: {place} names {column!r}, which is no channel. {suggest(column, model.observe)}")
    return column, value


def _reached(times: np.ndarray, excess: np.ndarray) -> float:
    """Return when the excess first reaches 0, between the readings on either side."""
    if not (excess >= 0).any():
        return np.inf
    first = int(np.argmax(excess >= 0))
    return float(np.interp(0, excess[first - 1 : first + 1], times[first - 1 : first + 1]) if first else times[0])
