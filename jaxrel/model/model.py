"""The user's description of a structure."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from jaxrel.compiling.formulas import Formulas
from jaxrel.display import as_html, as_text, pd
from jaxrel.errors import CodedWarning, JaxrelError, announce, number, suggest
from jaxrel.external.answers import Answers
from jaxrel.model.declared import Declared, Lowered, lowered
from jaxrel.model.description import tables_of
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.jointly import asks_for_all_rows
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import bind_limit_state
from jaxrel.model.load_uses import refuse_in_channel, refuse_in_process
from jaxrel.model.process import STILL, Process
from jaxrel.model.process_tracing import try_process
from jaxrel.model.reading import make_schema, read
from jaxrel.model.repair_log import Entries, bind_repairs, entries_of, first_name
from jaxrel.model.repair_tracing import check_outcomes, try_repair
from jaxrel.model.repairs import Repair
from jaxrel.model.simulation import simulate
from jaxrel.model.solvers import refuse_surrogates, solvers_of
from jaxrel.model.tracing import Trace, joint_digest, try_out
from jaxrel.observe.channel import Channel, checked_function, likeness_of, outline_of
from jaxrel.priors.prior import Prior, PriorMap, entries_in, map_of, require_variable
from jaxrel.priors.unknown import require_known
from jaxrel.runtime import Runtime
from jaxrel.tables.readings import Readings

AnyLikelihood = TypeVar("AnyLikelihood", bound=Likelihood)


class Model(Declared):
    """A prior, how readings relate to it, and what counts as failure.

    Args:
        prior: The variables and constants that every function receives as `p`.
        time: The name of the time column.
        observe: A channel for each column of readings.
        limit_states: Named functions `g(p, t)`, or systems of them; failure is `g <= 0`.
        process: A state that changes at random. Every function sees it on `p`.
        repairs: A `Replacement` or `Repair` for each column that marks the rows at which one was made.
        covariates: Further columns that channels and the process see on `p`, such as a depth or a position.
        start_time: When the structure's life begins. No reading may be earlier.
        units: The unit of any column, variable, state or constant. Another in a table is converted or refused.
        data_format: What a table cannot say of itself, such as its decimal mark or the date of the start time.
        checks: Functions of a posterior that return a warning as text, or None if all is well.
    """

    def __init__(
        self,
        prior: Prior,
        *,
        time: str = "time",
        observe: Mapping[str, Channel] | None = None,
        limit_states: Mapping[str, Any] | None = None,
        process: Process | None = None,
        repairs: Mapping[str, Repair] | None = None,
        covariates: Sequence[str] = (),
        start_time: float = 0.0,
        units: Mapping[str, str] | None = None,
        data_format: Mapping[str, Any] | None = None,
        checks: Sequence[Callable[[Any], str | None]] = (),
    ) -> None:
        if not isinstance(prior, Prior):
            raise JaxrelError(f"Model: the prior is a {type(prior).__name__}. Give a Prior(...).")
        self.prior, self.time, self.start_time = prior, time, number(start_time, "Model: start_time")
        self._observe = _named(observe, "observe", "{'crack': observe.Normal(f, sd=0.1)}")
        self._limit_states = _named(limit_states, "limit_states", "{'fracture': g}")
        self._repairs = _named(repairs, "repairs", "{'replaced': Replacement('a0')}")
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        self._data_format = _named(data_format, "data_format", "{'decimal': ','}")
        self._units = _named(units, "units", "{'crack': 'mm'}")
        self.checks = tuple(checked_function(f, "Model: checks") for f in ([checks] if callable(checks) else checks))
        self.process = process
        if process is None:
            require_variable(prior)
        if process or observe or repairs:
            require_known(prior, "A model with channels, a process or repairs")
        self._check_names()
        with Runtime().active():
            traced = try_process(process or STILL, map_of(prior), self.covariates)
            scope = map_of(prior) if process is None else traced.scope
            self._check_units(scope)
            inputs = tuple(name for name in self.covariates if name in traced.step.used)
            used = {name: trace.used for name, trace in _try_channels(self, scope).items()}
            refuse_in_process(scope, {*traced.start.used, *traced.step.used, *dict(traced.state)})
            for name, channel in self._observe.items():
                refuse_in_channel(scope, name, channel, used[name])
            self._lowered = Lowered(scope, traced.state, inputs, used, make_schema(self, inputs))
            for name in self._limit_states:
                bind_limit_state(name, f"Limit state {name!r}", scope, self._limit_states)
            for name in self._repairs:
                try_repair(name, self)
                check_outcomes(name, self)

    @classmethod
    def from_numpyro(
        cls,
        program: Callable[..., object],
        data: object,
        *,
        time: str | None = None,
        limit_states: Mapping[str, Any] | None = None,
    ) -> "Model":
        """Return the model of a NumPyro program. Its latent and deterministic sites are on `p` and in the posterior.

        Args:
            program: Its arguments are columns of the readings, by name. An observed site has one entry a row.
            data: A dict or DataFrame of those arguments, which fixes the shapes. Give it to `fit` as well.
            time: The name of the time column. Without one, rows are taken in the order given.
        """
        from jaxrel.model.from_numpyro import parts_of_program

        return cls(**parts_of_program(program, data, time), limit_states=limit_states)

    def replace(self, /, **changes: Any) -> "Model":
        """Return a copy with some of the prior's variables or constants changed."""
        return with_parts(self, prior=self.prior.replace(**changes))

    def read(self, data: object) -> Readings:
        """Return a path, a DataFrame or a dict of columns as checked readings, sorted by time."""
        readings, warnings = read(self, data)
        announce(() if readings is data else warnings)
        return readings

    def simulate(self, at: ArrayLike, *, truth: Mapping[str, Any] | None = None, seed: int = 0) -> "pd.DataFrame":
        """Draw a table of readings from every channel.

        Args:
            at: The times, or a table with the time column, the covariates and any repairs.
            truth: The value of every variable. By default they are drawn from the prior.
                Either way they are in the result's `attrs["truth"]`. A process's state at each row, before any
                repair in that row, is in `attrs["states"]`.
        """
        return simulate(self, bind_likelihood(self)[0], at, truth, seed)

    def to_numpyro(self, data: object = None) -> Callable[..., None]:
        """Return a NumPyro model, `f(data=data, observed=True)`, for NumPyro's own samplers and tools.

        The latent site `_u` is standard normal, each variable is a deterministic site, and each channel
        an observed one. With `observed=False` the channels draw readings at the data's times.
        """
        if self.process is not None:
            raise JaxrelError("to_numpyro: a model with a process cannot be exported. Use the back end 'nuts'.")
        from jaxrel.model.to_numpyro import numpyro_model

        refuse_surrogates("to_numpyro", likelihood := bind_likelihood(self)[0])
        return numpyro_model(lambda rows: with_repairs(likelihood, self, entries_of(self, rows)), self.read, data)

    def _check_names(self) -> None:
        columns = [self.time, *self._observe, *self.covariates, *self._repairs]
        for name in columns:
            if not isinstance(name, str) or columns.count(name) > 1:
                raise JaxrelError(f"Model: {name!r} cannot name this column. Give each column a text of its own.")
        for name in self.covariates:
            if name in entries_in(self.prior):
                raise JaxrelError(f"Model: {name!r} is both a covariate and in the prior. Rename one.")
        for name in entries_in(self.prior) if self._repairs else ():
            if first_name(name) != name:
                raise JaxrelError(f"Model: a name such as {name!r} is kept for what a repair redraws. Rename it.")

    def _check_units(self, scope: PriorMap) -> None:
        known = [self.time, *self._observe, *self.covariates, *dict(scope.shown), *self.prior.constants]
        for name, unit in self.units.items():
            if name not in known:
                raise JaxrelError(f"units names {name!r}, which the model does not have. {suggest(name, known)}")
            if not isinstance(unit, str):
                raise JaxrelError(f"units: that of {name} is {unit!r}. Give a text, such as 'mm'.")

    def _repr_html_(self) -> str:
        return as_html("Model", tables_of(self))

    def __str__(self) -> str:
        return as_text("Model", tables_of(self))

    def __repr__(self) -> str:
        return (
            f"Model({self.prior!r}, time={self.time!r}, observe={self._observe}, "
            f"limit_states={list(self._limit_states)})"
        )


