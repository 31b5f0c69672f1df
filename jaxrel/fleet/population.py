"""Learning a prior from other assets: fit each, pool them, and fit again under what was learned until it holds."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.fleet.assets import Asset, Assets
from jaxrel.fleet.hierarchy import Law, learn
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.runner import Runner
from jaxrel.model.model import Model
from jaxrel.priors.learned import LearnedPrior, coordinates

LEAST_ASSETS = 3
_MOST_PASSES = 6
# The effective share of an asset's samples that must lie where the population does. Their noise adds up over assets.
_LEAST_OVERLAP, _AMPLE_OVERLAP, _OVERLAP_PER_ASSET = 0.06, 0.4, 1e-3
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

    def __init__(self, job: Job, runner: Runner, history: Assets) -> None:
        self.job, self.runner = replace(job, wants="samples", subject="", at=(), ahead=()), runner
        self.source, self.names = history.source, learnable(self.job)
        self.basis = coordinates(job.model.prior, self.names)
        self.assets = sorted((asset for asset in history.good if len(asset.readings)), key=lambda asset: asset.name)
        self.neutral = Law(np.zeros(len(self.basis)), np.eye(len(self.basis)))
        self.first = self._sample(self.assets, self.neutral)
        self._notes, self._errors, self._settled = history.warnings, dict(history.errors), True
        self._doubts: dict[str, str] = {}

    @property
    def warnings(self) -> list[str]:
        """Of all that has been learned so far."""
        warnings = list(self._notes)
        for name, error in list(self._errors.items())[:1]:
            warnings.append(f"{len(self._errors)} of the history's assets are left out of it. {name}: {error}")
        for name, doubt in list(self._doubts.items())[:1]:
            warnings.append(
                f"{len(self._doubts)} of the history's assets have warnings, and are learned from all the same. "
                f"{name}: {doubt}"
            )
        if not self._settled:
            warnings.append(
                f"{self.source}: the population had not settled after {_MOST_PASSES} passes, so its spread may be "
                "wrong. Bring the prior nearer to the fleet, or make constants of variables that hardly differ."
            )
        return warnings

    def model_without(self, left_out: Collection[str]) -> Model:
        """Return the model with the predictive law of the other assets as its prior."""
        assets = [asset for asset in self.assets if asset.name not in left_out]
        law, outcomes = self.neutral, {asset.name: self.first[asset.name] for asset in assets}
        for number in range(_MOST_PASSES):
            draws = [outcome.draws for outcome in outcomes.values() if outcome.draws is not None]
            if len(draws) < LEAST_ASSETS:
                cause = "".join(f" {name}: {error}" for name, error in list((self._errors | _errors(outcomes)).items())[:1])
                raise JaxrelError(
                    f"{self.source}: {len(draws)} assets with usable readings are too few to learn from. "
                    f"Give at least {LEAST_ASSETS}.{cause}"
                )
            samples = law.centre + np.einsum("ku,aun->ank", law.root @ self.basis, np.array(draws))
            found = learn(np.ascontiguousarray(samples), law, np.random.default_rng([self.job.seed, number]))
            moved, law = _distance(law, found.predictive), found.predictive
            wanted = min(_OVERLAP_PER_ASSET * len(draws), _AMPLE_OVERLAP) if moved > _SHIFT else 0
            settled = found.overlap >= max(wanted, _LEAST_OVERLAP)
            if settled or number == _MOST_PASSES - 1:
                break
            outcomes = self._sample(assets, law)
        self._settled &= settled
        self._errors |= _errors(outcomes)
        self._doubts |= {k: own.result["warnings"][0] for k, own in outcomes.items() if own.result.get("warnings")}
        return self._model(law)

    def _sample(self, assets: Sequence[Asset], law: Law) -> dict[str, Outcome]:
        return self.runner.run(replace(self.job, model=self._model(law)), assets, "Learning from the history")

    def _model(self, law: Law) -> Model:
        # The neutral law too goes this way, so that one compilation serves every pass and the forecast.
        return self.job.model._with(prior=LearnedPrior(self.job.model.prior, self.names, *law))


def _errors(outcomes: dict[str, Outcome]) -> dict[str, str]:
    return {name: outcome.result["error"] for name, outcome in outcomes.items() if "error" in outcome.result}


def _distance(old: Law, new: Law) -> float:
    """Return the largest change of a mean in sd, or of an sd in its logarithm."""
    before, after = np.linalg.norm(old.root, axis=1), np.linalg.norm(new.root, axis=1)
    return float(max(np.max(np.abs(new.centre - old.centre) / after), np.max(np.abs(np.log(after / before)))))
