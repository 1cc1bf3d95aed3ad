"""Asks a reflector at which address it sees a new socket."""

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.nat.traversal.budget import SetbackError
from overlay_agent.nat.traversal.end import Reflector
from overlay_agent.netcheck.stun_client import Client
from planner.address import Address
from planner.traversal.plan import Finding

# A copy sent again leaves by the same mapping, so it still shows the port of the first.
_WAITS_S = (0.3, 0.4, 0.6, 0.9)


class Measurement:
    """Sending is apart from making and from waiting, so that packets can go out back to back."""

    def __init__(self, host: Host, socket: UdpSocket, reflector: Reflector) -> None:
        client = Client(host, socket.local.ip)
        client.listen_on(socket)
        self._transaction = client.prepare(socket, reflector.address)
        self._waits = [max(wait, reflector.round_trip.timeout) for wait in _WAITS_S]

    def send(self) -> None:
        self._transaction.send()

    async def result(self) -> Address:
        first, *later = self._waits
        if not self._transaction.reply:
            await self._transaction.wait(first)
        reply = self._transaction.reply or await self._transaction.repeat(later)
        if reply and reply.mapped:
            return reply.mapped
        raise SetbackError(Finding.NO_MEASUREMENT)
