"""Learning a prior from other assets: fit each, pool them, and fit again under what was learned until it holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.hierarchy import Law, learn
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.runner import Runner
from jaxrel.model.model import Model
from jaxrel.priors.learned import LearnedPrior, coordinates

LEAST_ASSETS = 3
_MOST_PASSES = 6
_OVERLAP = 0.3  # below this, too few of an asset's samples lie where the population does
_LEAST_OVERLAP = 0.05
_SHIFT = 0.25  # sd, by which the population may still move in a pass that counts as the last


def learnable(job: Job) -> tuple[str, ...]:
    """Return the variables that readings tell of. The population can know nothing of the others."""
    model, likelihood = job.model, job.bound.likelihood
    told: Any = frozenset().union(*model._used.values()) if model.process is None else likelihood.motion.lasting  # type: ignore[attr-defined]
    if not (names := tuple(name for name in model.prior.variables if name in told)):
        raise JaxrelError(
            "There is nothing to learn from other assets: no reading depends on a variable that stays fixed in time. "
            "Give a rate or a noise level a distribution in the prior, or leave out the history."
        )
    return names


class Teacher:
    """Learns from any part of a fleet. The first pass, under the model's own prior, is done once for all parts."""

    def __init__(self, job: Job, runner: Runner, assets: Sequence[Asset], source: str) -> None:
        self.job, self.runner, self.source = replace(job, wants="samples", at=(), ahead=()), runner, source
        self.names = learnable(self.job)
        self.basis = coordinates(job.model.prior, self.names)
        self.assets = sorted((asset for asset in assets if len(asset.readings)), key=lambda asset: asset.name)
        self.neutral = Law(np.zeros(len(self.basis)), np.eye(len(self.basis)))
        self.first = self._sample(self.assets, self.neutral)

    def model_from(self, names: Any) -> tuple[Model, list[str]]:
        """Return the model with the predictive law of the named assets as its prior, and any warnings."""
        assets = [asset for asset in self.assets if asset.name in names]
        law, outcomes = self.neutral, {asset.name: self.first[asset.name] for asset in assets}
        for number in range(_MOST_PASSES):
            draws = [outcome.draws for outcome in outcomes.values() if outcome.draws is not None]
            if len(draws) < LEAST_ASSETS:
                cause = "".join(f" {name}: {error}" for name, error in list(_errors(outcomes).items())[:1])
                raise JaxrelError(
                    f"{self.source}: {len(draws)} assets with usable readings are too few to learn from. "
                    f"Give at least {LEAST_ASSETS}.{cause}"
                )
            samples = law.centre + np.einsum("ku,aun->ank", law.root @ self.basis, np.array(draws))
            found = learn(np.ascontiguousarray(samples), law, np.random.default_rng([self.job.seed, number]))
            moved, law = _distance(law, found.predictive), found.predictive
            settled = found.overlap >= _OVERLAP or (moved <= _SHIFT and found.overlap >= _LEAST_OVERLAP)
            if settled or number == _MOST_PASSES - 1:
                break
            outcomes = self._sample(assets, law)
        return self._model(law), [*self._doubts(outcomes), *[self._unsettled()] * (not settled)]

    def _sample(self, assets: Sequence[Asset], law: Law) -> dict[str, Outcome]:
        return self.runner.run(replace(self.job, model=self._model(law)), assets, "Learning from the history")

    def _model(self, law: Law) -> Model:
        # The neutral law too goes this way, so that one compilation serves every pass and the forecast.
        return self.job.model._with(prior=LearnedPrior(self.job.model.prior, self.names, *law))

    def _doubts(self, outcomes: dict[str, Outcome]) -> list[str]:
        doubts = [f"{self.source}: {name} is left out of the history. {why}" for name, why in _errors(outcomes).items()]
        warned = [name for name, outcome in outcomes.items() if outcome.result.get("warnings")]
        if warned:
            doubts.append(
                f"{self.source}: {len(warned)} of the history's {len(outcomes)} assets have warnings, and are learned "
                f"from all the same. The first is {warned[0]}: {outcomes[warned[0]].result['warnings'][0]}"
            )
        return doubts

    def _unsettled(self) -> str:
        return (
            f"{self.source}: the population had not settled after {_MOST_PASSES} passes, so its spread may be wrong. "
            "Bring the prior nearer to the fleet, or make constants of variables that hardly differ between assets."
        )


def _errors(outcomes: dict[str, Outcome]) -> dict[str, str]:
    return {name: outcome.result["error"] for name, outcome in outcomes.items() if "error" in outcome.result}


def _distance(old: Law, new: Law) -> float:
    """Return the largest change of a mean in sd, or of an sd in its logarithm."""
    before, after = np.linalg.norm(old.root, axis=1), np.linalg.norm(new.root, axis=1)
    return float(max(np.max(np.abs(new.centre - old.centre) / after), np.max(np.abs(np.log(after / before)))))
