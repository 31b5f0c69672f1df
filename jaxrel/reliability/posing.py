"""From the arguments of a reliability call to its checked `Question`."""

from jaxrel.errors import Doubt, JaxrelError, whole
from jaxrel.model.declared import lowered
from jaxrel.model.limit_state import LimitStateLike, bind_limit_state, first_passage
from jaxrel.model.model import Model, bind_dynamics
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.priors.prior import Prior, map_of, require_variable
from jaxrel.priors.unknown import require_known
from jaxrel.reliability.question import Question
from jaxrel.runtime import Runtime

Source = Posterior | Model | Prior


def pose(source: Source, limit_state: LimitStateLike, *, timed: bool, seed: int, covariates: object = None) -> Question:
    """Check a call's arguments. `timed` says whether to pass a time to a function that can do without."""
    posterior = source if isinstance(source, Posterior) else None
    model = posterior.model if posterior else source if isinstance(source, Model) else None
    prior = model.prior if model else source
    if not isinstance(prior, Prior):
        raise JaxrelError(f"The source is a {type(source).__name__}. Give a Posterior, a Prior or a Model.")
    if posterior is None:
        require_known(prior, "A probability before the readings")
    name = f"Limit state {limit_state!r}" if isinstance(limit_state, str) else "The limit state"
    runtime = parts_of(posterior).runtime if posterior else Runtime()
    named = model.limit_states if model else None
    with runtime.active():
        bound, notes = bind_limit_state(
            limit_state, name, lowered(model).scope if model else map_of(prior), named, timed
        )
        dynamics = None if model is None or model.process is None else bind_dynamics(model)[0]
    if dynamics is None:
        require_variable(prior)
    if covariates is not None and not (dynamics and dynamics.motion.inputs):
        raise JaxrelError("covariates= is for those that drive a process, and this model has none. Leave it out.")
    now = float(posterior.data.times.max()) if posterior and len(posterior.data) else None
    start_time, passage = model.start_time if model else 0.0, first_passage(limit_state, named)
    if passage and passage.since is not None and passage.since < start_time:
        raise JaxrelError(f"{name}: since is before the start time of {start_time:g}. Give a later one.")
    seed = whole(seed, "seed", 0)
    if posterior:  # doubts about its samples are passed on by whatever uses those
        notes = tuple(dict.fromkeys([*(note for note in posterior.warnings if not isinstance(note, Doubt)), *notes]))
    return Question(
        name, prior, bound, posterior, runtime, now, start_time, seed, notes, model, dynamics, passage, covariates
    ).repaired(parts_of(posterior).problem.repairs if posterior else ())


def pose_over_time(source: Source, limit_state: LimitStateLike, seed: int, covariates: object = None) -> Question:
    question = pose(source, limit_state, timed=True, seed=seed, covariates=covariates)
    if not question.timed:
        raise JaxrelError(f"{question.name} takes no time, so it has no course over time. Write it as g(p, t).")
    return question
