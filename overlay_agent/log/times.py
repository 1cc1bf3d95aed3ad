"""Moments as people type them and read them."""

import re
from datetime import date, datetime, time, timedelta

from attrs import frozen

from overlay_agent.base.errors import InputError
from peers.durations import parse_duration

# A plain number is a duration, unless it is so large that it must be a row's `time`.
_EPOCH_SECONDS = re.compile(r"[0-9]{9,11}(\.[0-9]+)?")
_CLOCK = re.compile(r"([0-9]{1,2})(:[0-9]{2}.*)")
_DAYS_AGO = {"today": 0, "yesterday": 1}


@frozen
class Timeframe:
    """What relative times count from. A simulation's `now` is its last row, as its clock is virtual."""

    start: float
    now: float
    simulated: bool

    def parse(self, text: str, *, day_end: bool = False) -> float:
        """Seconds since 1970. A day stands for its first moment, or with `day_end` for its last."""
        typed = " ".join(text.strip().strip("\"'").lower().split())
        try:
            return self._parse(typed, day_end)
        except (ValueError, OverflowError, OSError):
            raise InputError(
                f"{text[:64]!r} is not a time; write it like 10m (ago), +90s (from the log's start), "
                "14:30, yesterday, 2026-03-01 or 2026-03-01T14:30:00Z."
            ) from None

    def show(self, moment: float, *, precise: bool = False) -> str:
        """In a form that `parse` takes back: local time, or seconds into a simulation."""
        if self.simulated:
            return f"+{moment - self.start:.{3 if precise else 1}f}s"
        local = datetime.fromtimestamp(moment)
        return local.isoformat(" ", "milliseconds" if precise else "seconds")

    def _parse(self, typed: str, day_end: bool) -> float:
        today = datetime.fromtimestamp(self.now).date()
        if typed == "now":
            return self.now
        if typed.startswith("+"):
            return self.start + parse_duration(typed[1:])
        if _EPOCH_SECONDS.fullmatch(typed):
            return float(typed)
        if clock := _CLOCK.fullmatch(typed):
            return datetime.fromisoformat(f"{today} {clock[1]:0>2}{clock[2].upper()}").timestamp()
        if (day := _day(typed, today)) is not None:
            return datetime.combine(day, time.max if day_end else time.min).timestamp()
        if re.match(r"[0-9]{4}-[0-9]|[0-9]{8}t", typed):
            return datetime.fromisoformat(re.sub(r" ?UTC$", "Z", typed.upper())).timestamp()
        return self.now - parse_duration(typed.removeprefix("-").removesuffix(" ago"))


def _day(typed: str, today: date) -> date | None:
    if typed in _DAYS_AGO:
        return today - timedelta(days=_DAYS_AGO[typed])
    parts = re.fullmatch(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})", typed) or re.fullmatch(
        r"(20[0-9]{2})([0-9]{2})([0-9]{2})", typed
    )
    return date(*map(int, parts.groups())) if parts else None
