"""The limits of a scenario, and the checks of its single values."""

from collections.abc import Callable
from typing import Any

from attrs import Attribute

# Past these a run would not fit in a laptop's memory, or would not end.
MAX_PEERS = 20_000
MAX_GROUPS = 1_000
MAX_ARRIVALS = 50_000
MAX_MESSAGES = 2_000_000
MAX_CALL_DATAGRAMS = 100_000_000
MAX_EVENTS = 1_000
MAX_DURATION_S = 30 * 86400
MAX_LATENCY_S = 5
MAX_LIFETIME_S = 86400
MAX_COMPETING = 100
MAX_FLOOD = 100_000
MAX_MESSAGE_BYTES = 60_000
# Enough for a message to carry its own number.
MIN_MESSAGE_BYTES = 8

Validator = Callable[[Any, "Attribute[Any]", Any], None]


def between(low: float, high: float, unit: str = "") -> Validator:
    """For a number, or for a range from which each site draws its own."""

    def check(_: object, attribute: "Attribute[Any]", value: Any) -> None:
        if isinstance(value, tuple) and (len(value) not in (1, 2) or value[0] > value[-1]):
            raise ValueError(f"{attribute.name} takes one value, or a list of the lowest and the highest")
        for number in value if isinstance(value, tuple) else (value,):
            if number is not None and not low <= number <= high:
                raise ValueError(f"{attribute.name} must be from {low:,} to {high:,}{unit}, not {number:,}")

    return check


SHARE = between(0, 1, ' (or a percentage such as "5%")')
TIME = between(0, MAX_DURATION_S, " seconds")
LATENCY = between(0, MAX_LATENCY_S, " seconds")
RATE = between(0.001, 100_000, " Mbit/s")
QUEUE = between(0, 10, ' seconds (write milliseconds as "50ms")')


def folded(name: str) -> str:
    """Names of groups and peers match as keys do, whatever their letter case."""
    return "-".join(name.lower().replace("_", " ").split())
