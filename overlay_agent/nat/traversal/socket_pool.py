"""A bounded number of sockets for punching."""

from collections.abc import Callable, Iterable

import trio

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.peer import Carrier
from overlay_agent.nat.traversal.budget import SetbackError
from peers.bounded import release_spare_room
from planner.address import Address, Family
from planner.traversal.plan import Finding

# About two searches, which is how long other punches can hold the sockets.
_PATIENCE_S = 10.0
_POLL_S = 0.05
# Of the descriptors that the process may have. The rest of it needs some too.
_MOST_OF_DESCRIPTORS = 5 / 8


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
