"""A structure with its readings, and where its sweeps run."""

import contextvars
import functools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import numpy as np

from jaxrel import progress
from jaxrel.cluster import on_cluster
from jaxrel.runtime import Key, Runtime
from jaxrel.structures.chunks import Chunk, chunks_of, subset
from jaxrel.structures.listing import Listing
from jaxrel.structures.structure import Structure, correlations_of
from jaxrel.structures.sweep import Criterion, Said, Sweep, sweep_chunk

Job = TypeVar("Job")
Found = TypeVar("Found")

_MOST_THREADS = 8


@dataclass(frozen=True, eq=False)
class Engine:
    structure: Structure
    listing: Listing
    runtime: Runtime
    scheduler: str | None = None

    @functools.cached_property
    def chunks(self) -> list[Chunk]:
        return chunks_of(self.structure.model, self.listing)

    @functools.cached_property
    def now(self) -> float | None:
        """The time of the last reading of any component."""
        return max((float(one.times[-1]) for one in self.listing.readings if len(one)), default=None)

    @property
    def size(self) -> int:
        return len(self.listing.names)

    def at(self, points: np.ndarray, key: Key) -> Sweep:
        return Sweep(self.structure.model, dict(correlations_of(self.structure)), self.runtime, self.size, points, key)

    def each_chunk(
        self, work: Callable[[Job, Chunk], Found], job: Job, chunks: Sequence[Chunk], task: str
    ) -> Iterator[tuple[Chunk, Found]]:
        if self.scheduler is None or not chunks:
            found = _on_threads(work, job, chunks)
        else:
            found = on_cluster(work, job, chunks, self.scheduler)
        with closing(found):
            for done, pair in enumerate(found, start=1):
                progress.report(task, done / len(chunks))
                yield pair

    def likelihood(self, points: np.ndarray, key: Key, chosen: np.ndarray) -> Said:
        """Return what the chosen components' readings say together."""
        sweep, total = replace(self.at(points, key), components=int(chosen.sum())), np.zeros(len(points))
        nan_share, noise, spent = np.zeros(self.size), np.zeros(self.size), 0
        for chunk, said in self.each_chunk(sweep_chunk, sweep, list(subset(self.chunks, chosen)), "Fitting"):
            total, spent = total + said.log_likelihood.sum(axis=0), spent + said.evaluations
            nan_share[chunk.places], noise[chunk.places] = said.nan_share, said.noise
        return Said(total, nan_share, noise, [], spent)

    def chances(
        self, points: np.ndarray, key: Key, criterion: Criterion, slots: np.ndarray, wanted: np.ndarray | None = None
    ) -> Said:
        """Return what each component says, in the order of the listing."""
        sweep = replace(self.at(points, key), criterion=criterion, slots=slots, wanted=wanted)
        log_likelihood, spent = np.zeros((self.size, len(points))), 0
        tables = [np.zeros((self.size, len(points), slots.shape[1] + 2)) for _ in slots]
        for chunk, said in self.each_chunk(sweep_chunk, sweep, self.chunks, "The components' risks"):
            log_likelihood[chunk.places], spent = said.log_likelihood, spent + said.evaluations
            for table, part in zip(tables, said.chances, strict=True):
                table[chunk.places] = part
        return Said(log_likelihood, np.zeros(0), np.zeros(0), tables, spent)


def _on_threads(
    work: Callable[[Job, Chunk], Found], job: Job, chunks: Sequence[Chunk]
) -> Generator[tuple[Chunk, Found], None, None]:
    """Each kernel is too small for XLA to share among cores. A thread inherits the caller's choice of device."""
    device, cores = (
        jax.default_device.value,
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
    )
    context, pool = contextvars.copy_context(), ThreadPoolExecutor(min(cores or 1, _MOST_THREADS))

    def run(chunk: Chunk) -> Found:
        with jax.default_device(device), progress.listening(None):
            return work(job, chunk)

    try:
        yield from zip(chunks, pool.map(lambda chunk: context.copy().run(run, chunk), chunks), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)
