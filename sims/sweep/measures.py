"""The figures by which runs are compared, taken from a simulation's summary."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from attrs import frozen

from sims.sweep.journal import Summary


@frozen
class Measure:
    key: str
    title: str
    unit: str
    # None where a run has nothing to measure, such as the time to direct when no pair went direct.
    of: Callable[[Summary], float | None]

    @property
    def most(self) -> float:
        return 100.0 if self.unit == "%" else math.inf


def _percent(counts: Mapping[str, int], part: str, whole: str) -> float | None:
    return 100 * counts[part] / counts[whole] if counts[whole] else None


MEASURES = (
    Measure("delivered_pct", "Delivered", "%", lambda run: _percent(run["messages"], "delivered", "sent")),
    Measure("median_ms", "Median latency", "ms", lambda run: run["messages"]["median_ms"]),
    Measure("p95_ms", "95th percentile latency", "ms", lambda run: run["messages"]["p95_ms"]),
    Measure("direct_pct", "Pairs direct", "%", lambda run: _percent(run["pairs"], "direct", "tried")),
    Measure("to_direct_s", "Median time to direct", "s", lambda run: run["pairs"]["median_s"]),
    Measure("relayed_mb", "Relayed", "MB", lambda run: run["relay"]["bytes"] / 1e6),
    Measure("supernodes", "Supernodes", "", lambda run: run["supernodes"]["count"]),
    Measure("unfit", "Unfit supernodes", "", lambda run: run["supernodes"]["unfit"]),
    Measure("role_changes", "Role changes", "", lambda run: run["supernodes"]["role_changes"]),
    Measure("settled_s", "Time to settle", "s", lambda run: run["supernodes"]["settled_s"]),
    Measure("packets_k", "Packets", "thousands", lambda run: run["packets"] / 1e3),
    Measure("client_bytes_per_s", "A client sends", "B/s", lambda run: run["client_bytes_per_s"]),
)


def flatten(summary: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every value of a summary under a dotted name. A list becomes its length."""
    for name, value in summary.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, len(value) if isinstance(value, list) else value
