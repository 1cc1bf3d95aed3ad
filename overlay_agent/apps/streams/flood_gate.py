"""Holds a flood of datagrams back until its start has shown how much a relayed way carries.

A relay lives on someone else's line, whose queue a flood would fill long before any notice came back.
"""

import math
from collections.abc import Callable

from overlay_agent.base.host import Clock, Timer
from planner.datagram_rate import FLOOD_BYTES, FLOOD_S, Burst

# What a relay takes at once at its usual cap.
MAX_HELD_BYTES = 500_000


class FloodGate:
    """Serves for one flood on one way."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._began = self._flooded_at = -math.inf
        self._bytes = self._held_bytes = 0
        self._timer: Timer | None = None
        self.held: list[bytes] = []
        # The start of the flood, once the gate has closed behind it.
        self.burst: Burst | None = None

    def count(self, size: int) -> Burst | None:
        """The burst that this datagram completes, if any."""
        now = self._clock.now()
        if now - self._began > FLOOD_S:
            self._began, self._bytes = now, 0
        self._bytes += size
        if self._bytes < FLOOD_BYTES:
            return None
        burst = Burst(self._bytes, self._began, now)
        self._began, self._flooded_at, self._bytes = now, now, 0
        return burst

    def close(self, burst: Burst, timeout_s: float, give_up: Callable[[], object]) -> None:
        self.burst, self._timer = burst, self._clock.call_later(timeout_s, give_up)

    def hold(self, payload: bytes) -> bool:
        """False if it was dropped."""
        if self._held_bytes >= MAX_HELD_BYTES:
            return False
        self._held_bytes += len(payload)
        self.held.append(payload)
        return True

    @property
    def still_flooded(self) -> bool:
        """False after a single burst, such as a video's key frame, which must not be cut."""
        return self.burst is not None and 2 * self._flooded_at > self.burst.ended + self._clock.now()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
