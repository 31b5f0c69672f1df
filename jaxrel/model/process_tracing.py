"""A trial run of a process, so that a mistake is explained before any sampling starts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.model.dynamics import Motion
from jaxrel.model.process import Process, hooks_of
from jaxrel.model.tracing import Trace, try_out
from jaxrel.priors.layout import Form, Layout
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import PriorMap


class TracedProcess(NamedTuple):
    process: Process
    noise_size: int
    state: Layout
    scope: PriorMap  # only for tracing: it shows the state too
    start: Trace
    step: Trace

    def motion(self, prior: PriorMap, covariates: tuple[str, ...], read: frozenset[str]) -> Motion:
        """Sort the variables by their role, given the names that the channels `read`."""
        told = self.start.used | ((self.step.used | read) - dict(self.state).keys())
        inputs = tuple(name for name in covariates if name in self.step.used)
        return Motion(self.process, self.noise_size, self.state, self.scope.shown, inputs, told).sorted(prior)


def try_process(process: Any, prior: PriorMap, covariates: tuple[str, ...]) -> TracedProcess:
    if not isinstance(process, Process):
        raise JaxrelError(f"Model: the process is a {type(process).__name__}. Give a Process(...).")
    forms: dict[str, Form] = {}
    noise_sizes: list[int] = []

    def start(p: Parameters) -> Any:
        state = _checked(process.start(p))
        forms.update({name: Form(value.shape) for name, value in state.items()})
        return state

    def step(p: Parameters, t: Array, dt: Any) -> Any:
        noise_sizes.append(hooks_of(process).count_noise(p))
        state = _checked(
            hooks_of(process).advance(p, t, dt, t * jnp.ones(noise_sizes[0]), hooks_of(process).prepare(p, dt))
        )
        if state.keys() != forms.keys():
            raise JaxrelError(f"it gives {list(state)}, but start gives {list(forms)}. Return the whole state.")
        for name, value in state.items():
            if value.size != forms[name].size:
                raise JaxrelError(
                    f"it gives {name!r} {value.size} entries, but start gives it {forms[name].size}. "
                    "Keep its shape; noise is a vector, so take one entry as noise[0]."
                )
        return state

    first = try_out(start, "Process: start", prior, 0)
    for name in forms.keys() & set(covariates):
        raise JaxrelError(f"Model: {name!r} is both a covariate and a state. Rename one.")
    for name in sorted(forms.keys() & {*prior.discrete, *(link.name for link in prior.derived)}):
        raise JaxrelError(
            f"Model: {name!r} is both a state and a discrete or derived entry of the prior. Rename the entry, and let "
            "the process's start return it as the state."
        )
    scope = replace(prior, shown=tuple((dict(prior.shown) | forms).items()))
    later = try_out(lambda *given: _usable(hooks_of(process).outline(*given)), "Process: step", scope, 2, covariates)
    if (digest := f"{scope.shown} {first.digest} {later.digest}") not in process._tried:
        try_out(step, "Process: step", scope, 2, covariates)
        process._tried[digest] = noise_sizes[0]
    return TracedProcess(process, process._tried[digest], tuple(forms.items()), scope, first, later)


def _usable(outline: Any) -> Any:
    return _checked(outline) if isinstance(outline, Mapping) else outline


def _checked(state: Any) -> dict[str, Any]:
    if not isinstance(state, Mapping):
        raise JaxrelError(f"it returns a {type(state).__name__}. Return the state as a dict, such as {{'x': x}}.")
    values = {name: jnp.asarray(value, float) for name, value in state.items()}
    for name, value in values.items():
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise JaxrelError(f"a model could not read the state {name!r} as p.{name}. Choose a plain name.")
        if value.ndim > 1 or not value.size:
            raise JaxrelError(f"it gives {name!r} the shape {value.shape}. Give a number or a vector.")
    return values
