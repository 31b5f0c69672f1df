"""A chunk of assets through the vectorised kernels. An asset whose weights cannot be trusted is handed back."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.compiling.batches import Batches, member_of
from jaxrel.compiling.rows import on_gpu
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.batched import problem_of
from jaxrel.fleet.diagnostics import Case
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.kernels import forecasts
from jaxrel.fleet.kernels.adapting import Shared, fit_posterior, fit_tail
from jaxrel.fleet.kernels.chained import Chained
from jaxrel.fleet.kernels.fixed import Fixed
from jaxrel.fleet.kernels.member import Member
from jaxrel.fleet.per_asset import assess_asset
from jaxrel.inference.ais import AIS
from jaxrel.model.declared import lowered
from jaxrel.model.limit_state import first_passage
from jaxrel.model.linearity import Degree, degree
from jaxrel.model.program_table import table_behind
from jaxrel.posterior.backend import Estimate
from jaxrel.posterior.posterior import Posterior, posterior_of
from jaxrel.priors.layout import blank
from jaxrel.priors.prior import map_of
from jaxrel.processes.chain import MarkovChain
from jaxrel.runtime import Runtime, key_stream
from jaxrel.sampling.bent import shared_points
from jaxrel.tables.readings import buffered

_MOST_UNKNOWNS = 30
_CPU_BATCH = 4  # more would leave the cache, and wait longer for the slowest


def can_vectorise(job: Job) -> bool:
    model, process = job.model, job.model.process
    if job.backend != "auto" or model.checks or model.repairs or job.bound.likelihood.joint or job.learns:
        return False
    if map_of(model.prior).dimension > _MOST_UNKNOWNS or getattr(table_behind(model.observe), "position", None):
        return False
    if job.per or any(g.loads or first_passage(name, model.limit_states) for name, g in job.bound.limit_states.items()):
        return False
    if process is None:
        return True
    if not isinstance(process, MarkovChain) or lowered(model).inputs or process.name in model.prior.variables:
        return False
    with Runtime().active():
        variables, bound = blank(lowered(model).scope.shown), job.bound.limit_states.values()
        return all(degree(functools.partial(g.of, variables), np.zeros(())) == Degree.CONSTANT for g in bound)


def particles_for(job: Job) -> int:
    """Evenly spread points come in powers of two."""
    default = 4096 << (max(map_of(job.model.prior).dimension, 1) - 1) // 8
    return 1 << (max(job.particles or default, 1024) - 1).bit_length()


def assess_vectorised(job: Job, assets: Sequence[Asset]) -> dict[str, Outcome]:
    """Return the outcomes of those assets that the kernels can vouch for."""
    outcomes: dict[str, Outcome] = {}
    kinds: dict[tuple[Any, ...], list[Case]] = {}
    runs = []
    with job.runtime.active():
        for asset in assets:
            member = _member(job, asset)
            kinds.setdefault((member.rows.shape, tuple(asset.constants)), []).append(Case(job, asset, member))
        for cases in kinds.values():
            runs.append(run := _Run(job, cases))
            run.finish()
            outcomes |= {case.asset.name: Outcome(case.result, case.draws) for case in cases if case.trusted}
    for run in runs:
        outcomes |= {asset.name: assess_asset(job, asset, fitted) for asset, fitted in run.unfinished()}
    return outcomes


def _posterior(job: Job, case: Case, u: np.ndarray, weights: np.ndarray) -> Posterior:
    with job.runtime.active():
        estimate = Estimate(jnp.asarray(u), jnp.log(weights), case.result["log_evidence"], warnings=case.fit_warnings)
    return posterior_of(problem_of(job, case.asset, len(weights)), AIS(), job.runtime, estimate, ())


def _member(job: Job, asset: Asset) -> Member:
    key, dimension = next(key_stream(job.seed, "fleet", asset.number)), max(map_of(job.model.prior).dimension, 1)
    turn, signs = np.linalg.qr(np.random.default_rng(key).normal(size=(dimension, dimension)))
    # Padding is free where rows are taken in turn, and saves compiling.
    table, now = buffered(asset.readings, 64 if on_gpu() else 256), asset.now(job.model)
    return Member(table, len(asset.readings), now, dict(asset.constants), turn * np.sign(np.diag(signs)), key)


class _Run:
    def __init__(self, job: Job, cases: Sequence[Case]) -> None:
        self.job, self.cases, devices = job, cases, job.runtime.devices()
        kind = Fixed if job.model.process is None else Chained
        points = shared_points(len(cases[0].member.rotation), particles_for(job), job.seed)
        batches = Batches.for_work(devices, len(cases), _CPU_BATCH)
        self.shared = batches.share(Shared(kind(job.bound.likelihood, job.model.start_time), *points))
        self.limit_states = batches.share(dict(job.bound.limit_states))
        self.batches = batches.within(job.memory, fit_posterior, self.shared, cases[0].member)

    def finish(self) -> None:
        groups = list(self.batches.groups(self.cases))
        running = self._start(groups[0])
        for group, following in zip(groups, [*groups[1:], None], strict=True):
            found = _on_host(running)
            running = following and self._start(following)  # the device goes on while the host judges
            for index, case in enumerate(group):
                fitted, by_limit_state, readings = member_of(found, index)
                case.judge_fit(*fitted)
                for name in self.job.bound.limit_states if case.trusted else ():
                    case.judge_forecast(name, **by_limit_state[name])
                case.draws = case.draws if readings is None else readings.copy()
        if self.job.wants == "report":
            for name in self.job.bound.limit_states:
                self._search_tails(name)
                for case in (case for case in self.cases if case.trusted):
                    case.judge_curve(name)

    def unfinished(self) -> Iterator[tuple[Asset, Callable[[], Posterior]]]:
        """Yield the sound posteriors whose tails need the reliability module. Drawing them again saves memory."""
        waiting = [case for case in self.cases if case.only_tail_lacks and map_of(self.job.model.prior).dimension]
        for group in self.batches.groups(waiting):
            with self.job.runtime.active():
                fit, _ = self.batches.run(fit_posterior, self.shared, self.batches.stack([c.member for c in group]))
            for case, u, weights in zip(group, *jax.device_get((fit.u, fit.weights)), strict=False):
                yield case.asset, functools.partial(_posterior, self.job, case, u, weights)

    def _start(self, group: Sequence[Case]) -> Any:
        job, engine, run, stack = self.job, self.shared.engine, self.batches.run, self.batches.stack
        own = stack([case.member for case in group])
        fit, report = run(fit_posterior, self.shared, own)
        later: dict[str, Any] = {name: {} for name in job.bound.limit_states}
        for name, limit_state in self.limit_states.items():
            if job.wants == "report":
                times = stack([job.times(case.asset) for case in group])
                later[name]["shares"] = run(forecasts.count_failures, (engine, limit_state), (own, fit, times))
            if limit_state.timed or job.model.process:
                later[name]["survivors"] = run(forecasts.draw_lives, (engine, limit_state), (own, fit))
        readings = None
        if job.wants == "readings":
            column = forecasts.Column(group[0].asset.readings.columns.index(job.subject))
            rows = stack([case.asset.future for case in group])
            readings = run(forecasts.draw_readings, (engine, column), (own, fit, rows))
        return (fit.u, fit.weights, fit.draws.state.chances if job.model.process else None, report), later, readings

    def _search_tails(self, name: str) -> None:
        """Gather the assets with too few failed draws, for one of their times after another."""
        while waiting := [case for case in self.cases if case.trusted and case.unresolved[name]]:
            for group in self.batches.groups(waiting):
                own = self.batches.stack([case.tail_question(name) for case in group])
                tails = _on_host(self.batches.run(fit_tail, (self.shared, self.limit_states[name]), own))
                for index, case in enumerate(group):
                    case.judge_tail(name, member_of(tails, index))


def _on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(np.float64, copy=False) if x.dtype.kind == "f" else x, jax.device_get(tree))
