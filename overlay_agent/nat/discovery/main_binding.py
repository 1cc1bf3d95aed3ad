"""The main socket's public address, in a family in which no keep-alive to a supernode shows it.

That is so for a founder with `--stun`, and for a supernode whose links all use the other family.
"""

import trio

from overlay_agent.base.tasks import Tasks
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.nat.discovery.discover import widest
from overlay_agent.nat.discovery.observers import Observers
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.netcheck.stun_client import Client
from planner.address import Address

# Half the binding lifetime, within these bounds. Until it is measured: some bindings last 10 s.
UNMEASURED_INTERVAL_S, SHORTEST_INTERVAL_S, LONGEST_INTERVAL_S = 9.0, 2.0, 55.0


class MainBinding:
    """Asks a STUN server from the main socket, and so also keeps open the port that a ticket names."""

    def __init__(self, socket: MainSocket, observers: Observers, client: Client, netcheck: NetCheck) -> None:
        self._netcheck = netcheck
        self._started = False
        self._socket, self._observers, self._client = socket, observers, client
        self._interval_s = UNMEASURED_INTERVAL_S

    def set_lifetime(self, seconds: float | None) -> None:
        half = seconds / 2 if seconds else UNMEASURED_INTERVAL_S
        self._interval_s = min(max(half, SHORTEST_INTERVAL_S), LONGEST_INTERVAL_S)

    def receive(self, data: bytes, source: Address) -> None:
        self._client.receive(data, source, self._socket.local)

    def start(self, tasks: Tasks) -> None:
        """Most nodes never need to. A second call does nothing."""
        if not self._started:
            self._started = True
            tasks.start_service(self._run)

    async def _run(self) -> None:
        while True:
            await self.refresh()
            await trio.sleep(self._interval_s)

    async def refresh(self) -> Address | None:
        """Returns the address, if a server has told it now."""
        family, netcheck = self._socket.local.family, self._netcheck
        paths = [
            (path, path is peer.path) for peer, path in self._observers.helpers() if peer.record.supernode
        ]
        kept_alive = [path.remote for path, in_use in paths if in_use]
        servers = [*kept_alive, *await self._observers.dedicated()]
        if netcheck.own_record().supernode:
            servers += self._observers.supernode_addresses()
        servers = widest(list(dict.fromkeys(servers)))
        if not servers or any(each in servers for each in kept_alive):
            netcheck.forget_answer(family)
            return None
        for server in servers:
            asked = await self._client.ask(self._socket, server)
            self._client.forget(asked)
            # Silence leaves the last answer standing: a server that is down has not closed our port.
            if asked.reply and asked.reply.mapped:
                netcheck.take_answer(server, asked.reply.mapped)
                return asked.reply.mapped
        return None
