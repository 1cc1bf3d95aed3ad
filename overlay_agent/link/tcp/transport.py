"""Listens for and dials TCP connections, and keeps their number and their idle time bounded."""

import errno
from collections.abc import Callable, Sequence
from functools import partial

import trio
from attrs import field, frozen, validators

from overlay_agent.base.bugs import report_bug
from overlay_agent.base.error_text import error_text
from overlay_agent.base.host import Clock, Network, Timer
from overlay_agent.base.sockets import TcpConnection, TcpListener
from overlay_agent.base.tasks import StartSoon, keep_running
from overlay_agent.link.tcp.carrier import PacketHandler, TcpCarrier
from overlay_agent.link.tcp.pool import ConnectionPool
from overlay_agent.link.tcp.proxy import Proxy, open_tunnel
from peers.round_trip import Deadline, RoundTrip
from peers.ticket import HostName
from planner.address import Address
from planner.scope import Scope, scope_of

MAX_DIALLED = 64  # a node needs a few: its homes, and supernodes that it looks things up at
ACCEPT_ERROR_PAUSE_S = 0.1
# Callers get at most one open file in this many, whatever the settings say. Forwarding may take half.
MEMBERS_SHARE, STRANGERS_SHARE = 4, 10
TIMEOUTS_ALLOWED = 4  # a proxy takes two round trips, and a packet may be lost


@frozen(kw_only=True)
class TcpSettings:
    max_connections: int = field(default=500, validator=validators.ge(1))
    max_strangers: int = field(default=100, validator=validators.ge(1))
    connect_timeout_s: float = field(default=8.0, validator=validators.gt(0))
    # How long a new connection has to authenticate.
    handshake_timeout_s: float = field(default=10.0, validator=validators.gt(0))
    # A connection goes after between one and two such spells with no whole packet.
    idle_timeout_s: float = field(default=120.0, validator=validators.gt(0))


@frozen
class DialFailure:
    # A clause for each way that was tried.
    reason: str
    # The far host answered that nothing listens.
    refused: bool


