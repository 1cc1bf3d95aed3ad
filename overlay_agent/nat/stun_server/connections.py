"""STUN over TCP and TLS."""

import ssl
from collections import Counter
from contextlib import suppress

import trio
from attrs import evolve

from overlay_agent.base.sockets import TcpConnection, TcpListener
from overlay_agent.nat.stun_server.endpoint import Origin, StunEndpoint
from overlay_agent.nat.stun_server.server import StunServer
from peers import stun
from planner.scope import site_key

MAX_CONNECTIONS = 900  # under the usual limit of 1,024 descriptors
MAX_CONNECTIONS_PER_SOURCE = 32
IDLE_S = 60.0  # a client keeps its connection while it needs the mapping (RFC 8489 §6.2.2)
READ_BYTES = 4096


class Connections:
    def __init__(self, server: StunServer) -> None:
        self._server = server
        self._open: Counter[str | bytes] = Counter()

    async def serve(self, listener: TcpListener, endpoint: StunEndpoint, tls: ssl.SSLContext | None) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                connection = await listener.accept()
                key = site_key(connection.remote.ip)
                full = self._open[key] >= MAX_CONNECTIONS_PER_SOURCE or self._open.total() >= MAX_CONNECTIONS
                if full or not self._server.admit_connection(connection.remote.ip, tls=tls is not None):
                    self._server.counts.rate_limited += 1
                    await trio.aclose_forcefully(connection.stream)
                else:
                    self._open[key] += 1
                    nursery.start_soon(self._serve_one, connection, key, endpoint, tls)

    async def _serve_one(
        self, connection: TcpConnection, key: str | bytes, endpoint: StunEndpoint, tls: ssl.SSLContext | None
    ) -> None:
        stream: trio.abc.Stream = connection.stream
        if tls:
            stream = trio.SSLStream(connection.stream, tls, server_side=True, https_compatible=True)
        replies: list[bytes] = []
        endpoint = evolve(
            endpoint, origin=Origin(endpoint.origin.address, lambda data, _: replies.append(data))
        )
        pending = b""
        try:
            with suppress(trio.BrokenResourceError, stun.StunError), trio.move_on_after(IDLE_S) as idle:
                while chunk := await stream.receive_some(READ_BYTES):
                    pending += chunk
                    while len(pending) >= 4 and len(pending) >= (length := stun.message_length(pending)):
                        message, pending = pending[:length], pending[length:]
                        if not self._server.handle_streamed(endpoint, message, connection.remote):
                            return
                        # Only a whole message counts, or a byte a minute would hold the connection.
                        idle.deadline = trio.current_time() + IDLE_S
                        while replies:
                            await stream.send_all(replies.pop())
        finally:
            self._open[key] -= 1
            if not self._open[key]:
                del self._open[key]
            await trio.aclose_forcefully(stream)
