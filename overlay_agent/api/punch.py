"""A hole through two NATs, for a program that has its own signalling and wants only a UDP socket."""

import socket
from collections.abc import Iterable
from contextlib import ExitStack

from attrs import frozen

from overlay_agent.api.loops import require_trio
from overlay_agent.base.errors import InputError
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.nat.traversal.context import REFRESH_S
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.nat.traversal.standalone.attempt import Signalling, open_hole
from overlay_agent.system.host import open_system_host
from overlay_agent.system.udp import SystemUdpSocket
from peers.address_text import STUN_PORT, HostPort, Transport, parse_address
from peers.hole_probes import MARK
from planner.traversal.plan import Method, Plan


@frozen(kw_only=True)
class Hole:
    """An open path. The socket is plain and blocking, and the caller must close it.

    NATs forget a quiet path. Whenever nothing was sent to one of `keepalive_to` for `keepalive_s` seconds,
    send it any datagram; QUIC, DTLS and RTP all drop `keepalive_data` unread.
    """

    socket: socket.socket
    remote: tuple[str, int]
    plan: Plan
    keepalive_to: tuple[tuple[str, int], ...]
    keepalive_s: float = REFRESH_S
    keepalive_data: bytes = bytes([MARK])


async def punch(
    signalling: Signalling, *, stun: str | Iterable[str], max_method: Method | str = Method.BIRTHDAY
) -> Hole:
    """Opens a direct UDP path to the peer at the other end of `signalling`, which calls this alike.

    It waits for that peer without a limit, and raises PeerUnreachableError, with the reason, once nothing
    is left to try. The peer must be trusted: it says where up to a few thousand small packets go.
    """
    require_trio("punch")
    servers, settings = _parse_servers(stun), TraversalSettings(max_method=_parse_method(max_method))
    with ExitStack() as unless_returned:

        def take(taken: UdpSocket) -> socket.socket:
            assert isinstance(taken, SystemUdpSocket)
            return unless_returned.enter_context(taken.detach())

        async with open_system_host() as host:
            opened = await open_hole(host, signalling, servers, settings, take)
        unless_returned.pop_all()
    return Hole(
        socket=opened.socket,
        remote=(opened.remote.ip, opened.remote.port),
        plan=opened.plan,
        keepalive_to=tuple((ip, port) for ip, port in opened.refresh),
    )


def _parse_servers(stun: str | Iterable[str]) -> list[HostPort]:
    servers = [parse_address(text, STUN_PORT) for text in ([stun] if isinstance(stun, str) else stun)]
    if not servers:
        raise InputError("Name at least one STUN server: there is no built-in one.")
    for server in servers:
        if server.transport is not Transport.UDP:
            raise InputError(f"{server} is asked over {server.transport}, which says nothing about UDP.")
    return servers


def _parse_method(text: str) -> Method:
    try:
        return Method(text)
    except ValueError:
        raise InputError(f"{text!r} is not a method: use one of {', '.join(Method)}.") from None