class TcpTransport:
    """Calls `on_closed` once for each carrier, whoever closed it, and never from inside `dial` or `close`."""

    def __init__(
        self,
        network: Network,
        clock: Clock,
        start_soon: StartSoon,
        on_packet: PacketHandler,
        on_closed: Callable[[TcpCarrier], object],
        proxy: Proxy | None = None,
        settings: TcpSettings | None = None,
        round_trip: RoundTrip | None = None,
    ) -> None:
        self._network = network
        self._clock = clock
        self._on_packet = on_packet
        self._on_closed = on_closed
        self._proxy = proxy
        self._settings = settings or TcpSettings()
        # This node's own line, by which the settings' time-outs are stretched.
        self._round_trip = round_trip or RoundTrip()
        # Why the latest connection that this node dialled came to nothing, until one succeeds.
        self.last_failure: DialFailure | None = None
        sockets = network.max_sockets()
        self._strangers = ConnectionPool(min(self._settings.max_strangers, sockets // STRANGERS_SHARE))
        self._members = ConnectionPool(min(self._settings.max_connections, sockets // MEMBERS_SHARE))
        self._dialled = ConnectionPool(MAX_DIALLED)
        self._listeners: list[TcpListener] = []
        self._watches: dict[TcpCarrier, Timer] = {}
        self._start_soon = start_soon

    @property
    def connections(self) -> int:
        return len(self._strangers) + len(self._members) + len(self._dialled)

    def listen(self, address: Address) -> Address:
        """Returns the bound address. Raises OSError."""
        listener = self._network.listen_tcp(address)
        self._listeners.append(listener)
        self._start_soon(partial(keep_running, partial(self._accept, listener)))
        return listener.local

    def stop_listening(self) -> None:
        """Connections that are already open stay."""
        while self._listeners:
            self._listeners.pop().close()

    def dial(self, address: Address, names: Sequence[HostName] = ()) -> TcpCarrier:
        """The carrier queues what is sent until it has connected. A proxy is asked for `names` first."""
        carrier = TcpCarrier(Address(address.family.wildcard, 0), address, dialled=True, on_trust=self._trust)
        self._dialled.take(carrier)
        self._start_soon(partial(self._serve, carrier, None, names))
        return carrier

    @staticmethod
    def trust(carrier: object) -> None:
        """A path was proved on it. Beside a UDP path that is done by a probe, and not by the handshake."""
        if isinstance(carrier, TcpCarrier):
            carrier.trust()

    def close_orphans(self) -> None:
        """Closes the connections from an address that the machine has lost. TCP would wait for minutes."""
        live = self._network.local_ips()
        for carrier in list(self._watches):
            ip = carrier.local.ip
            if (
                ip not in live
                and ip != self._network.source_ip(carrier.remote.ip)
                and scope_of(ip) > Scope.LOOPBACK
            ):
                carrier.close("this machine lost the address that it came from")

    async def _accept(self, listener: TcpListener) -> None:
        while listener in self._listeners:
            try:
                connection = await listener.accept()
            except (OSError, trio.ClosedResourceError):
                await trio.sleep(ACCEPT_ERROR_PAUSE_S)
                continue
            carrier = TcpCarrier(connection.local, connection.remote, dialled=False, on_trust=self._trust)
            self._strangers.take(carrier)
            self._start_soon(partial(self._serve, carrier, connection))

    async def _serve(
        self, carrier: TcpCarrier, connection: TcpConnection | None, names: Sequence[HostName] = ()
    ) -> None:
        try:
            with carrier.scope:
                early = b""
                if connection is None:
                    connection, early = await self._connect(carrier, names)
                if connection is not None:
                    carrier.local = connection.local
                    self._watch(carrier, self._allow(self._settings.handshake_timeout_s))
                    await carrier.carry(connection.stream, early, self._on_packet)
        except Exception as error:
            carrier.close("this node met an internal error")
            report_bug(error)
        finally:
            carrier.close("the node is stopping")
            for seats in (self._strangers, self._members, self._dialled):
                seats.leave(carrier)
            if watch := self._watches.pop(carrier, None):
                watch.cancel()
            if connection is not None:
                await trio.aclose_forcefully(connection.stream)
        self._on_closed(carrier)

    async def _connect(
        self, carrier: TcpCarrier, names: Sequence[HostName]
    ) -> tuple[TcpConnection | None, bytes]:
        """A proxy that is set may be stale, or may refuse this port, so the plain way is tried after it."""
        failures, proxy, remote = [], self._proxy, carrier.remote
        targets = [*(f"{name.host}:{name.port}" for name in names), str(remote)]
        proxied = targets if proxy and proxy.serves(remote.ip, names) else []
        refused = False
        for target in [*proxied, None]:
            way = f"asking the proxy {proxy} for {target}" if target else f"connecting to {remote}"
            try:
                with trio.fail_after(self._allow(self._settings.connect_timeout_s)):
                    if proxy is None or target is None:
                        return await self._network.connect_tcp(remote), b""
                    tunnel = await open_tunnel(self._network, proxy, target)
                    carrier.proxy = str(proxy)
                    return tunnel
            except trio.TooSlowError:
                failures.append(f"{way} timed out")
            except OSError as error:
                refused = target is None and error.errno == errno.ECONNREFUSED
                known = error.errno is not None and error.errno > 0
                failures.append(f"{way} failed: {error_text(error.errno or 0) if known else error}")
        self.last_failure = DialFailure(", and ".join(failures), refused)
        carrier.close(self.last_failure.reason)
        return None, b""

    def _allow(self, floor_s: float) -> float:
        return self._round_trip.allow(Deadline(floor_s, TIMEOUTS_ALLOWED))

    def _trust(self, carrier: TcpCarrier) -> None:
        if carrier.dialled:
            self.last_failure = None
        else:
            self._strangers.leave(carrier)
            self._members.take(carrier)

    def _watch(self, carrier: TcpCarrier, delay: float) -> None:
        self._watches[carrier] = self._clock.call_later(delay, partial(self._check, carrier))

    def _check(self, carrier: TcpCarrier) -> None:
        if not carrier.trusted:
            carrier.close("nothing on it authenticated in time")
        elif carrier.take_packet_count() == 0:
            carrier.close("it fell silent")
        else:
            self._watch(carrier, self._settings.idle_timeout_s)