def bind_likelihood(model: Model, use: str | None = "This") -> tuple[Likelihood, tuple[CodedWarning, ...]]:
    """Return the likelihood as the model's functions compute it now, and any warnings about them.

    `use` names, for an error, what needs a prior to draw from; None if nothing does.
    """
    if use:
        require_known(model.prior, use)
    if model.process is not None:
        return bind_dynamics(model)
    traces = _try_channels(model, lowered(model).scope).values()
    # The marks of repairs fill the rows' last columns, and ride along as covariates that no channel uses.
    likelihood = Likelihood(
        map_of(model.prior),
        _formulas(model, traces),
        (*model.covariates, *model.repairs),
        joint_digest(traces),
        shares_work=any(asks_for_all_rows(trace.used) for trace in traces),
    )
    return likelihood, tuple(warning for trace in traces for warning in trace.warnings)


def solvers_in(model: Model) -> list[Answers]:
    """Return the external solvers that any part of the model calls."""
    with Runtime().active():
        bound = [
            bind_limit_state(name, name, lowered(model).scope, model.limit_states)[0] for name in model.limit_states
        ]
        return solvers_of(bind_likelihood(model, None)[0], *bound)


def with_repairs(likelihood: AnyLikelihood, model: Model, entries: Entries) -> AnyLikelihood:
    """Return the likelihood of a structure that has had these repairs."""
    prior, log = bind_repairs(model, entries)
    return likelihood.repaired(map_of(prior), log)


