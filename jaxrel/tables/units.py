"""Whether two units are the same. Nothing is converted unless a setting gives the factor."""

import functools
import json
import re
import unicodedata

from jaxrel.errors import JaxrelError
from jaxrel.tables.schema import DataFormat, setting

# By kind, each unit's size and its spellings. The sizes serve only to suggest a factor, and to count days.
_UNITS: dict[str, dict[float, str]] = {
    "length": {
        1e-6: "μm um micron microns micrometre micrometres micrometer micrometers",
        1e-3: "mm millimetre millimetres millimeter millimeters мм",
        1e-2: "cm centimetre centimetres centimeter centimeters",
        1.0: "m metre metres meter meters",
        1e3: "km kilometre kilometres kilometer kilometers",
        25.4e-6: "mil mils thou",
        0.0254: 'in inch inches " ′′ ”',  # noqa: RUF001 - the inch mark, as people type it
        0.3048: "ft foot feet",
    },
    "time": {
        1e-3: "ms millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86_400.0: "d day days",
        604_800.0: "wk wks week weeks",
        2_629_800.0: "mo month months",
        31_557_600.0: "yr yrs y a year years annum jahr jahre",
    },
    "stress": {1.0: "pa", 1e3: "kpa", 1e6: "mpa megapascal megapascals", 1e9: "gpa", 6894.757: "psi", 6894757.0: "ksi"},
    "force": {1.0: "n newton newtons", 1e3: "kn kilonewton kilonewtons", 4448.222: "kip kips"},
    "cycles": {1.0: "cycles cycle cyc loadcycles", 1e3: "kcycles kilocycles", 1e6: "mcycles megacycles"},
    "share": {1e-2: "% percent pct", 1e-6: "με ue microstrain microstrains"},
    "celsius": {1.0: "°c degc celsius"},
    "fahrenheit": {1.0: "°f degf fahrenheit"},
}
_KNOWN = {
    word: (kind, size) for kind, units in _UNITS.items() for size, words in units.items() for word in words.split()
}
_USUAL = {word: words.split()[0] for units in _UNITS.values() for words in units.values() for word in words.split()}
_EQUAL = {"n/mm2": "mpa", "mn/m2": "mpa", "kn/m2": "kpa", "n/m2": "pa", "μm/m": "με", "wt%": "%", "wt.%": "%"}
_COUNTS = {"n", "#", "1", "no", "count", "number"}  # how a column of cycles is labelled
_MULTIPLIER = re.compile(r"(?<![\w^/-])[x×*]?(?!1/)\d|thousand|million", re.IGNORECASE)


def bare(unit: str) -> str:
    """Take off the brackets. A dash means no unit."""
    text = unit.strip().strip("()[]{}").strip()
    return "" if not text.strip("-–—:") else text


@functools.lru_cache(maxsize=1024)
def _spelling(unit: str) -> str:
    text = unicodedata.normalize("NFKC", bare(unit)).casefold().replace("−", "-").replace("^", "")
    text = re.sub(r"^in\s+(?=[^\W\d])", "", re.sub(r"\s+per\s+", "/", text))
    text = re.sub(r"[\s·*.]+([^\W\d]+)-(\d)", lambda found: f"/{found[1]}{found[2].strip('1')}", text)
    text = re.sub(r"[^\d/]+", lambda found: _USUAL.get(found[0], found[0]), re.sub(r"\s|\.$", "", text))
    return _EQUAL.get(text, text)


def measure(unit: str) -> tuple[str, float] | None:
    """Return the kind and the size of a known unit."""
    return _KNOWN.get(_spelling(unit))


def is_unit(text: str) -> bool:
    """Tell a unit from any other word, where no brackets show it."""
    parts = [part.rstrip("23") for part in _spelling(text).split("/")]
    return all(part in _KNOWN or (len(parts) > 1 and part in ("kg", "g", "lb", "yd")) for part in parts)


def same_unit(written: str, wanted: str) -> bool:
    written, wanted = bare(written), bare(wanted)
    if {written[:1], wanted[:1]} == {"m", "M"} and written[1:] == wanted[1:] and written[1:2].isupper():
        return False  # milli and mega
    mine, theirs = _spelling(wanted), _spelling(written)
    return mine == theirs or (mine == "cycles" and theirs in _COUNTS) or (theirs == "%" and mine.startswith("%"))


def known_factor(name: str, written: str, form: DataFormat) -> float | None:
    """Return what brings a value in the written unit to the column's own, if that is settled."""
    if name in form.units and same_unit(written, form.units[name]):
        return 1.0
    return next((factor for unit, factor in form.convert.get(name, {}).items() if same_unit(written, unit)), None)


def factor_for(name: str, written: str, place: str, form: DataFormat) -> float:
    """Like `known_factor`, but refuse what is not settled. A column with no unit of its own is taken as it stands."""
    written = bare(written)
    if not written or (name not in form.units and not _MULTIPLIER.search(written)):
        return 1.0
    if (factor := known_factor(name, written, form)) is not None:
        return factor
    if name not in form.units:
        raise JaxrelError(
            f"{place}: {name} is in {written!r}, which may scale its numbers, and the model gives it no unit. "
            f"Write the numbers in full, or give {name} a unit in the model's units."
        )
    theirs, mine = measure(written), measure(form.units[name])
    ratio = f"{theirs[1] / mine[1]:.10g}" if theirs and mine and theirs[0] == mine[0] else "FACTOR"
    line = f"convert.{_key(name)}.{_key(written)} = {ratio}"
    raise JaxrelError(
        f"{place}: {name} is in {written!r}, but the model's unit is {form.units[name]!r}. "
        f"Convert the column, or {setting(line)}{' (1 if the two are the same)' * (ratio == 'FACTOR')}."
    )


def _key(text: str) -> str:
    return text if re.fullmatch(r"\w+", text, re.ASCII) else json.dumps(text, ensure_ascii=False)
