"""Durations as people type them."""

import re
from typing import Annotated

from planner.errors import InputError

# Marks a setting as a duration, so that a file may give it as "10m".
Seconds = Annotated[float, "seconds"]

_UNIT_NAMES = {
    0.001: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
    604800.0: "w week weeks",
}
_UNITS = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names.split()}
_PART = re.compile(r"\s*([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]*)")
MAX_SECONDS = 100 * 365 * 86400.0  # keeps sums with a date within what datetime can hold
_MAX_CHARACTERS = 64


def parse_duration(text: str) -> float:
    """Seconds in `90`, `90s`, `10m`, `2h` or `1h 30m`."""
    typed = text.strip().strip("\"'").strip().lower()
    wrong = InputError(f"{text[:_MAX_CHARACTERS]!r} is not a duration; write it like 90, 90s, 10m or 2h.")
    if not 0 < len(typed) <= _MAX_CHARACTERS:
        raise wrong
    total, position, last_unit = 0.0, 0, float("inf")
    while position < len(typed):
        part = _PART.match(typed, position)
        if part is None:
            raise wrong
        # Only a number that stands alone is seconds: "1h30" could as well mean minutes.
        unit = _UNITS.get(part[2] or ("s" if part[0] == typed else ""))
        if unit is None or unit >= last_unit:
            raise wrong
        total, position, last_unit = total + float(part[1]) * unit, part.end(), unit
    if total > MAX_SECONDS:
        raise InputError(f"{text!r} is longer than 100 years; give a shorter duration.")
    return total


def format_duration(seconds: float) -> str:
    """A rounded duration for people: `0.4 s`, `42 s`, `12 min`, `3.5 h`."""
    for name, size, from_count in (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 0)):
        count = seconds / size
        if count >= from_count:
            return f"{round(count, 1 if count < 10 else None):g} {name}"
    return "0 s"
