"""What waits for room on the path to one peer.

Each flow has a queue of its own, and the flows take turns, so a flood delays only itself. A burst is kept
whole, as a video's key frame must be. Once a queue has stood for longer than a burst would, whatever in it
is stale is dropped.
"""

from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple

from attrs import Factory, define

# What a fast line sends while its window is still finding the rate.
MAX_BYTES = 2 * 1024 * 1024
# Each entry counts for at least this much, so that tiny ones cannot pile up without limit.
LEAST_ENTRY_BYTES = 200


class Waiting(NamedTuple):
    size: int
    stale_at: float
    send: Callable[[], object]
    # Called in place of `send` if it is dropped.
    drop: Callable[[], object]


@define
class _Queue:
    since: float
    entries: deque[Waiting] = Factory(deque)
    size: int = 0


@define
class Backlog:
    _queues: dict[Hashable, _Queue] = Factory(dict)
    # Streams keep their own data. Each of these wakes one, and says whether it still has any to send.
    streams: dict[Callable[[], bool], None] = Factory(dict)

    def __bool__(self) -> bool:
        return bool(self._queues or self.streams)

    @property
    def has_frames(self) -> bool:
        return bool(self._queues)

    def is_waiting(self) -> bool:
        return self.has_frames or self.wake_streams()

    def holds(self, flow: Hashable) -> bool:
        return flow in self._queues

    def add(self, flow: Hashable, entry: Waiting, now: float) -> None:
        queue = self._queues.get(flow) or self._queues.setdefault(flow, _Queue(now))
        queue.entries.append(entry)
        queue.size += max(entry.size, LEAST_ENTRY_BYTES)
        while queue.size > MAX_BYTES and len(queue.entries) > 1:
            _take_first(queue).drop()

    def wake_streams(self) -> bool:
        """True if any of them has data to send."""
        self.streams = {wake: None for wake in self.streams if wake()}
        return bool(self.streams)

    def take(self, now: float, burst_s: float) -> Waiting | None:
        """The next in turn. A queue that has stood for over `burst_s` first loses what is stale."""
        while self._queues:
            flow = next(iter(self._queues))
            queue = self._queues.pop(flow)
            while queue.entries and now - queue.since > burst_s and now > queue.entries[0].stale_at:
                _take_first(queue).drop()
            if queue.entries:
                entry = _take_first(queue)
                if queue.entries:
                    self._queues[flow] = queue
                return entry
        return None


def _take_first(queue: _Queue) -> Waiting:
    entry = queue.entries.popleft()
    queue.size -= max(entry.size, LEAST_ENTRY_BYTES)
    return entry
