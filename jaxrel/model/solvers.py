"""The external solvers that a model calls."""

from jaxrel.errors import JaxrelError
from jaxrel.external.answers import Answers
from jaxrel.external.bridge import budgeted, solvers_behind
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import LimitState

Part = Likelihood | LimitState | None


def solvers_of(*parts: Part) -> list[Answers]:
    given = [part for part in parts if part is not None]
    links = (link.digest for part in given for link in part.prior.links)
    repairs = (part.repairs.digest for part in given if part.repairs is not None)
    return solvers_behind(*(part.digest for part in given), *links, *repairs)


def refuse_surrogates(use: str, *parts: Part, cure: str = "Use fit and failure_probability") -> None:
    for solver in budgeted(solvers_of(*parts)):
        raise JaxrelError(
            f"{use} cannot stop to teach the surrogate of External {solver.ledger.name}, nor carry its error. "
            f"{cure}, or max_calls=None if the function is cheap."
        )
