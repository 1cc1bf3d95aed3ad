"""The main socket's public address, for a node that no supernode sees: a founder with `--stun`."""

import trio

from overlay_agent.base.signals import Signal
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.nat.discovery.discover import widest
from overlay_agent.nat.discovery.observers import Observers
from overlay_agent.netcheck.stun_client import Client
from planner.address import Address

# Half the binding lifetime, within these bounds. Until it is measured: some bindings last 10 s.
UNMEASURED_INTERVAL_S, SHORTEST_INTERVAL_S, LONGEST_INTERVAL_S = 9.0, 2.0, 55.0


class MainBinding:
    """Asks a STUN server from the main socket, and so also keeps open the port that a ticket names."""

    def __init__(self, socket: MainSocket, observers: Observers, client: Client) -> None:
        self._socket, self._observers, self._client = socket, observers, client
        self._interval_s = UNMEASURED_INTERVAL_S
        self.mapped: Address | None = None
        self.changed: Signal[Address | None] = Signal()
        # It has changed from one address to another.
        self.moved: Signal[[]] = Signal()

    def set_lifetime(self, seconds: float | None) -> None:
        half = seconds / 2 if seconds else UNMEASURED_INTERVAL_S
        self._interval_s = min(max(half, SHORTEST_INTERVAL_S), LONGEST_INTERVAL_S)

    def receive(self, data: bytes, source: Address) -> None:
        self._client.receive(data, source, self._socket.local)

    async def run(self) -> None:
        while True:
            await self.refresh()
            await trio.sleep(self._interval_s)

    async def refresh(self) -> None:
        supernodes = [path.remote for peer, path in self._observers.helpers() if peer.record.supernode]
        servers = widest([*supernodes, *await self._observers.dedicated()])
        if any(each in servers for each in supernodes):
            self._report(None)  # their keep-alives do both jobs
            return
        for server in servers:
            asked = await self._client.ask(self._socket, server)
            self._client.forget(asked)
            # Silence leaves the last answer standing: a server that is down has not closed our port.
            if asked.reply and asked.reply.mapped:
                self._report(asked.reply.mapped)
                return

    def _report(self, mapped: Address | None) -> None:
        before, self.mapped = self.mapped, mapped
        if mapped != before:
            self.changed.emit(mapped)
            if mapped and before:
                self.moved.emit()
