"""One chunk of assets on one machine."""

from collections.abc import Sequence

from jaxrel.errors import CodedWarning, with_codes
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.batched import fit_batched
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.per_asset import assess_asset
from jaxrel.fleet.vectorised import assess_vectorised, can_vectorise
from jaxrel.inference.records import is_traceable


def assess_chunk(job: Job, assets: Sequence[Asset]) -> dict[str, Outcome]:
    outcomes = assess_vectorised(job, assets) if can_vectorise(job) else {}
    left = {asset.name: asset for asset in assets if asset.name not in outcomes}
    # What the default sampler could not vouch for needs the fuller search of the host.
    if not can_vectorise(job) and is_traceable(job.backend) and not job.learns:
        for asset, fitted in fit_batched(job, list(left.values())):
            outcomes[asset.name] = assess_asset(job, left.pop(asset.name), fitted)
    outcomes |= {name: assess_asset(job, asset) for name, asset in left.items()}
    return {asset.name: _labelled(job, asset, outcomes[asset.name]) for asset in assets}


def _labelled(job: Job, asset: Asset, outcome: Outcome) -> Outcome:
    if "error" in outcome.result:
        return outcome
    notes = [
        *asset.notes,
        *[CodedWarning("no-readings", "There is no reading, so the result is the prior's.")]
        * (not len(asset.readings)),
    ]
    last = asset.now(job.model) if len(asset.readings) else None
    facts = {"observations": len(asset.readings), "last_reading": last, "constants": dict(asset.constants)}
    warnings = [text for text in dict.fromkeys([*notes, *outcome.result["warnings"]]) if text not in job.bound.warnings]
    return outcome._replace(result=facts | outcome.result | with_codes(warnings))
