"""Which filter `ibis` runs inside its particles, and which variables those particles stand for."""

from dataclasses import replace
from typing import Any, Literal

from jaxrel.drivers import on_device
from jaxrel.errors import JaxrelError
from jaxrel.filtering.bank import Bank
from jaxrel.filtering.kalman import KalmanFilter
from jaxrel.filtering.particle import ParticleFilter
from jaxrel.filtering.renewals import Resample
from jaxrel.filtering.structure import has_linear_readings, linear_variables
from jaxrel.inference.following import follow, in_place_of, with_collapse_check
from jaxrel.inference.nested import run_nested
from jaxrel.inference.sequential import Renew
from jaxrel.model.dynamics import Dynamics
from jaxrel.observe import LogNormal, Normal
from jaxrel.posterior.backend import Estimate
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.layout import within
from jaxrel.tables.readings import Readings, is_censored

Inner = Literal["auto", "optimal", "bootstrap", "extended"]

_FIRST_INNER_PARTICLES = 32
_TRACED_INNER_PARTICLES = 128  # their number cannot grow there


def plan(dynamics: Dynamics, readings: Readings, inner: Inner, inner_particles: int | None) -> Bank:
    motion, layout, censored = dynamics.motion, dynamics.prior.layout, is_censored(readings)
    linear = None if censored or inner != "auto" else linear_variables(dynamics)
    if linear is not None:
        carried = tuple(name for name in motion.lasting if name in linear)
        return Bank(KalmanFilter(dynamics, carried), within(layout, {*motion.lasting, *motion.initial} - set(linear)))
    if inner == "extended":
        if censored or not all(type(channel) in (Normal, LogNormal) for channel in dynamics.channels):
            raise JaxrelError(
                "IBIS(inner='extended') needs Normal or LogNormal channels, and no censored reading. Use inner='auto'."
            )
        return Bank(KalmanFilter(dynamics, ()), within(layout, motion.lasting))
    if inner == "optimal" and not has_linear_readings(dynamics):
        raise JaxrelError("IBIS(inner='optimal') needs Normal channels that are linear in the state. Use inner='auto'.")
    if not motion.noise_size:  # given all the variables, nothing is left to chance
        return Bank(ParticleFilter(dynamics, (), 1, False, Resample()), within(layout, motion.lasting + motion.initial))
    guided = inner != "bootstrap" and bool(dynamics.channels) and has_linear_readings(dynamics)
    count = inner_particles or (_TRACED_INNER_PARTICLES if on_device() else _FIRST_INNER_PARTICLES)
    return Bank(ParticleFilter(dynamics, (), int(count), guided, Resample()), within(layout, motion.lasting))


def affordable_particles(bank: Bank) -> int:
    """Return the default number of particles, each of which may be a whole filter."""
    return 10_000 if not bank.fixed else 4000 if bank.method.count == 1 else 1000


def learn(problem: BoundProblem, previous: Estimate | None, settings: Any, renew: Renew) -> Estimate:
    adaptive = settings.inner_particles is None and not on_device()
    bank = plan(problem.dynamics, problem.readings, settings.inner, settings.inner_particles)
    if bank.fixed:
        estimate = run_nested(problem, previous, bank, renew, settings.threshold, adaptive, settings.tempering)
    else:
        estimate = _without_parameters(problem, previous, bank.method)
    return replace(estimate, approximate=True) if settings.inner == "extended" else estimate


def _without_parameters(problem: BoundProblem, previous: Estimate | None, method: Any) -> Estimate:
    if isinstance(method, KalmanFilter):
        return follow(problem, previous, method)
    method = replace(method, count=problem.particles, threshold=0.5)
    if previous is None or "log_weights" in previous.state["belief"]:
        return with_collapse_check(follow(problem, previous, method), "ibis", problem)
    return in_place_of(previous, follow(problem, None, method))  # a censored reading has ended the Kalman filter
