"""A question about a structure, checked, and what it makes of the components' limit state."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrel.errors import CodedWarning, JaxrelError, suggest, whole
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.reliability.evaluator import Account, Evaluator
from jaxrel.reliability.exact_posterior import ExactPosterior
from jaxrel.reliability.loads.setting import by_outcrossings, checks_for, exposed, only_fluctuates
from jaxrel.reliability.posing import pose
from jaxrel.reliability.question import Question
from jaxrel.reliability.spans import checks_between
from jaxrel.structures.posterior import StructurePosterior, fit_structure, state_of
from jaxrel.structures.state import State
from jaxrel.structures.structure import Structure, correlations_of
from jaxrel.structures.sweep import Criterion
from jaxrel.structures.systems import AtLeast, Collapse

_MOST_CHECKS = 1024

Subject = LimitStateLike | AtLeast | Collapse


@dataclass(frozen=True, eq=False)
class Asked:
    state: State
    question: Question  # about one component without its readings
    limit_state: LimitStateLike
    system: AtLeast | Collapse | None

    @property
    def groups(self) -> dict[str, np.ndarray]:
        """The components of each `AtLeast` system."""
        engine, within = self.state.engine, self.system.within if isinstance(self.system, AtLeast) else None
        return engine.listing.groups(within, engine.structure.model) if within else {"": np.arange(engine.size)}

    def criterion(self, marks: np.ndarray, cumulative: bool) -> tuple[Criterion, list[CodedWarning]]:
        """Return what counts as a component's failure at, or else by, each of the sorted marks."""
        question = self.question.prepared(float(marks[-1]), self.question.draws)
        plain = Criterion(self.limit_state, question.limit_state.scales, cumulative)
        if not cumulative:
            return plain, []
        with question.runtime.active():
            if question.loads:
                return self._under_loads(question, plain, marks)
            checks, shortfall = checks_between(question, np.union1d(question.start_time, marks))
        return replace(plain, checks=self._few(checks)), shortfall.warnings(question.name, 1e-5)

    def _under_loads(
        self, question: Question, plain: Criterion, marks: np.ndarray
    ) -> tuple[Criterion, list[CodedWarning]]:
        common = [load.name for load in question.loads if correlations_of(self.state.engine.structure).get(load.name)]
        if self.system and common:
            raise JaxrelError(
                f"{question.name}: the components all meet {common[0]}, and so fail together in a way that a count of "
                "them over time cannot follow. Ask for single times, or let a Collapse system carry the load."
            )
        by_rate = only_fluctuates(question)
        checks = self._few(checks_for(question, question.start_time, marks, by_rate))
        exact = ExactPosterior(Evaluator(question, Account(np.inf)), 1)
        if checks is None or not checks.size or (exposure := exposed(exact, checks, by_rate)).integrand is None:
            raise JaxrelError(
                f"{question.name}: over time, a component needs one load that acts by {marks[-1]:g}, and with which "
                "its margin falls steadily. Ask for single times with failure_probability."
            )
        found = replace(plain, checks=checks, integrand=exposure.integrand, gaps=exposure.gaps)
        return found, [by_outcrossings(question)] * by_rate

    def _few(self, checks: np.ndarray | None) -> np.ndarray | None:
        if checks is not None and checks.size > _MOST_CHECKS:
            raise JaxrelError(
                f"{self.question.name} needs {checks.size:,} checks, and a structure can follow {_MOST_CHECKS:,}. "
                "Ask for an earlier time, or give its load a longer period."
            )
        return checks


def ask(
    source: Structure | StructurePosterior, subject: Subject, seed: int, method: str = "auto", covariates: object = None
) -> Asked:
    if method != "auto" or covariates is not None:
        raise JaxrelError("A structure has one method, and no process. Leave out method= and covariates=.")
    seed = whole(seed, "seed", 0)
    state = state_of(fit_structure(source, seed=seed) if isinstance(source, Structure) else source)
    structure, name = state.engine.structure, subject if isinstance(subject, str) else None
    if name is not None and name not in (known := [*structure.model.limit_states, *structure.systems]):
        raise JaxrelError(f"The structure has no limit state or system {name!r}. {suggest(name, known)}")
    subject = structure.systems.get(name, subject) if name else subject
    system, limit_state = (subject, subject.limit_state) if isinstance(subject, AtLeast | Collapse) else (None, subject)
    question = pose(structure.model, limit_state, timed=True, seed=seed)
    refuse_surrogates("A Structure", question.limit_state, cure="Use fit_fleet")
    if question.passage:
        raise JaxrelError(f"{question.name}: a structure takes no FirstPassage. Give its margin to lifetime.")
    title = question.name if system is None else f"System {name!r}" if name else repr(system)
    notes = (*state.warnings, *question.notes)
    question = replace(question, name=title, now=state.engine.now, runtime=state.engine.runtime, notes=notes)
    if isinstance(system, AtLeast) and system.k > state.engine.size:
        raise JaxrelError(f"{title}: there are only {state.engine.size:,} components. Give a smaller k.")
    return Asked(state, question, limit_state, system)
