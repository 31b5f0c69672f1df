"""The part of a fit that concerns external solvers."""

from dataclasses import replace

from jaxrel.errors import JaxrelError
from jaxrel.external.bridge import budgeted
from jaxrel.learning.readings import Readings, Taught
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.solvers import solvers_of
from jaxrel.model.unrolled import path_dimension, unroll
from jaxrel.posterior.backend import Backend, Estimate, warned
from jaxrel.posterior.problem import BoundProblem
from jaxrel.posterior.running import MOST_PATH_UNKNOWNS, run_backend


def teach_for(problem: BoundProblem) -> Taught:
    likelihood = problem.likelihood
    if isinstance(likelihood, Dynamics) and budgeted(solvers_of(likelihood)):
        if not len(problem.readings):
            return Taught(0.0, [])
        segments = problem.segments._replace(stop=problem.readings.times)
        if (unknowns := path_dimension(likelihood, segments)) > MOST_PATH_UNKNOWNS:
            raise JaxrelError(
                f"A surrogate follows a process for up to {MOST_PATH_UNKNOWNS} unknowns, and this path has "
                f"{unknowns:,}. Give the process longer steps, or max_calls=None if the solver is cheap."
            )
        likelihood = unroll(likelihood, segments, problem.model.start_time)
    return Readings(likelihood, problem.rows, len(problem.readings), problem.seed).teach()


def run_with_solvers(backend: Backend, problem: BoundProblem, previous: Estimate | None) -> Estimate:
    """Teach any surrogates, and then run the back end on them as on any model."""
    if not (solvers := solvers_of(problem.likelihood)):
        return run_backend(backend, problem, previous)
    taught = teach_for(problem)
    estimate = run_backend(backend, problem, previous)
    figures = {"solver_calls": sum(len(solver.ledger.known) or solver.ledger.made for solver in solvers)}
    diagnostics = {
        **estimate.diagnostics,
        **figures,
        **({"surrogate_error": taught.error} if budgeted(solvers) else {}),
    }
    failed = [note for solver in solvers for note in solver.ledger.warnings() if note not in estimate.warnings]
    return warned(replace(estimate, diagnostics=diagnostics), *failed, *taught.doubts)
