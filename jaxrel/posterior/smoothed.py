"""A process's past states, as users get them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.display import Tabular, pd, with_warnings
from jaxrel.errors import CodedWarning, JaxrelError, announce, suggest, undoubted, whole
from jaxrel.model.likelihood import shown_values
from jaxrel.posterior.fitted import Fitted
from jaxrel.posterior.past import METHODS, look_back
from jaxrel.priors.layout import Form, by_name, flat_names, split


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Tabular):
    """A process's past states given all the readings. At a repair's time they are those after it.

    Attributes:
        times: In the order asked for.
        mean, sd: Of each state, with the times along the first axis.
        samples: Equally weighted paths of each state, with a row for each path and a column for each time.
        ess: How many independent paths those are worth, at the least.
        method: "rts" or "backward".
    """

    times: np.ndarray
    mean: Mapping[str, np.ndarray]
    sd: Mapping[str, np.ndarray]
    samples: Mapping[str, np.ndarray]
    ess: float
    method: str
    warnings: list[CodedWarning]

    @property
    def reliable(self) -> bool:
        """False where a warning casts doubt on the fit or on the smoother."""
        return undoubted(self.warnings)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each time, with each entry's mean and sd."""
        columns = {"time": self.times}
        for name, mean in self.mean.items():
            form = Form(mean.shape[1:])
            for entry, index in zip(flat_names(((name, form),)), np.ndindex(form.shape), strict=True):
                columns |= {f"{entry}_mean": mean[:, *index], f"{entry}_sd": self.sd[name][:, *index]}
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times.min():g} to {self.times.max():g}"
        return with_warnings([f"Smoothed {', '.join(self.mean)} at {span}, by {self.method}"], self.warnings)


def smooth(fitted: Fitted, at: ArrayLike | None, method: str, seed: int, known: list[CodedWarning]) -> Smoothed:
    problem = fitted.problem
    if problem.model.process is None:
        raise JaxrelError("smooth is for a model with a process. This one's variables are the same at all times.")
    if method not in METHODS:
        raise JaxrelError(f"smooth: unknown method {method!r}. {suggest(method, METHODS)}")
    times, layout = _checked_times(fitted, at), problem.dynamics.state
    past, repairs = look_back(fitted, times, method, whole(seed, "seed", 0)), problem.dynamics.repairs
    for place in np.flatnonzero(np.isin(times, repairs.times if repairs else ())):
        with fitted.runtime.active():
            shown = np.asarray(shown_values(problem.dynamics, past.u, past.states[place], times[place]))
        after = split(problem.dynamics.scope, shown)
        past.states[place] = np.vstack([after[name].reshape(form.size, -1) for name, form in layout])
        past.mean[place], past.sd[place] = past.states[place].mean(axis=1), past.states[place].std(axis=1)
    announce(past.doubts)
    mean, sd, samples = by_name(layout, past.mean.T), by_name(layout, past.sd.T), past.states.swapaxes(0, 1)
    return Smoothed(times, mean, sd, by_name(layout, samples), past.ess, past.method, [*known, *past.doubts])


def _checked_times(fitted: Fitted, at: ArrayLike | None) -> np.ndarray:
    readings, start = fitted.problem.readings, fitted.problem.model.start_time
    if not len(readings):
        raise JaxrelError("smooth: there are no readings. For paths from the prior, use simulate_paths.")
    try:
        times = np.unique(readings.times) if at is None else np.array(at, np.float64).ravel()
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not times.size or not np.all((times >= start) & (times <= fitted.now)):
        raise JaxrelError(
            f"smooth: at must hold times from the start, {start:g}, to the last reading, {fitted.now:g}. "
            "For later ones, use simulate_paths."
        )
    return times