def bind_dynamics(model: Model) -> tuple[Dynamics, tuple[CodedWarning, ...]]:
    """Like `bind_likelihood`, with the process. A model without one gets a state that is empty."""
    prior, channels = map_of(model.prior), _try_channels(model, lowered(model).scope).values()
    traced = try_process(model.process or STILL, prior, model.covariates)
    motion = traced.motion(prior, model.covariates, frozenset().union(*(trace.used for trace in channels)))
    traces = [*channels, traced.start, traced.step]
    covariates = (*model.covariates, *model.repairs)
    dynamics = Dynamics(prior, _formulas(model, traces), covariates, joint_digest(traces), motion)
    return dynamics, tuple(warning for trace in traces for warning in trace.warnings)


def _formulas(model: Model, traces: Collection[Trace]) -> Formulas[Channel]:
    def retrace() -> str:
        again = list(_try_channels(model, lowered(model).scope).values())
        if len(again) < len(traces):
            process = try_process(model.process or STILL, map_of(model.prior), model.covariates)
            again += [process.start, process.step]
        return joint_digest(again)

    channels = model.observe.values()
    known = all(trace.complete for trace in traces)
    return Formulas.of(channels, map(likeness_of, channels) if known else channels, joint_digest(traces), retrace)


def _try_channels(model: Model, scope: PriorMap) -> dict[str, Trace]:
    traces = {}
    for name, channel in model.observe.items():
        place = f"Channel {name!r}"
        if not isinstance(channel, Channel):
            raise JaxrelError(f"{place} is {channel!r}. Give a channel, such as observe.Normal(f, sd=0.1).")
        channel.check(model.prior.constants, place)
        traces[name] = try_out(outline_of(channel), place, scope, 2, model.covariates)
    return traces


def _named(given: object, argument: str, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise JaxrelError(f"Model: {argument} must be a dict by name. Write {argument}={example}.")
    return dict(given or {})


def with_parts(model: Model, **changes: Any) -> Model:
    names = ("prior", "time", "observe", "limit_states", "process", "covariates", "start_time", "data_format")
    return Model(**{name: getattr(model, name) for name in (*names, "units", "checks", "repairs")} | changes)
