"""What punching may use up: packets, entries in the router's table, and sockets."""

from collections.abc import Callable, Iterable

import trio

from overlay_agent.base.host import Clock, Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.path import Carrier
from peers.bounded import TokenBucket, release_spare_room
from planner.address import Address, Family
from planner.traversal.plan import Finding

# Packets that go out together. Small enough for any router's queue, large enough to save wake-ups.
BATCH = 16
_BURST_S = 0.25
# About two searches, which is how long other punches can hold the sockets.
_PATIENCE_S = 10.0
_POLL_S = 0.05
# Of the descriptors that the process may have. The rest of it needs some too.
_MOST_OF_DESCRIPTORS = 5 / 8


class SetbackError(Exception):
    """A side cannot go on with a round."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding


class PunchBudget:
    """A peer's budget draws on the node's as well."""

    def __init__(
        self,
        clock: Clock,
        packets_per_second: int,
        mappings_per_minute: int,
        parent: "PunchBudget | None" = None,
    ) -> None:
        self._clock = clock
        self._packets = TokenBucket(packets_per_second, max(BATCH, packets_per_second * _BURST_S))
        self._mappings = TokenBucket(mappings_per_minute / 60, mappings_per_minute)
        self._parent = parent

    async def spend(self, packets: int, mappings: int) -> None:
        """Waits for up to a batch of packets. Mappings are not waited for: the other side's would expire."""
        if not self._mappings.take(self._clock.now(), mappings):
            raise SetbackError(Finding.OVER_BUDGET)
        while not self._packets.take(self._clock.now(), packets):
            await trio.sleep(packets / self._packets.rate)
        if self._parent:
            await self._parent.spend(packets, mappings)

    def allows(self, packets: int, mappings: int = 0) -> bool:
        """Spends without waiting, for what can be left out."""
        now = self._clock.now()
        allowed = self._packets.take(now, packets) and self._mappings.take(now, mappings)
        return allowed and (self._parent is None or self._parent.allows(packets, mappings))


class SocketPool:
    def __init__(self, host: Host, local_ip: Callable[[Family], str], limit: int) -> None:
        self._host = host
        self._local_ip = local_ip
        self.limit = max(1, min(limit, int(host.network.max_sockets() * _MOST_OF_DESCRIPTORS)))
        self._open: dict[Carrier, None] = {}

    def __len__(self) -> int:
        return len(self._open)

    async def open(self, family: Family, count: int) -> list[UdpSocket]:
        """Gives fewer where the limit or the machine's is lower, but at least one."""
        count = min(count, self.limit)
        with trio.move_on_after(_PATIENCE_S):
            while len(self._open) + count > self.limit:
                await trio.sleep(_POLL_S)
        local = Address(self._local_ip(family), 0)
        opened: list[UdpSocket] = []
        try:
            for _ in range(min(count, self.limit - len(self._open))):
                opened.append(self._host.network.open_udp(local, lambda data, source: None))
        except OSError:
            # Out of descriptors after all.
            self.close(opened[len(opened) // 2 :])
            del opened[len(opened) // 2 :]
        if not opened:
            raise SetbackError(Finding.OVER_BUDGET)
        self._open.update(dict.fromkeys(opened))
        return opened

    def close(self, sockets: Iterable[Carrier]) -> None:
        for socket in list(sockets):
            self._open.pop(socket, None)
            socket.close()
        release_spare_room(self._open)
