"""Small containers and meters that cannot grow without limit."""

from collections.abc import Iterator
from random import Random
from sys import getsizeof
from typing import Any, Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")

_NEVER = float("-inf")


def put_newest(table: dict[K, V], key: K, value: V, limit: int) -> None:
    """Stores an entry as the newest, and drops the oldest past the limit."""
    table.pop(key, None)
    table[key] = value
    if len(table) > limit:
        del table[next(iter(table))]


def release_spare_room(*tables: dict[Any, Any]) -> None:
    """A dict keeps the room of its largest size, which a port search makes a hundred times the usual."""
    for table in tables:
        if getsizeof(table) > 1000 + 400 * len(table):
            entries = list(table.items())
            table.clear()
            table.update(entries)


class Recent(Generic[K, V]):
    """Entries that last for one to two calls of `age`, or less when more than `limit` come between calls."""

    __slots__ = ("_limit", "_old", "_young")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._young: dict[K, V] = {}
        self._old: dict[K, V] = {}

    def __setitem__(self, key: K, value: V) -> None:
        self._young[key] = value
        if len(self._young) > self._limit:
            self.age()

    def __contains__(self, key: K) -> bool:
        return key in self._young or key in self._old

    def __iter__(self) -> Iterator[K]:
        return iter(self._old | self._young)

    def __len__(self) -> int:
        return len(self._young) + len(self._old)

    def get(self, key: K) -> V | None:
        return self._young[key] if key in self._young else self._old.get(key)

    def age(self) -> None:
        self._old, self._young = self._young, {}


class TokenBucket:
    __slots__ = ("_at", "_tokens", "burst", "rate")

    def __init__(self, rate: float, burst: float) -> None:
        self.rate = rate
        self.burst = burst
        self._tokens = burst
        self._at = _NEVER

    def take(self, now: float, amount: float = 1.0, reserve: float = 0.0) -> bool:
        """Takes `amount` if at least `reserve` would be left."""
        self._tokens = min(self.burst, self._tokens + (now - self._at) * self.rate)
        self._at = now
        if self._tokens - amount < reserve:
            return False
        self._tokens -= amount
        return True


class Backoff:
    """Pauses that grow with each failure. With `rng` each is up to a quarter shorter, to spread nodes out.

    A loop sleeps for `next_pause`. Code that events call asks `is_due`, and calls `postpone` when it tries.
    """

    __slots__ = ("_due", "_first_s", "_growth", "_longest_s", "_pause_s", "_rng")

    def __init__(
        self, first_s: float, longest_s: float, *, growth: float = 2, rng: Random | None = None
    ) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._growth = growth
        self._rng = rng
        self._due, self._pause_s = _NEVER, first_s

    def next_pause(self) -> float:
        pause, self._pause_s = self._pause_s, min(self._growth * self._pause_s, self._longest_s)
        return pause * self._rng.uniform(0.75, 1) if self._rng else pause

    def reset(self) -> None:
        self._due, self._pause_s = _NEVER, self._first_s

    def is_due(self, now: float) -> bool:
        return now >= self._due

    def postpone(self, now: float) -> None:
        """After a rest of more than the longest pause, the pauses start anew."""
        if now - self._due > self._longest_s:
            self._pause_s = self._first_s
        self._due = now + self.next_pause()
