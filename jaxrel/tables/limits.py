"""The largest inputs that jaxrel takes. Each is checked before the memory for it is taken."""

from jaxrel.errors import JaxrelError

FILE_BYTES = 100_000_000
UNPACKED_BYTES = 500_000_000  # of a workbook
ROWS = 2_000_000
CELLS = 20_000_000
PARTICLE_VALUES = 100_000_000  # particles × dimensions
SAVED_BYTES = 8_000_000_000

_TRIM = "Keep only the rows and columns that the model needs, or split it by asset."


def check_bytes(place: str, size: int, limit: int, cure: str = _TRIM) -> None:
    if size > limit:
        raise JaxrelError(f"{place} is over the limit of {limit / 1e6:,g} MB. {cure}")


def check_table(place: str, rows: int, cells: int, cure: str = _TRIM) -> None:
    for count, limit, name in ((rows, ROWS, "rows"), (cells, CELLS, "cells")):
        if count > limit:
            raise JaxrelError(f"{place} has {count:,} {name}, over the limit of {limit:,}. {cure}")


def check_particles(particles: int, dimension: int) -> None:
    if particles * dimension > PARTICLE_VALUES:
        raise JaxrelError(
            f"particles is {particles:,}, which with {dimension:,} unknowns is over the limit of {PARTICLE_VALUES:,} "
            f"for particles × dimensions. Use at most {PARTICLE_VALUES // dimension:,} particles, or fewer unknowns."
        )
