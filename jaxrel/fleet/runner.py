"""Dealing a fleet into chunks, here or on a cluster, and keeping those that are finished."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from jaxrel import progress
from jaxrel.cluster import on_cluster
from jaxrel.compiling.batches import MOST_ON_GPU
from jaxrel.errors import whole
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.checkpoint import Checkpoint
from jaxrel.fleet.chunks import assess_chunk
from jaxrel.fleet.digest import digests_of
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.vectorised import can_vectorise
from jaxrel.model.solvers import refuse_surrogates

_CHUNK = 256  # assets for each device
_CHUNK_ALONE = 4  # where each takes seconds
_LEAST_ON_CLUSTER = 16  # chunks, so that many workers have work


@dataclass(frozen=True)
class Runner:
    """How the work is spread. Nothing here changes a result."""

    chunk: int | None = None
    scheduler: str | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.chunk is not None:
            whole(self.chunk, "chunk", 1)

    def run(self, job: Job, assets: Sequence[Asset], task: str) -> dict[str, Outcome]:
        if self.scheduler is not None:
            refuse_surrogates("A fleet on a cluster", *job.parts, cure="Give the scheduler to the External instead")
        if job.wants == "readings":
            refuse_surrogates("A backtest of readings", *job.parts)
        store = None if self.checkpoint is None else Checkpoint(self.checkpoint)
        digests = digests_of(job, assets) if store else {}
        held = store.load(set(digests.values())) if store else {}
        outcomes = {name: held[digest] for name, digest in digests.items() if digest in held}
        # Assets side by side wait for the longest history among them.
        left = sorted((a for a in assets if a.name not in outcomes), key=lambda a: (len(a.readings), a.now(job.model)))
        size = int(self.chunk or self._chunk_size(job, len(left)))
        chunks = [left[start : start + size] for start in range(0, len(left), size)]
        if self.scheduler is None or not chunks:
            finished = ((chunk, assess_chunk(job, chunk)) for chunk in chunks)
        else:
            # The copy leaves behind what was traced here.
            finished = on_cluster(assess_chunk, replace(job), chunks, self.scheduler, _lost)
        progress.report(task, len(outcomes) / max(len(assets), 1))
        with closing(finished):  # so that an interruption also stops the workers
            for _, found in finished:
                if store:
                    store.save({digests[name]: outcome for name, outcome in found.items()})
                outcomes |= found
                progress.report(task, len(outcomes) / len(assets))
        return {asset.name: outcomes[asset.name] for asset in assets}

    def _chunk_size(self, job: Job, count: int) -> int:
        size = _CHUNK if can_vectorise(job) else _CHUNK_ALONE
        if self.scheduler is not None:
            # The workers' devices are not known here, unless the job names their kind.
            most = MOST_ON_GPU if job.runtime.device == "gpu" else size
            return min(max(count // _LEAST_ON_CLUSTER, _CHUNK_ALONE), most)
        if (devices := job.runtime.devices())[0].platform == "cpu":
            return size * len(devices) if can_vectorise(job) else max(size, len(devices))
        # Of one size, so that the last is not compiled again.
        return math.ceil(count / math.ceil(count / MOST_ON_GPU / len(devices))) if count else 1


def _lost(assets: Sequence[Asset], error: str) -> dict[str, Outcome]:
    return {asset.name: Outcome({"error": error}) for asset in assets}
