"""Learning a prior from other assets: fit each, pool them, and fit again under what was learned until it holds."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.errors import CodedWarning, Doubt, JaxrelError
from jaxrel.fleet.assets import Asset, Assets
from jaxrel.fleet.hierarchy import Evidence, Law, evidence_of, predictive
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.runner import Runner
from jaxrel.model.declared import lowered
from jaxrel.model.model import Model, with_parts
from jaxrel.priors.learned import LearnedPrior, coordinates
from jaxrel.priors.prior import Prior, map_of

LEAST_ASSETS = 3
_MOST_PASSES = 8
_SHIFT = 0.2  # sd, by which the population may still move in a pass that counts as the last


def learnable(job: Job) -> tuple[str, ...]:
    """Return the variables that readings tell of. The population can know nothing of the others."""
    model, likelihood = job.model, job.bound.likelihood
    told: Any = frozenset().union(*lowered(model).used.values()) if model.process is None else likelihood.motion.lasting  # type: ignore[attr-defined]
    told = set(told).union(*map(map_of(model.prior).ancestors, told))
    if not (names := tuple(name for name in model.prior.variables if name in told)):
        raise JaxrelError(
            "There is nothing to learn from other assets: no reading depends on a variable that stays fixed in time. "
            "Give a rate or a noise level a distribution in the prior, or leave out the history."
        )
    # A repair builds its prior anew from marginals and correlations, which would change a learned joint law.
    if model.repairs and (len(names) > 1 or _is_joint(model.prior, names[0])):
        raise JaxrelError(
            "A model with repairs can learn only one uncorrelated scalar from other assets, and its readings tell of "
            f"{', '.join(names)}. Leave out the history, or in a backtest turn learning off."
        )
    return names


def _is_joint(prior: Prior, name: str) -> bool:
    mapped = map_of(prior)
    return bool(mapped.links or dict(mapped.layout)[name].shape) or any(name in pair for pair in prior.correlation)


class Teacher:
    """Learns from any part of a fleet. The first pass, under the model's own prior, is done once for all parts."""

    def __init__(self, job: Job, runner: Runner, history: Assets) -> None:
        self.job, self.runner = replace(job, wants="moments", subject="", at=(), ahead=()), runner
        self.source, self.names = history.source, learnable(self.job)
        self.basis = coordinates(job.model.prior, self.names)
        self.assets = sorted((asset for asset in history.good if len(asset.readings)), key=lambda asset: asset.name)
        self.neutral = Law(np.zeros(len(self.basis)), np.eye(len(self.basis)))
        self.first = self._sample(self.assets, self.neutral)
        self._notes, self._errors, self._settled = history.warnings, dict(history.errors), True
        self._doubts: dict[str, str] = {}

    @property
    def warnings(self) -> list[CodedWarning]:
        """Of all that has been learned so far."""
        warnings = list(self._notes)
        for name, error in list(self._errors.items())[:1]:
            warnings.append(
                CodedWarning(
                    "history-left-out",
                    f"{len(self._errors)} of the history's assets are left out of it. {name}: {error}",
                )
            )
        for name, doubt in list(self._doubts.items())[:1]:
            warnings.append(
                CodedWarning(
                    "history-warnings",
                    f"{len(self._doubts)} of the history's assets have warnings, and are learned from all the same. "
                    f"{name}: {doubt}",
                )
            )
        if not self._settled:
            warnings.append(
                Doubt(
                    "population-unsettled",
                    f"{self.source}: the population had not settled after {_MOST_PASSES} passes, so its spread may be "
                    "wrong. Bring the prior nearer to the fleet, or make constants of variables that hardly differ.",
                )
            )
        return warnings

    def model_without(self, left_out: Collection[str]) -> Model:
        """Return the model with the predictive law of the other assets as its prior."""
        assets = [asset for asset in self.assets if asset.name not in left_out]
        law, outcomes = self.neutral, {asset.name: self.first[asset.name] for asset in assets}
        held: dict[str, Evidence] = {}
        for number in range(_MOST_PASSES):
            outcomes = self._sample(assets, law) if number else outcomes
            # An asset that the learned prior cannot explain keeps its evidence, which shows how wide the fleet is.
            held |= self._evidence(outcomes, law)
            if len(held) < LEAST_ASSETS:
                cause = "".join(f" {k}: {error}" for k, error in list((self._errors | _errors(outcomes)).items())[:1])
                raise JaxrelError(
                    f"{self.source}: {len(held)} assets with usable readings are too few to learn from. "
                    f"Give at least {LEAST_ASSETS}.{cause}"
                )
            evidence = Evidence(*map(np.array, zip(*held.values(), strict=True)))
            found = predictive(evidence, law, np.random.default_rng(self.job.seed))
            if settled := _distance(law, found, evidence) <= _SHIFT:
                break
            law = found if number < 2 else _between(law, found)  # half steps keep the passes from swinging
        self._settled &= settled
        self._errors |= {name: error for name, error in _errors(outcomes).items() if name not in held}
        self._doubts |= {k: own.result["warnings"][0] for k, own in outcomes.items() if own.result.get("warnings")}
        return self._model(found)

    def _evidence(self, outcomes: dict[str, Outcome], law: Law) -> dict[str, Evidence]:
        onto = law.root @ self.basis
        return {
            name: evidence_of(law.centre + onto @ moments[0], onto @ moments[1:] @ onto.T, law)
            for name, (_, moments) in outcomes.items()
            if moments is not None
        }

    def _sample(self, assets: Sequence[Asset], law: Law) -> dict[str, Outcome]:
        return self.runner.run(replace(self.job, model=self._model(law)), assets, "Learning from the history")

    def _model(self, law: Law) -> Model:
        # The neutral law too goes this way, so that one compilation serves every pass and the forecast.
        return with_parts(self.job.model, prior=LearnedPrior(self.job.model.prior, self.names, *law))


def _errors(outcomes: dict[str, Outcome]) -> dict[str, str]:
    return {name: outcome.result["error"] for name, outcome in outcomes.items() if "error" in outcome.result}


def _between(one: Law, other: Law) -> Law:
    return Law((one.centre + other.centre) / 2, (one.root + other.root) / 2)


def _distance(old: Law, new: Law, evidence: Evidence) -> float:
    """Return the largest change of a mean or an sd, in sd. A change far finer than an asset's readings is no matter."""
    before, after = np.linalg.norm(old.root, axis=1), np.linalg.norm(new.root, axis=1)
    sharpness = np.median(np.diagonal(evidence.precision, axis1=1, axis2=2), axis=0)
    scale = np.maximum(after, np.maximum(sharpness, 1) ** -0.5)
    return float(np.max(np.abs([new.centre - old.centre, after - before]) / scale))
