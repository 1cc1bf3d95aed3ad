"""Real TCP listeners and connections."""

import errno
import socket
from collections.abc import Callable

import trio

from overlay_agent.base.sockets import TcpConnection, TcpListener
from overlay_agent.system.native import NATIVE
from overlay_agent.system.operating_system import try_option
from overlay_agent.system.udp import socket_family
from planner.address import Address
from planner.scope import Scope, scope_of

BACKLOG = 1024
# Out of descriptors or memory: the connection stays queued, so trying again at once would spin.
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)
EXHAUSTED_PAUSE_S = 0.1
# Where a line is narrower than its ends believe and ICMP is dropped, Linux repeats a full segment for ever.
# Segments of this size fit into the 1,280 bytes that IPv6 guarantees, at the cost of 1% more headers.
# The handshake announces the size, so it holds in both directions.
MAX_SEGMENT_BYTES = 1220


def _new_socket(ip: str, shared: bool) -> socket.socket:
    sock = socket.socket(socket_family(ip), socket.SOCK_STREAM)
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    NATIVE.prepare_tcp(sock, shared)
    if scope_of(ip) is not Scope.LOOPBACK:
        try_option(sock, socket.IPPROTO_TCP, socket.TCP_MAXSEG, MAX_SEGMENT_BYTES)
    return sock


class SystemTcpListener:
    def __init__(self, local: Address, shared: bool, on_close: Callable[[TcpListener], None]) -> None:
        sock = _new_socket(local.ip, shared)
        try:
            sock.bind(local)
            sock.listen(BACKLOG)
            # Only now, so that our own connections may leave from this port but a second listener is refused.
            NATIVE.share_tcp_port(sock)
        except BaseException:
            sock.close()
            raise
        self.local = Address(*sock.getsockname()[:2])
        self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(sock))
        self._on_close = on_close

    async def accept(self) -> TcpConnection:
        """Raises trio.ClosedResourceError once the listener is closed."""
        while True:
            try:
                stream = await self._listener.accept()
            except OSError as error:
                if error.errno not in _EXHAUSTED:
                    raise
                await trio.sleep(EXHAUSTED_PAUSE_S)
                continue
            try:
                return _connection(stream)
            except OSError:  # reset before we could ask who it was
                stream.socket.close()

    def close(self) -> None:
        self._listener.socket.close()
        self._on_close(self)


async def connect(remote: Address, local: Address | None) -> TcpConnection:
    plain = _new_socket(remote.ip, shared=local is not None and local.port != 0)
    sock = trio.socket.from_stdlib_socket(plain)
    try:
        NATIVE.share_tcp_port(plain)
        if local is not None:
            plain.bind(local)
        await sock.connect(remote)
        return _connection(trio.SocketStream(sock))
    except BaseException:
        sock.close()
        raise


def _connection(stream: trio.SocketStream) -> TcpConnection:
    sock = stream.socket
    return TcpConnection(stream, Address(*sock.getsockname()[:2]), Address(*sock.getpeername()[:2]))
