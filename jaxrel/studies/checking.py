"""The governing figure of a report, found again by a second method and under the study's alternative priors."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from jaxrel import progress
from jaxrel.errors import JaxrelError
from jaxrel.inference.fit import fit_like
from jaxrel.posterior import entries
from jaxrel.posterior.posterior import Posterior
from jaxrel.reliability.posing import pose
from jaxrel.reliability.probability import risk_of
from jaxrel.reliability.result import FailureProbability
from jaxrel.report.assessment import risk_cells, time_unit, verdict
from jaxrel.report.numbers import figure
from jaxrel.report.page import Page
from jaxrel.report.periods import reference_text
from jaxrel.report.tables import Block
from jaxrel.report.verdict import Entry, Governing, Result, When, target_of
from jaxrel.studies.overrides import parse_changes
from jaxrel.tables.export import finite_only

_METHODS = {
    "subset": "subset simulation",
    "importance": "importance sampling",
    "monte-carlo": "plain Monte Carlo",
    "samples": "a count of the samples",
    "nested": "nested importance sampling",
    "lives": "a count of simulated lives",
}
_COV = 0.1
_WIDEST = 10  # upper over lower bound, beyond which an interval confirms little


class Checker(Protocol):
    def second(self, governing: Governing) -> Entry: ...

    def under(self, changes: Mapping[str, object], governing: Governing) -> Entry: ...


class RunChecker(NamedTuple):
    posterior: Posterior
    seed: int

    def second(self, governing: Governing) -> Entry:
        refusal, first = JaxrelError("There is none for this result."), governing.point["method"].split(" + ")
        doubtful = None
        for method in (m for m in ("subset", "importance", "samples", "monte-carlo") if m not in first):
            try:
                found = self._figure(self.posterior, governing, method, self.seed + 1)
            except JaxrelError as error:
                refusal = error
                continue
            if found["method"] not in first:
                if found["reliable"]:
                    return found
                doubtful = doubtful or found
        if doubtful is None:
            raise refusal
        return doubtful

    def under(self, changes: Mapping[str, object], governing: Governing) -> Entry:
        other = fit_like(self.posterior, self.posterior.data, self.posterior.model.replace(**changes))
        return self._figure(other, governing, "auto", self.seed)

    def _figure(self, posterior: Posterior, governing: Governing, method: str, seed: int) -> Entry:
        question = pose(posterior, governing.name, timed=True, seed=seed).judged(governing.per)
        return entry_of(risk_of(question, question.times([governing.point["time"]]), method, _COV))


def entry_of(risk: FailureProbability, row: int = 0) -> Entry:
    """Return the figure of a result at one time."""
    pf, lower, upper, converged, reliable = (
        np.ravel(getattr(risk, key))[row] for key in ("pf", "lower", "upper", "converged", "reliable")
    )
    return finite_only(entries.risk(risk.time[0], pf, lower, upper, risk.method, converged, reliable))


class Checked(NamedTuple):
    rows: dict[str, str]  # for the head of the report
    blocks: list[Block]
    confirmed: bool  # unless the second method contradicts the first


def check(
    checker: Checker,
    governing: Governing | None,
    result: Result,
    alternatives: Mapping[str, Mapping[str, object]],
    when: When,
) -> Checked:
    if governing is None:
        return Checked({}, [], True)
    first, beta, lines, notes = governing.point, target_of(result), list[list[str]](), list[Block]()

    def tried(label: str, work: Callable[[], Entry]) -> Entry | None:
        try:
            with progress.listening(None):
                found = work()
        except JaxrelError as error:  # the report stands without it
            notes.append(Block("paragraph", f"{label} could not be worked out. {error}"))
            return None
        lines.append([label, _method(found), *risk_cells(found), *([] if beta is None else [verdict(found, beta)])])
        return found

    tried("As reported", lambda: first)
    second = tried("The second method", lambda: checker.second(governing))
    others = {
        label: tried(f"The prior “{label}”", lambda c=changes, k=label: checker.under(parse_changes(c, k), governing))  # type: ignore[misc]
        for label, changes in alternatives.items()
    }
    notes += [
        Block("paragraph", f"“{label}” sets {'; '.join(f'{k} = {v}' for k, v in changes.items())}.")
        for label, changes in alternatives.items()
    ]
    subject = f"“{governing.name}”{f' ({governing.row})' * bool(governing.row)}"
    period = "" if governing.per == "life" else reference_text(governing.per, time_unit(result))
    word = "up to" if governing.per or "since" in first else "at"
    what = f"The probability of {subject}{period} {word} {when(first['time'])}"
    agreement, confirmed = _agreement(first, second)
    rows = {"Governing result": f"{what} is {_quoted(first)}.", "Second method": agreement}
    rows |= {"Other priors": _under_others(first, others, beta)} if others else {}
    head = ["", "method", "pf", "95 % interval", "β", *[f"target β {figure(beta or 0, 3)}"] * (beta is not None)]
    remark = "Both methods use the same model and readings, so they test the calculation and not the assumptions."
    return Checked(
        rows, [Block("paragraph", f"{what}. {remark}"), Block("table", head=head, rows=lines), *notes], confirmed
    )


def _method(point: Entry) -> str:
    return " and ".join(_METHODS.get(part, part) for part in point["method"].split(" + "))


def _quoted(point: Entry) -> str:
    pf, interval, _ = risk_cells(point)
    return f"{pf} ({'95 % interval ' * interval[:1].isdigit()}{interval})"


def _agreement(first: Entry, second: Entry | None) -> tuple[str, bool]:
    if second is None:
        return "None could be worked out; see the checks.", True
    found = f"{_method(second)} gives {_quoted(second)}."
    if not (first["reliable"] and second["reliable"]) or None in (first["upper"], second["upper"]):
        return f"No confirmation: {found}", True
    if second["lower"] > first["upper"] or second["upper"] < first["lower"]:
        return f"DISAGREES: {found}", False
    too_rough = second["upper"] > _WIDEST * max(second["lower"], first["upper"] * (first["pf"] == 0))
    return f"{'Too rough to confirm it' if too_rough else 'Agrees'}: {found}", True


def _under_others(first: Entry, others: Mapping[str, Entry | None], beta: float | None) -> str:
    def outcome(point: Entry | None) -> str:
        if point is None:
            return "could not be worked out"
        changed = (
            beta is not None
            and verdict(point, beta) != verdict(first, beta)
            and f", by which the target there is {verdict(point, beta)}"
        )
        return f"gives {risk_cells(point)[0]}{changed or ''}{', which is unreliable' * (not point['reliable'])}"

    return "; ".join(f"“{label}” {outcome(point)}" for label, point in others.items()) + "."


def add_checks(page: Page, verdict_rows: dict[str, str], checked: Checked) -> None:
    page.verdict, page.sections["Checks"] = verdict_rows | checked.rows, checked.blocks
