"""How the streams to one peer are shared among its services, so that a busy one cannot starve the others.

A service may take another stream while it holds fewer than four times as many as are still free. This is
the dynamic threshold by which switches share their buffers. One service alone gets four fifths of the
streams, several that ask together get equal parts, and some always remain for one that comes later.
"""

from collections import Counter

import trio

from overlay_agent.apps.streams.channel import Service

HELD_PER_FREE = 4


class StreamShares:
    def __init__(self, peer_name: str, capacity: int) -> None:
        self.peer_name = peer_name
        self._free = capacity
        self._held: Counter[Service] = Counter()
        self._queues: dict[Service, trio.lowlevel.ParkingLot] = {}
        self._waiters: Counter[Service] = Counter()

    @property
    def unused(self) -> bool:
        return not self._held and not self._waiters

    @property
    def waiting(self) -> dict[Service, int]:
        return dict(self._waiters)

    def take_at_once(self, service: Service) -> None:
        """For a stream that cannot wait. It may go past its share."""
        self._held[service] += 1
        self._free -= 1

    async def take(self, service: Service) -> None:
        if service in self._waiters or not self._has_room(service):
            queue = self._queues.setdefault(service, trio.lowlevel.ParkingLot())
            self._waiters[service] += 1
            try:
                # Whoever wakes this task has taken the stream for it, so no newcomer can slip in between.
                await queue.park()
            finally:
                self._waiters -= Counter([service])
                if service not in self._waiters:
                    del self._queues[service]
                self._hand_out()
        else:
            self.take_at_once(service)

    def give_back(self, service: Service) -> None:
        self._held -= Counter([service])
        self._free += 1
        self._hand_out()

    def _hand_out(self) -> None:
        while ready := [each for each, queue in self._queues.items() if queue and self._has_room(each)]:
            neediest = min(ready, key=self._held.__getitem__)
            self.take_at_once(neediest)
            self._queues[neediest].unpark()

    def _has_room(self, service: Service) -> bool:
        return self._held[service] < HELD_PER_FREE * self._free
