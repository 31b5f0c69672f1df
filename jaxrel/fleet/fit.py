"""The entry points for many assets."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from jaxrel import progress
from jaxrel.errors import announce, number
from jaxrel.fleet.arguments import make_job, times_of
from jaxrel.fleet.assets import Asset, folds_of, namesakes, read_assets
from jaxrel.fleet.job import Outcome
from jaxrel.fleet.population import LEAST_ASSETS, Teacher
from jaxrel.fleet.result import Fleet, gather
from jaxrel.fleet.runner import Runner
from jaxrel.fleet.validity import range_warnings
from jaxrel.model.model import Model
from jaxrel.model.solvers import solvers_of
from jaxrel.posterior.backend import Backend
from jaxrel.reliability.window import Per, checked_per

_FOLDS = 5


@progress.shown("Reading the fleet")
def fit_fleet(
    model: Model,
    data: object,
    *,
    by: str = "asset",
    at: ArrayLike | None = None,
    ahead: Any = None,
    until: float | None = None,
    history: object = None,
    backend: str | Backend = "auto",
    particles: int | None = None,
    seed: int = 0,
    device: str | None = None,
    precision: str = "float64",
    memory: float | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    per: Per | None = None,
    horizon: float | None = None,
) -> Fleet:
    """Update a model for each asset of one long table, and rank the assets by their probability of failure.

    Args:
        data: As for `fit`, with the column `by`. A column named like a constant gives each asset its own value.
        at: The times of the failure probabilities. By default, that of each asset's last reading.
        ahead: Further times, counted from each asset's last reading.
        until: Keep the readings up to and including this time.
        history: A table of assets to learn the prior from, as `fit_population` does. An asset that is in both
            tables gets a prior learned without it.
        backend: As for `fit`. Each is vectorised over the assets, and "auto" takes a faster sampler where it can.
        memory: The MB that the kernels may take on each device. By default half of what a GPU has free, or 1,000.
        chunk: How many assets are sent off and saved together. It changes no result.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        checkpoint: A folder for finished chunks. A later call with the same folder goes on from them.
        per: The reference period of each probability, as in `time_to_target`. By default it is for a single time.
        horizon: The time up to which lives are followed.
    """
    job = make_job("fit_fleet", model, backend, particles, seed, device, precision, memory, scheduler)
    spans = times_of(ahead, "ahead", 0.0) if ahead is not None else (0.0,) * (at is None)
    job = replace(job, at=() if at is None else times_of(at, "at", model.start_time), ahead=spans)
    job = replace(
        job,
        per=None if per is None else checked_per(per, "per"),
        horizon=None if horizon is None else number(horizon, "horizon"),
    )
    runner, table = Runner(chunk, scheduler, checkpoint), read_assets(model, data, by)
    assets = table.good if until is None else [asset.until(number(until, "until")) for asset in table.good]
    outcomes = {name: Outcome({"error": error}) for name, error in table.errors.items()}
    warnings = [*table.warnings, *job.bound.warnings]
    parts: list[tuple[Model, Sequence[Asset]]] = [(model, assets)]
    if history is not None:
        teacher = Teacher(job, runner, past := read_assets(model, history, by))
        parts = _taught(teacher, assets)
        warnings += [*namesakes(table, past), *teacher.warnings]
    for own, group in parts:
        outcomes |= runner.run(replace(job, model=own), group, "Fitting the assets")
    warnings += [note for solver in solvers_of(*job.parts) for note in solver.ledger.warnings()]
    results = {name: outcome.result for name, outcome in outcomes.items()}
    fleet = gather(job, by, results, [*warnings, *range_warnings(model, assets, results)])
    announce(fleet.warnings)
    return fleet


@progress.shown("Reading the fleet")
def fit_population(
    model: Model,
    history: object,
    *,
    by: str = "asset",
    backend: str | Backend = "auto",
    particles: int | None = None,
    seed: int = 0,
    device: str | None = None,
    precision: str = "float64",
    memory: float | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Model:
    """Return the model with a prior learned from other assets: the predictive law of a hierarchical population.

    Every variable that the readings depend on is learned, so give a noise level a distribution to have it learned
    too. Use the result on assets that are not in the `history`. The other arguments are those of `fit_fleet`.
    """
    job = make_job("fit_population", model, backend, particles, seed, device, precision, memory, scheduler)
    teacher = Teacher(job, Runner(chunk, scheduler, checkpoint), read_assets(model, history, by))
    learned = teacher.model_without(())
    announce(teacher.warnings)
    return learned


def _taught(teacher: Teacher, assets: Sequence[Asset]) -> list[tuple[Model, Sequence[Asset]]]:
    """Pair groups of assets with their learned models. No asset's readings may count in its prior and again after."""
    # The groups hang on the history alone, so that an asset's result does not depend on the rest of the fleet.
    count = _FOLDS if len(teacher.assets) > 4 * LEAST_ASSETS else len(teacher.assets)
    fold_of = {asset.name: index for index, fold in enumerate(folds_of(teacher.assets, count)) for asset in fold}
    groups: dict[int, list[Asset]] = {}
    for asset in assets:
        groups.setdefault(fold_of.get(asset.name, -1), []).append(asset)
    return [(teacher.model_without({k for k, i in fold_of.items() if i == index}), groups[index]) for index in groups]
