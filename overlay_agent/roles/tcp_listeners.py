"""The TCP ports on which a supernode takes members whose UDP is blocked."""

from collections.abc import Sequence

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.role import ListenerFailed
from overlay_agent.link.sockets import Sockets
from overlay_agent.link.tcp.transport import TcpTransport
from peers.record import MAX_ADDRESSES
from planner.address import Address, Family
from planner.scope import Scope, scope_of


class TcpListeners:
    def __init__(
        self, sockets: Sockets, transport: TcpTransport, extra_ports: Sequence[int], recorder: Recorder
    ) -> None:
        self._sockets = sockets
        self._transport = transport
        self._extra_ports = extra_ports
        self._recorder = recorder
        self._bound: dict[Family, Address] = {}
        self._open: dict[Family, list[int]] = {}

    def open(self, advertised: Sequence[Address], forwarded: Sequence[Address]) -> tuple[Address, ...]:
        """Listens, and gives the addresses to advertise. A NAT passes no TCP unless told to."""
        bound = {family: each.local for family, each in self._sockets.main.items()}
        if bound != self._bound:
            self.close()
            self._bound = bound
            self._open = {family: self._listen(local) for family, local in bound.items()}
        local = self._sockets.local_addresses()
        listeners = []
        for address in advertised:
            if address in local or address in forwarded or scope_of(address.ip) is Scope.LOOPBACK:
                for port in self._open.get(address.family, ()):
                    is_main = port == self._sockets.main[address.family].local.port
                    listeners.append(address if is_main else Address(address.ip, port))
        return tuple(listeners[:MAX_ADDRESSES])

    def close(self) -> None:
        if self._open:
            self._bound, self._open = {}, {}
            self._transport.stop_listening()

    def _listen(self, local: Address) -> list[int]:
        ports = []
        for port in dict.fromkeys((local.port, *self._extra_ports)):
            address = Address(local.ip, port)
            try:
                self._transport.listen(address)
                ports.append(port)
            except OSError as error:
                reason = f"Cannot listen on TCP {address}: {error.strerror or error}."
                self._recorder.log(ListenerFailed(address), reason)
        return ports
