"""What back ends say when readings and model do not go together."""

from collections.abc import Callable

import numpy as np

from jaxrel.drivers import Value, on_device, read, xp
from jaxrel.errors import CodedWarning, Doubt, JaxrelError
from jaxrel.posterior.problem import BoundProblem
from jaxrel.sampling.annealing import MAX_STAGES
from jaxrel.sampling.weights import NEGLIGIBLE_SHARE
from jaxrel.status import Status, Trouble, warn_if
from jaxrel.tables.readings import Readings, quote_cell

_NAN_IN_DOUBT = 1e-3  # the share that sets a bit of the status


def describe(problem: BoundProblem, row: int) -> str:
    readings, columns = problem.readings, problem.model.observe
    cells = [
        quote_cell(readings, row, readings.columns.index(name)) for name in columns if not np.isnan(readings[name][row])
    ]
    return f"{readings.places[row]}: {', '.join(cells)}"


def unexplained(place: str, all_nan: bool = False) -> JaxrelError:
    if all_nan:
        return JaxrelError(
            f"{place} cannot be explained: the model gives NaN for every particle. "
            "Look for a log, root or power of a negative number, or for 0/0 at that time."
        )
    return JaxrelError(
        f"{place} cannot be explained by any particle: its likelihood is zero for all of them. "
        "Check the reading, its time and their units, or widen the prior."
    )


def out_of_reach(place: str) -> JaxrelError:
    return JaxrelError(
        f"{place} cannot be explained: it is so far from the forecast that {MAX_STAGES} stages of tempering "
        "did not reach it. Check its unit, widen the prior or the noise, or use a StudentT channel."
    )


def few_survivors(place: str, survivors: float) -> Doubt:
    return Doubt(
        "few-survivors",
        f"{place} leaves only {survivors:.0f} effective particles, so the posterior and the evidence are rough. "
        "Check the reading, or use more particles.",
    )


def unsettled(place: str) -> Doubt:
    return Doubt(
        "unmixed",
        f"{place}: the moves did not mix the particles, so the posterior may be too narrow or miss a part. "
        "Use more particles or a larger max_sweeps, and compare several seeds.",
    )


def of_doubt(problem: BoundProblem, doubt: Trouble) -> Doubt:
    place = problem.readings.places[doubt.row]
    if doubt.status == Status.FEW_SURVIVORS:
        return few_survivors(describe(problem, doubt.row), doubt.figure)
    if doubt.status == Status.UNMIXED:
        return unsettled(place)
    return Doubt(
        "noisy-filters",
        f"{place}: filters of {doubt.figure:.0f} particles estimate the likelihood too roughly, so the posterior may "
        "be too narrow. Give more in IBIS(inner_particles=), or use IBIS(inner='extended') if the model is nearly "
        "linear.",
    )


def of_failure(problem: BoundProblem, failure: Trouble) -> JaxrelError:
    place = describe(problem, failure.row)
    return (
        out_of_reach(place) if failure.status == Status.OUT_OF_REACH else unexplained(place, failure.figure > 1 - 1e-6)
    )


def nan_warnings(readings: Readings, shares: Value) -> tuple[CodedWarning, ...]:
    """Report the share of the probability that NaN took away at the rows."""
    share = nan_share(shares).get("nan_share", 0)
    return warn_of_nan(share, lambda: readings.places[int(np.argmax(shares))])


def warn_of_nan(share: Value, place: Callable[[], str]) -> tuple[CodedWarning, ...]:
    least = _NAN_IN_DOUBT if on_device() else 0
    return warn_if(share > least, Status.NAN_LIKELIHOOD, lambda: nan_warning(place(), share))


def nan_share(shares: Value) -> dict[str, Value]:
    """Return the diagnostic for the probability that NaN took away in these steps, if it took any."""
    return {"nan_share": read(1 - xp.prod(1 - shares))} if on_device() or shares.sum() >= NEGLIGIBLE_SHARE else {}


def nan_warning(place: str, share: float) -> CodedWarning:
    return CodedWarning(
        "nan-likelihood",
        f"{place}: the model gives NaN for {100 * share:.3g} % of the probability, which is taken as impossible. "
        "If that is not meant, mend the model there or truncate the prior with low= and high=.",
    )
