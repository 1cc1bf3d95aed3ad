"""The bytes that a supernode has relayed in this calendar month (UTC), kept from one run to the next."""

import math
from calendar import monthrange
from datetime import UTC, datetime, timedelta

from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.signals import Coalescer
from overlay_agent.overlay.documents import load, save
from planner.relay_share import budget_limit, is_on_reserve

BUDGET_FILE = "relayed.json"
# A crash forgets at most this long of relaying.
SAVE_DELAY_S = 30.0


@frozen
class RelayedInMonth:
    month: str = ""
    bytes: int = 0


class RelayBudget:
    def __init__(self, context: NodeContext, bytes_per_month: int | None) -> None:
        self._clock = context.host.clock
        self._counts = context.counts
        self._storage = context.storage
        self._budget = bytes_per_month
        self._used = load(context.storage, BUDGET_FILE, RelayedInMonth) or RelayedInMonth()
        self._counted = 0
        self._save_soon = Coalescer(self._clock, SAVE_DELAY_S, self.save)
        context.problems.watch(self._problem)

    @property
    def is_set(self) -> bool:
        return self._budget is not None

    def set(self, bytes_per_month: int | None) -> None:
        """A first budget counts from now."""
        if not self.is_set:
            self._counted = self._counts["relayed_bytes"]
        self._budget = bytes_per_month

    def limit(self) -> float:
        """The bytes a second that may be relayed now."""
        if not self._budget:
            return math.inf
        now = self._count()
        start = now.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        end = start + timedelta(days=monthrange(now.year, now.month)[1])
        return budget_limit(self._budget, self._used.bytes, (end - now).total_seconds())

    def save(self) -> None:
        if self._budget:
            self._count()
            save(self._storage, BUDGET_FILE, self._used)

    def _count(self) -> datetime:
        now = datetime.fromtimestamp(self._clock.wall(), UTC)
        month, relayed = f"{now:%Y-%m}", self._counts["relayed_bytes"]
        before = self._used.bytes if month == self._used.month else 0
        self._used = RelayedInMonth(month, before + relayed - self._counted)
        if relayed != self._counted:
            self._counted = relayed
            self._save_soon()
        return now

    def _problem(self) -> str | None:
        if not self._budget:
            return None
        self._count()
        if not is_on_reserve(self._budget, self._used.bytes):
            return None
        return (
            f"It has relayed {self._used.bytes:,} of the {self._budget:,} bytes that it may this month, and "
            "spreads the rest over the days that are left. For more, raise overlay.relay_bytes_per_month."
        )
