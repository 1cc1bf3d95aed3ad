"""The local connections that a node carries: how many it may hold, and whether any still moves bytes."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

# Descriptors that stay free for the node's own sockets, files and commands: half of all, up to this many.
MOST_RESERVED = 512
# Seconds. A connection that has moved nothing for this long, and has nothing in hand, is at rest.
AT_REST_AFTER = 0.5


class Carried:
    def __init__(self, max_sockets: int) -> None:
        # One for each local socket.
        self.slots = trio.Semaphore(max_sockets - min(max_sockets // 2, MOST_RESERVED))
        self._passing = 0
        self._moved_at = float("-inf")

    def problem(self) -> str | None:
        if not self.slots.statistics().tasks_waiting:
            return None
        return (
            "Connections are waiting, because the node carries as many as its limit on open files allows: "
            "close some, or start it with a higher limit."
        )

    @contextmanager
    def passing_on(self) -> Iterator[None]:
        """Around each wait for a reader to take bytes, or to make room for them."""
        self._passing += 1
        try:
            yield
        finally:
            self._passing -= 1
        self._moved_at = trio.current_time()

    @property
    def at_rest(self) -> bool:
        return not self._passing and trio.current_time() - self._moved_at >= AT_REST_AFTER
