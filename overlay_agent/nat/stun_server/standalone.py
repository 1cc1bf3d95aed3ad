"""A server on its own sockets: each address listens on a port and the next."""

import errno
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from typing import TypeVar

from attrs import frozen

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.host import Host
from overlay_agent.base.signals import Wakeup
from overlay_agent.base.sockets import TcpListener, UdpSocket
from overlay_agent.base.tasks import open_background
from overlay_agent.nat.stun_server.connections import Connections
from overlay_agent.nat.stun_server.endpoint import Origin, StunEndpoint
from overlay_agent.nat.stun_server.server import StunServer
from peers.address_text import STUNS_PORT, Transport
from peers.stun import Change
from planner.address import Address

RETRY_S, LOOK_AGAIN_S = 1.0, 3600.0

_Send = Callable[[bytes, Address], object]
_Socket = TypeVar("_Socket", UdpSocket, TcpListener)
_ADVICE = {
    errno.EADDRINUSE: "stop what uses that port, or choose another",
    errno.EADDRNOTAVAIL: "name an address of this machine, and its public one with --advertise",
    errno.EACCES: "choose a port above 1023",
}


@frozen
class ServerSite:
    """One IP address, or the two of a full RFC 5780 server. Behind a 1:1 NAT the public ones differ."""

    local_ips: tuple[str, ...]
    port: int
    public_ips: tuple[str, ...]


@frozen
class Tls:
    context: ssl.SSLContext
    port: int = STUNS_PORT


@frozen
class Listening:
    transport: Transport
    address: Address
    other: Address | None


@asynccontextmanager
async def serve_sites(
    host: Host, server: StunServer, sites: Sequence[ServerSite], tls: Tls | None = None
) -> AsyncIterator[list[Listening]]:
    """Serves UDP, TCP and, if given, TLS until the block ends."""
    listening, tasks, connections = [], [], Connections(server)
    with ExitStack() as sockets:
        for site in sites:
            if tls and abs(tls.port - site.port) < 2:
                raise InputError("TCP and TLS each need two ports of their own; choose another --tls-port.")
            udp = {
                public: _bind(sockets, local, partial(host.network.open_udp, on_datagram=_nowhere))
                for public, local in _grid(site, site.port).items()
            }
            for public, endpoint in _endpoints({at: socket.send for at, socket in udp.items()}).items():
                udp[public].on_datagram = partial(server.handle, endpoint)
                listening.append(Listening(Transport.UDP, public, endpoint.other))
            streams: list[tuple[Transport, int, ssl.SSLContext | None]] = [(Transport.TCP, site.port, None)]
            if tls:
                streams.append((Transport.TLS, tls.port, tls.context))
            for transport, port, context in streams:
                grid = _grid(site, port)
                for public, endpoint in _endpoints(dict.fromkeys(grid, _nowhere)).items():
                    listener = _bind(sockets, grid[public], host.network.listen_tcp)
                    tasks.append(partial(connections.serve, listener, endpoint, context))
                    listening.append(Listening(transport, public, endpoint.other))
        async with open_background() as nursery:
            for task in tasks:
                nursery.start_soon(task)
            yield listening


async def follow_sites(
    host: Host,
    server: StunServer,
    plan: Callable[[], Awaitable[list[ServerSite]]],
    tls: Tls | None,
    on_listening: Callable[[list[Listening]], object],
) -> None:
    """Serves what `plan` gives, and anew whenever a change of the machine's addresses changes that."""
    changed, first = Wakeup(host.clock), True
    host.network.watch(changed.set)
    while True:
        try:
            sites = await plan()
            async with serve_sites(host, server, sites, tls) as listening:
                on_listening(listening)
                first = False
                while set(await plan()) == set(sites):
                    await changed.wait(LOOK_AGAIN_S)
        except (InputError, OverlayError):
            if first:
                raise
            # An address went away while it was being opened, or none is left for now.
            await changed.wait(RETRY_S)


def _nowhere(data: bytes, address: Address) -> None:
    """Stands in until there is a real handler, or a connection to send on."""


def _bind(sockets: ExitStack, local: Address, open_socket: Callable[[Address], _Socket]) -> _Socket:
    try:
        socket = open_socket(local)
    except OSError as error:
        advice = _ADVICE.get(error.errno or 0, "check --listen")
        raise OverlayError(f"Cannot listen on {local}: {error.strerror}; {advice}.") from None
    sockets.callback(socket.close)
    return socket


def _grid(site: ServerSite, first_port: int) -> dict[Address, Address]:
    """The local address of each public one."""
    return {
        Address(public, port): Address(local, port)
        for local, public in zip(site.local_ips, site.public_ips, strict=True)
        for port in (first_port, first_port + 1)
    }


def _endpoints(senders: Mapping[Address, _Send]) -> dict[Address, StunEndpoint]:
    """RFC 5780's Table 1. With one IP address there are no alternates at all (§6)."""
    endpoints = {}
    for own, send in senders.items():
        alternates = {
            Change(Change.IP * (other.ip != own.ip) | Change.PORT * (other.port != own.port)): Origin(
                other, via
            )
            for other, via in senders.items()
            if other != own
        }
        endpoints[own] = StunEndpoint(Origin(own, send), alternates if Change.BOTH in alternates else {})
    return endpoints
