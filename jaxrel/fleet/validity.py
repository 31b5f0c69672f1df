"""The assets that take a law beyond its range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.errors import CodedWarning
from jaxrel.fleet.assets import Asset
from jaxrel.model.model import Model
from jaxrel.model.ranges import CURE, any_ranges, audit
from jaxrel.priors.layout import blank
from jaxrel.reliability.posing import pose
from jaxrel.reliability.validity import uses_ranges


def range_warnings(model: Model, assets: Sequence[Asset], results: Mapping[str, dict[str, Any]]) -> list[CodedWarning]:
    """A fleet keeps no draws, so each asset is judged at its medians and its last forecast time."""
    found = []
    for name in model.limit_states if any_ranges() else ():
        question = pose(model, name, timed=True, seed=0)
        done = [(one, own) for one in assets if (own := results[one.name]).get("limit_states", {}).get(name)]
        if not (done and uses_ranges(question)):
            continue
        shapes = blank((*question.limit_state.prior.shown, *question.state))
        values = {
            key: np.reshape([own["parameters"][key]["q50"] for _, own in done], (-1, *like.shape)).astype(float)
            for key, like in shapes.items()
        }
        for key in {key for one, _ in done for key in one.constants}:
            values[key] = np.array([one.constants.get(key, model.prior.constants[key]) for one, _ in done])
        times = np.array([max(point["time"] for point in own["limit_states"][name]) for _, own in done])
        with question.runtime.active():
            broken = audit(question.limit_state, values, times)
        for rule, outside in broken.items():
            who = f"the medians of {outside.sum():,} of the assets, such as {done[outside.argmax()][0].name}"
            found.append(CodedWarning("out-of-range", f"{question.name}: {rule}, and {who}, leave that. {CURE}"))
    return found
