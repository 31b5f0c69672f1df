"""Running a kernel for one asset on many at once, in batches of one size on each device."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.compiling.kernel import OPTIONS
from jaxrel.compiling.solvers import failures_as_nan
from jaxrel.errors import JaxrelError

_BATCH, _DEVICES = "batch", "devices"
_SLACK = 2  # for the kernels that follow the measured one, and the copies of their results


class Member(NamedTuple):
    """One asset, for compiled code."""

    rows: Any  # the readings, padded with empty rows
    count: Any
    now: Any  # the time of the last reading
    constants: dict[str, Any]  # those in which it differs from the model
    rotation: Any  # of the points that all assets share, which makes them this asset's own
    key: Any


def longest(count: Array) -> Array:
    """Return the largest count among a device's batch. A loop up to it needs no masks, as one for each asset would."""
    return jax.lax.pmax(count, _BATCH)


@functools.cache
def vectorised(kernel: Callable[..., Any], mesh: Mesh) -> Any:
    """Compile `kernel(shared, own)` for a stack of `own`. Devices never talk, so none waits for another's loops."""
    batches = jax.vmap(failures_as_nan()(kernel), in_axes=(None, 0), axis_name=_BATCH)
    whole, dealt = PartitionSpec(), PartitionSpec(_DEVICES)
    sharded = jax.shard_map(batches, mesh=mesh, in_specs=(whole, dealt), out_specs=dealt, check_vma=False)
    return jax.jit(sharded, compiler_options=OPTIONS)


@dataclass(frozen=True)
class Batches:
    devices: tuple[Any, ...]
    each: int  # on one device

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_DEVICES,))

    @property
    def count(self) -> int:
        return self.each * len(self.devices)

    def share(self, tree: Any) -> Any:
        """Copy what all assets have in common to every device, once."""
        return jax.device_put(tree, NamedSharding(self.mesh, PartitionSpec()))

    def groups(self, items: Sequence[Any]) -> Iterator[Sequence[Any]]:
        return (items[start : start + self.count] for start in range(0, len(items), self.count))

    def stack(self, trees: Sequence[Any]) -> Any:
        """Deal the trees to the devices. Spare places repeat the last, so that every call has the same shapes."""
        full = [*trees, *[trees[-1]] * (self.count - len(trees))]
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *full)
        return jax.device_put(stacked, NamedSharding(self.mesh, PartitionSpec(_DEVICES)))

    def run(self, kernel: Callable[..., Any], shared: Any, own: Any) -> Any:
        return vectorised(kernel, self.mesh)(shared, own)

    def within(self, budget: float, kernel: Callable[..., Any], shared: Any, example: Any) -> "Batches":
        """Return batches small enough for the bytes of the `budget` on each device, by the compiler's account."""
        compiled = vectorised(kernel, self.mesh).lower(shared, self.stack([example])).compile()
        use = compiled.memory_analysis()
        needed = _SLACK * (use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes)
        if needed <= budget:
            return self
        if self.each == 1:
            raise JaxrelError(
                f"One asset needs {needed / 1e6:,.0f} MB, and memory is {budget / 1e6:,g} MB. "
                "Give more memory, or fewer particles."
            )
        return Batches(self.devices, max(1, int(self.each * budget / needed))).within(budget, kernel, shared, example)


def member_of(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda part: part[index], tree)
