"""A process's past."""

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.drawing import BLUE, GREY, Axes, axes_or_new, finish, label
from jaxrel.errors import JaxrelError, suggest
from jaxrel.plots.parameters import checked
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.priors.layout import flat_names

_MOST_TIMES = 500


def smoothed(
    posterior: Posterior, name: str | None = None, *, at: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a state's past given all the readings, with its 90 % band, beside what a filter knew at the time."""
    names, times = flat_names(parts_of(checked(posterior)).problem.likelihood.state), np.unique(posterior.data.times)
    if names and name is not None and name not in names:
        raise JaxrelError(f"The process has no single number {name!r}. {suggest(name, names)}")
    past = posterior.smooth(np.union1d(times[:: len(times) // _MOST_TIMES + 1], times[-1:]) if at is None else at)
    name, order, ax = name or names[0], np.argsort(past.times), axes_or_new(ax)
    paths = np.concatenate([x.reshape(*x.shape[:2], -1) for x in past.samples.values()], axis=2)[..., names.index(name)]
    title = "given all readings" + " (unreliable)" * (not past.reliable)
    ax.plot(past.times[order], past.to_dataframe()[f"{name}_mean"].to_numpy()[order], color=BLUE, label=title)
    band = np.quantile(paths[:, order], [0.05, 0.95], axis=0)
    ax.fill_between(past.times[order], *band, color=BLUE, alpha=0.2, linewidth=0, label="90 %")
    if len(history := posterior.history) > 1:
        then = history.to_dataframe()[f"{name}_mean"]
        ax.plot(history.time, then, color=GREY, linestyle="--", linewidth=1, label="given those until then")
    return finish(ax, label(posterior.model.time, posterior.model.units), label(name, posterior.model.units))
