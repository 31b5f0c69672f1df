"""The entry point of a backtest."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError, announce, fraction, suggest, whole
from jaxrel.fleet.assets import namesakes, read_assets
from jaxrel.fleet.backtesting.baselines import Record, unread
from jaxrel.fleet.backtesting.result import METHODS, Backtest
from jaxrel.fleet.backtesting.scores import score
from jaxrel.fleet.backtesting.trials import Cut, Target, Trial, choose_cuts, choose_target
from jaxrel.fleet.fit import folds_of, make_job
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.population import Teacher
from jaxrel.fleet.runner import Runner
from jaxrel.model.model import Model
from jaxrel.observe import Ordinal


def backtest(
    model: Model,
    data: Any,
    *,
    by: str = "asset",
    until: Any = None,
    failure: Any = None,
    limit_state: str | None = None,
    ahead: float | None = None,
    channel: str | None = None,
    history: Any = None,
    learn: bool = True,
    folds: int = 10,
    level: float = 0.9,
    backend: Any = "auto",
    particles: int | None = None,
    seed: int = 0,
    device: str | None = None,
    precision: str = "float64",
    memory: float = 1000,
    chunk: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Backtest:
    """Leave assets out, cut their histories, forecast, and score the forecasts against what followed.

    Args:
        until: Where to cut: at a time, or as in `{"crack": 20}` where a column passes a level. A list gives several
            cuts. By default `ahead` before each asset's last reading, or else at the middle of a typical history.
        failure: As in `{"crack": 49.8}`, the reading that marks the end of a life. The remaining life by
            `limit_state` is then forecast. Without it, a reading of `channel` is.
        ahead: How long after the cut that reading lies. By default it is the last.
        history: The assets to learn the prior from; by default those of `data`. An asset never counts in its own.
        learn: False tests the model's prior as it stands.
        folds: Into how many groups the assets are dealt. Each is forecast with a prior learned without it.
        level: The probability of the band.

    The other arguments are those of `fit_fleet`.
    """
    job = make_job("backtest", model, backend, particles, seed, device, precision, memory, scheduler)
    level, folds, runner = fraction(level, "level"), whole(folds, "folds", 2), Runner(chunk, scheduler, checkpoint)
    if history is not None and not learn:
        raise JaxrelError("backtest: a history is given, but learning is turned off. Leave out one or the other.")
    table = read_assets(model, data, by)
    target = choose_target(model, table.good, failure, ahead, channel)
    job, cuts = _asking(job, target, limit_state), choose_cuts(target, table.good, until)
    trials = {cut: {a.name: trial for a in table.good if (trial := target.trial(a, cut))} for cut in cuts}
    tally = _Tally(target, level, [*table.warnings, *job.bound.warnings], dict(table.errors))
    if model._inputs:
        held = " and ".join(model._inputs)
        tally.warnings.append(
            f"The forecasts hold {held} at the last value before the cut, whatever the table has after."
        )
    for cut in cuts:
        tally.count(cut, len(trials[cut]), len(table.good), table.source)
    records = {cut: Record(target, table.good, list(trials[cut].values())) for cut in cuts}
    past = table if history is None else read_assets(model, history, by)
    teacher = Teacher(job, runner, past) if learn else None
    for fold in folds_of(table.good, folds if learn else 1):
        names = [asset.name for asset in fold]
        if not any(name in trials[cut] for cut in cuts for name in names):
            continue
        own = replace(job, model=teacher.model_without(set(names))) if teacher else job
        for cut in cuts:
            tally.add(cut, [trials[cut][name] for name in names if name in trials[cut]], own, runner, records[cut])
    result = tally.result(cuts, [*namesakes(table, past), *teacher.warnings] if teacher else [])
    announce(result.warnings)
    return result


def _asking(job: Job, target: Target, limit_state: str | None) -> Job:
    known = job.model.limit_states
    if target.failure is None:
        if limit_state is not None:
            raise JaxrelError("backtest: to score a life, give failure: the reading that marks its end in the table.")
        return replace(job, wants="readings", subject=target.column)
    if limit_state not in known and (limit_state is not None or len(known) != 1):
        raise JaxrelError(f"backtest: say which limit state ends the life. {suggest(limit_state or '', known)}")
    job = replace(job, wants="lives", subject=limit_state or next(iter(known)))
    if job.model.process is None and not job.bound.limit_states[job.subject].timed:
        raise JaxrelError(f"Limit state {job.subject!r} takes no time, so it gives no life. Write it as g(p, t).")
    return job


class _Tally:
    def __init__(self, target: Target, level: float, warnings: list[str], errors: dict[str, str]) -> None:
        self.target, self.level, self.warnings, self.errors = target, level, warnings, errors
        self.rows: list[dict[str, Any]] = []

    def count(self, cut: Cut, usable: int, total: int, source: str) -> None:
        column, failure = self.target.column, self.target.failure
        lack = "none to check after it" if failure is None else f"do not go on to reach {column} = {failure:g}"
        lack += " before their next repair" * bool(self.target.model.repairs)
        reason = f"no reading before the cut at {cut.label}, or {lack}"
        if not usable:
            first = "".join(f" {name}: {error}" for name, error in list(self.errors.items())[:1])
            raise JaxrelError(f"{source}: the assets have {reason}. Choose another cut.{first}")
        if usable < total:
            bias = " Scores of the assets that failed favour short forecasts." * (self.target.failure is not None)
            self.warnings.append(f"{total - usable} of {total} assets are not scored: they have {reason}.{bias}")

    def add(self, cut: Cut, trials: Sequence[Trial], job: Job, runner: Runner, record: Record) -> None:
        updated = runner.run(job, [trial.asset for trial in trials], "Forecasting")
        blind = runner.run(job, [unread(job.model, trial.asset) for trial in trials], "Forecasting without readings")
        for trial in trials:
            name, life = trial.asset.name, self.target.failure is not None
            if faults := [fault for outcome in (updated[name], blind[name]) if (fault := _fault(outcome))]:
                self.errors[name] = faults[0]
                continue
            facts = {"asset": name, "cut": cut.label, "last_reading": trial.asset.now(job.model)}
            doubts = " | ".join(updated[name].result["warnings"])
            for method, draws in zip(
                METHODS, (updated[name].draws, blind[name].draws, record.forecast(trial)), strict=True
            ):
                if draws is not None and draws.size:
                    found = score(draws, trial.observed, self.level, life, by_mean=life and method == "empirical")
                    self.rows.append(facts | {"method": method} | found | {"warnings": doubts * (method == "updated")})

    def result(self, cuts: Sequence[Cut], doubts: list[str]) -> Backtest:
        import pandas as pd

        warnings, target = [*self.warnings, *doubts], self.target
        for name, error in list(self.errors.items())[:1]:
            if not self.rows:
                raise JaxrelError(f"No asset could be forecast. The first is {name}: {error}")
            warnings.append(f"{len(self.errors)} assets could not be forecast and are not scored. {name}: {error}")
        order = [cut.label for cut in cuts]
        rows = sorted(self.rows, key=lambda row: (order.index(row["cut"]), METHODS.index(row["method"]), row["asset"]))
        if warned := [row for row in rows if row["warnings"]]:
            first = f"{warned[0]['asset']}: {warned[0]['warnings'].split(' | ')[0]}"
            warnings.append(f"{len(warned)} forecasts have warnings of their own. The first is for {first}")
        model, life = target.model, target.failure is not None
        unit = model.units.get(model.time if life else target.column, model.time * life)
        rated = not life and isinstance(model.observe[target.column], Ordinal)
        quantity = "remaining life" if life else target.column
        return Backtest(
            pd.DataFrame(rows), quantity, unit, self.level, self.errors, list(dict.fromkeys(warnings)), life, rated
        )


def _fault(outcome: Outcome) -> str | None:
    if outcome.draws is not None and np.isnan(outcome.draws).any():
        return "The model gives NaN for some of the forecast. Mend it there, or narrow the prior."
    return outcome.result.get("error")
