"""Dates in place of ages. The order of day and month comes from a setting or from the table, never from a habit."""

import calendar
import datetime as dt
import itertools
import re
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.tables.cells import cleaned, is_empty
from jaxrel.tables.schema import Schema, setting
from jaxrel.tables.sheet import Sheet
from jaxrel.tables.units import measure

_NAMES = ("january february march april may june july august september october november december").split()  # noqa: SIM905
_MONTHS = {word: i for i, name in enumerate(_NAMES, start=1) for word in (name, name[:3])} | {"sept": 9}
_PART, _GAP = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?", r"(?:[/.,-] ?| |年|月)"
_CLOCK = r"(?:(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d(?::?\d\d)?)?)?"
_DATE = re.compile(rf"{_PART}{_GAP}{_PART}{_GAP}{_PART}[.日]?{_CLOCK}", re.ASCII)
_ORDERS = ("dmy", "mdy", "ymd")
_CALENDAR = {"yr": 12, "mo": 1}  # months in the units that have no fixed length


def is_date(cell: Any) -> bool:
    if isinstance(cell, dt.date | np.datetime64):
        return not is_empty(cell)
    return isinstance(cell, str) and bool(_meanings(cell, 2000))


def stated_order(label: str) -> str | None:
    """Return the order that a label such as dd/mm/yyyy states."""
    order = re.sub(r"(.)\1*[/.\- ]?", r"\1", label.lower().strip("()[] ").split(" h")[0])
    return order if order in _ORDERS else None


def read_ages(sheet: Sheet, schema: Schema) -> list[float | None]:
    """Return the time column's dates as times of the model."""
    position, start = sheet.positions[schema.time], schema.format.start_date
    first = next(row for row, cells in enumerate(sheet.rows) if not is_empty(cells[position]))
    if start is None:
        cure = f"Give {schema.time} as a number, or {setting('start_date')}."
        raise sheet.refusal(first, position, f"is a date, but the model has no date to count from. {cure}")
    unit = measure(schema.format.units.get(schema.time, schema.time))
    if unit is None or unit[0] != "time":
        cure = f"Give numbers, or state its unit in units, such as {schema.time} = 'years'."
        raise sheet.refusal(first, position, f"is a date, but {schema.time} has no unit of time. {cure}")
    ages: list[float | None] = []
    for row, date in enumerate(_read_dates(sheet, schema, start.year)):
        age = None if date is None else _age(start, date, unit)
        if age is not None and age < 0:
            raise sheet.refusal(row, position, f"is before the start_date, {start:%Y-%m-%d}. Correct one of them.")
        ages.append(None if age is None else schema.start_time + age)
    return ages


def _read_dates(sheet: Sheet, schema: Schema, since: int) -> list[dt.datetime | None]:
    position = sheet.positions[schema.time]
    cells = [row[position] for row in itertools.chain(sheet.rows, sheet.others)]
    meanings = [_meanings(cell, since) for cell in cells]
    given = {schema.format.date_order, stated_order(sheet.units.get(schema.time, ("", ""))[0])} - {None}
    # Only an order that the setting, the header and every other date agree with can settle a date.
    orders = set(_ORDERS).intersection(*filter(None, meanings), *({order} for order in given))
    dates: list[dt.datetime | None] = []
    for row, found in enumerate(meanings[: len(sheet.rows)]):
        if not found and not is_empty(cells[row]):
            raise sheet.refusal(row, position, "is not a date, though the column holds dates. Write it as 2020-04-03.")
        left = {date for order, date in found.items() if order in orders} or set(found.values())
        if len(left) > 1:
            raise _ambiguous(sheet, row, position, found, orders)
        dates.append(left.pop() if left else None)
    return dates


def _ambiguous(sheet: Sheet, row: int, position: int, found: dict[str, dt.datetime], orders: set[str]) -> JaxrelError:
    options = {order: date for order, date in found.items() if order in orders}
    days = " or ".join(dict.fromkeys(f"{date.day} {date:%B %Y}" for date in (options or found).values()))
    if options:
        cure = "Write dates as 2020-04-03, or " + setting("date_order = " + " or ".join(f'"{o}"' for o in options))
    else:
        cure = "No order fits all of the dates, the header and any date_order. Write dates as 2020-04-03"
    return sheet.refusal(row, position, f"could be {days}. {cure}.")


def _meanings(cell: Any, since: int) -> dict[str, dt.datetime]:
    """Return the date that the cell is in each order. A cell that shows its own order is the same in all."""
    if isinstance(cell, dt.date | np.datetime64):
        cell = str(cell)
    if not isinstance(cell, str) or not (found := _DATE.fullmatch(cleaned(cell).lower())):
        return {}
    parts, dates = found.groups()[:3], {}
    for order in _ORDERS:
        if date := _date(**dict(zip(order, parts, strict=True)), clock=found.groups()[3:], since=since):
            dates[order] = date
    named = not all(map(str.isdigit, parts))
    if named and "dmy" in dates:  # 03-Apr-20 is how spreadsheets write 3 April 2020
        dates = {"dmy": dates["dmy"]}
    return dict.fromkeys(_ORDERS, *dates.values()) if dates and (named or len(parts[0]) == 4) else dates


def _date(*, d: str, m: str, y: str, clock: tuple[Any, ...], since: int) -> dt.datetime | None:
    if len(y) not in (2, 4) or len(d) > 2 or (m.isdigit() and len(m) > 2):
        return None
    hour, minute, second, half, zone = clock
    try:
        year = int(y) if len(y) == 4 else since + (int(y) - since) % 100  # no reading precedes the start
        hours = int(hour or 0) if half is None else int(hour) % 12 + 12 * (half == "pm")
        offset = (
            dt.datetime.fromisoformat(f"2000-01-01T00:00{zone.upper().replace('UTC', 'Z')}").tzinfo if zone else None
        )
        date = dt.datetime(year, _MONTHS.get(m) or int(m), int(d), hours, int(minute or 0), tzinfo=offset)
        return date + dt.timedelta(seconds=float((second or "0").replace(",", ".")))
    except (ValueError, OverflowError):
        return None


def _age(start: dt.datetime, date: dt.datetime, unit: tuple[str, float]) -> float:
    """Count years and months by the calendar, so that an anniversary is a whole number."""
    zone = start.tzinfo or dt.UTC
    start, date = start.replace(tzinfo=zone), date.replace(tzinfo=date.tzinfo or zone)
    step = next((months for name, months in _CALENDAR.items() if measure(name) == unit), None)
    if step is None or date < start or date.year > 9000:
        return (date - start).total_seconds() / unit[1]
    whole = ((date.year - start.year) * 12 + date.month - start.month) // step + 1
    while (last := _months_after(start, whole * step)) > date:
        whole -= 1
    return whole + (date - last) / (_months_after(start, (whole + 1) * step) - last)


def _months_after(start: dt.datetime, months: int) -> dt.datetime:
    year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
    return start.replace(year=year, month=month + 1, day=min(start.day, calendar.monthrange(year, month + 1)[1]))
