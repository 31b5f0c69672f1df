"""A way to look after a structure up to the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxrel.decisions.terms import checked_threshold, listed
from jaxrel.errors import JaxrelError, fraction, number, positive


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """When to inspect, how, and on which readings to repair. `Strategy()` does nothing.

    Args:
        every: The time between inspections, counted from the last reading.
        at: In its place, the times themselves.
        pf: In its place, inspect whenever pf would pass this level if nothing had been repaired.
        method: The channel to inspect with. Without one, the structure is repaired unseen at each time.
        repair_above, repair_below: The reading beyond which to repair. By default, any find of a `Detection`.
    """

    every: float | None = None
    at: Sequence[float] | None = None
    pf: float | None = None
    method: str | None = None
    repair_above: float | None = None
    repair_below: float | None = None

    def __post_init__(self) -> None:
        timings = sum(given is not None for given in (self.every, self.at, self.pf))
        if timings > 1 or (self.method is not None and not timings):
            raise JaxrelError("Strategy: the times are set in one way. Give one of every, at and pf.")
        if self.every is not None:
            positive(self.every, "Strategy: every")
        if self.pf is not None:
            fraction(self.pf, "Strategy: pf")
        if self.at is not None:
            object.__setattr__(self, "at", tuple(sorted({number(time, "Strategy: at") for time in listed(self.at)})))
        if (self._threshold or self.pf is not None) and self.method is None:
            raise JaxrelError("Strategy: a threshold is for inspections, but there is no method. Name the channel.")

    @property
    def _threshold(self) -> tuple[float, float] | None:
        return checked_threshold(self.repair_above, self.repair_below, "Strategy")

    def __str__(self) -> str:
        if self.every is not None:
            when = f"every {self.every:.4g}"
        elif self.pf is not None:
            when = f"when pf reaches {self.pf:.2g}"
        elif self.at:
            when = f"at {', '.join(f'{time:.6g}' for time in self.at)}"
        else:
            return "do nothing"
        if self.method is None:
            return f"repair {when}"
        if self._threshold is None:
            return f"{self.method} {when}, repair on any finding"
        threshold, side = self._threshold
        return f"{self.method} {when}, repair {'above' if side > 0 else 'below'} {threshold:g}"
