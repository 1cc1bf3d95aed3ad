"""A node's streams: its connections with peers, and the services that they may open."""

import math
from collections.abc import Callable
from functools import partial
from itertools import groupby
from operator import itemgetter

import trio

from overlay_agent.apps.streams.channel import Channel, Service
from overlay_agent.apps.streams.connection import Connection
from overlay_agent.apps.streams.datagrams import Datagrams
from overlay_agent.apps.streams.refusals import refusal_error
from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.apps.streams.shares import StreamShares
from overlay_agent.apps.streams.transport import Transport
from overlay_agent.apps.streams.window import WindowBudget
from overlay_agent.base.decisions import Named, Recorder
from overlay_agent.base.decisions.stream import StreamsLost
from overlay_agent.base.errors import InputError, OverlayError, PeerUnreachableError
from overlay_agent.base.host import Clock
from peers.wire.streams import CONNECTION_ID_BYTES, GONE, Refusal, destination_id, is_quic, opens_connection

# Each stream may hold INITIAL_CREDIT unread bytes, so these also bound memory.
MAX_STREAMS_PER_CONNECTION = 1024
# Forwards leave this many to `pipe` and the API, whose streams do not wait.
KEPT_FROM_FORWARDS = 16
MAX_INCOMING_STREAMS = 4096
MAX_CONNECTIONS = 1024
# A peer dials once, and again when it restarts. The older connections are then dead.
MAX_ANSWERED_PER_PEER = 2
# Seconds that a peer which answers packets may take to accept or refuse a stream.
ANSWER_TIMEOUT = 60.0
# Where nearly every packet has its connection's id.
_short_id = itemgetter(slice(1, 1 + CONNECTION_ID_BYTES))

ChannelHandler = Callable[[Channel], None]


class Streams:
    """Packets leave through `transport`, and arrive through `receive`."""

    def __init__(
        self,
        transport: Transport,
        datagrams: Datagrams,
        clock: Clock,
        recorder: Recorder,
        settings: StreamSettings,
    ) -> None:
        self.transport = transport
        self.settings = settings
        self._clock = clock
        self._recorder = recorder
        self._handlers: dict[Service, ChannelHandler] = {}
        self._dialled: dict[bytes, Connection] = {}
        self._answered: list[Connection] = []
        self._shares: dict[bytes, StreamShares] = {}
        self._closed = False
        self._leaving = False
        self.connections_by_id: dict[tuple[bytes, bytes], Connection] = {}
        self.budget = WindowBudget()
        self.datagrams = datagrams

    def serve(self, service: Service, handler: ChannelHandler) -> None:
        """`handler` must not block, and must see that each channel is accepted or refused."""
        self.need_unused(service)
        self._handlers[service] = handler

    def need_unused(self, service: Service) -> None:
        if service in self._handlers:
            raise InputError(f"This node already has a service named {service.name}: choose another name.")

    def stop_serving(self, service: Service) -> None:
        self._handlers.pop(service, None)

    @property
    def services(self) -> list[Service]:
        return list(self._handlers)

    def open_count(self, service: Service) -> int:
        return sum(
            each.service == service for answered in self._answered for each in answered.channels.values()
        )

    def problem(self) -> str | None:
        waiting = [
            f"{count:,} for {shares.peer_name}:{service.name}"
            for shares in self._shares.values()
            for service, count in shares.waiting.items()
        ]
        if not waiting:
            return None
        return (
            f"Connections are waiting ({', '.join(waiting)}), because a service has its share of the "
            f"{MAX_STREAMS_PER_CONNECTION:,} streams to one peer: close those that are idle."
        )

    async def open(
        self, peer: Named, service: Service, *, enquiry: bool = False, wait: bool = False
    ) -> Channel:
        """Raises RefusedError or PeerUnreachableError.

        With `wait`, it keeps to the service's share of the streams to that peer, and waits for its turn.
        """
        await trio.lowlevel.checkpoint_if_cancelled()
        if peer.id not in self._shares:
            self._shares[peer.id] = StreamShares(peer.name, MAX_STREAMS_PER_CONNECTION - KEPT_FROM_FORWARDS)
        shares = self._shares[peer.id]
        try:
            if wait:
                await shares.take(service)
            else:
                shares.take_at_once(service)
        finally:
            self._forget_if_unused(peer)
        give_back = partial(self._give_back, peer, service)
        try:
            channel = await self._open(peer, service, enquiry)
        except BaseException:
            give_back()
            raise
        if channel.finished:
            give_back()
        else:
            channel.on_finished.append(give_back)
        return channel

    def _give_back(self, peer: Named, service: Service) -> None:
        self._shares[peer.id].give_back(service)
        self._forget_if_unused(peer)

    def _forget_if_unused(self, peer: Named) -> None:
        if self._shares[peer.id].unused:
            del self._shares[peer.id]

    async def _open(self, peer: Named, service: Service, enquiry: bool) -> Channel:
        kept = self._dialled.get(peer.id)
        channel = await self._ask(peer, service, enquiry)
        if kept and kept.forgotten_by_peer and channel.error and not channel.was_accepted:
            # The peer restarted since we last spoke. It has seen none of our data, so asking again is safe.
            channel = await self._ask(peer, service, enquiry)
        if channel.refusal is not None:
            raise refusal_error(channel.refusal, peer.name, service)
        if channel.error and not channel.was_accepted:
            raise channel.error
        return channel

    def send_frame(self, peer: Named, frame: bytes) -> Connection | None:
        """Returns the connection that carries it, or None if there is no room for it now."""
        if self._closed or (peer.id not in self._dialled and len(self._dialled) >= MAX_CONNECTIONS):
            return None
        connection = self._dialled.get(peer.id) or self._dial(peer)
        return connection if connection.send_frame(frame) else None

    def frames_moved_at(self, peer: Named) -> float:
        return max((each.frames_moved_at for each in self._connections_with(peer)), default=-math.inf)

    def receive(self, peer: Named, payloads: list[bytes]) -> None:
        """Parses outside bytes."""
        for connection_id, packets in groupby(payloads, _short_id):
            if connection := self.connections_by_id.get((peer.id, connection_id)):
                connection.quic.receive(list(packets))
            else:
                for packet in packets:
                    self._receive_one(peer, packet)

    def _receive_one(self, peer: Named, payload: bytes) -> None:
        if not is_quic(payload):
            if payload.startswith(GONE):
                self._gone(peer, payload[1:])
        elif connection := self.connections_by_id.get((peer.id, destination_id(payload))):
            connection.quic.receive([payload])
        elif opens_connection(payload) and not self._closed:
            self._answer(peer, payload)
        else:
            self.transport.send_packets(peer.id, [GONE + destination_id(payload)])

    def peer_restarted(self, peer: Named) -> None:
        """Makes each connection ask at once whether the peer still knows it."""
        for connection in self._connections_with(peer):
            connection.quic.ping()

    def cut_off(self, peer_id: bytes) -> None:
        """The peer is shut out, or has shut this node out, so its streams must not wait for it to return."""
        for connection in self._connections():
            if connection.peer.id == peer_id:
                connection.end("one of the two is no longer admitted by the other")

    def take_no_more(self) -> None:
        """The node is about to stop: open streams go on, and peers get no new ones."""
        self._leaving = True

    @property
    def is_delivering(self) -> bool:
        return any(connection.is_delivering for connection in self._connections())

    def close(self) -> None:
        """Tells the peers, so call it while the transport still works."""
        self._closed = True
        self.datagrams.close()
        for connection in self._connections():
            for channel in tuple(connection.channels.values()):
                channel.finish(OverlayError("This node has stopped."))
            connection.end("this node has stopped")

    def channel_offered(self, connection: Connection, channel: Channel) -> None:
        service = channel.service
        handler = self._handlers.get(service)
        if handler is None:
            other_kind = Service(service.name, not service.udp) in self._handlers
            channel.refuse(Refusal.WRONG_TRANSPORT if other_kind else Refusal.UNKNOWN_SERVICE)
        elif (
            self._leaving
            or len(connection.channels) > MAX_STREAMS_PER_CONNECTION
            or sum(len(answered.channels) for answered in self._answered) > MAX_INCOMING_STREAMS
        ):
            channel.refuse(Refusal.BUSY)
        else:
            handler(channel)

    def add_connection_id(self, connection: Connection, connection_id: bytes) -> None:
        self.connections_by_id[connection.peer.id, connection_id] = connection

    def remove_connection_id(self, connection: Connection, connection_id: bytes) -> None:
        self.connections_by_id.pop((connection.peer.id, connection_id), None)

    def connection_ended(self, connection: Connection, why: str) -> None:
        if connection.dialled:
            del self._dialled[connection.peer.id]
        else:
            self._answered.remove(connection)
        if count := len(connection.channels):
            reason = f"Open streams were lost: {why}."
            self._recorder.log(StreamsLost(count), reason, connection.peer)

    async def _ask(self, peer: Named, service: Service, enquiry: bool) -> Channel:
        connection = self._dialled.get(peer.id) or self._dial(peer)
        if len(connection.channels) >= MAX_STREAMS_PER_CONNECTION:
            raise OverlayError(
                f"{MAX_STREAMS_PER_CONNECTION} streams to {peer.name} are open already: close some first."
            )
        channel = connection.open(service, enquiry=enquiry)
        try:
            with trio.move_on_after(ANSWER_TIMEOUT):
                await channel.wait_answered()
                return channel
            raise PeerUnreachableError(
                f"{peer.name} neither accepted nor refused a stream within {ANSWER_TIMEOUT:.0f} s."
            )
        except BaseException:
            channel.reset()
            raise

    def _dial(self, peer: Named) -> Connection:
        if self._closed:
            raise trio.ClosedResourceError("This node has stopped.")
        if len(self._dialled) >= MAX_CONNECTIONS:
            raise OverlayError(f"This node has streams to {MAX_CONNECTIONS} peers already: close some first.")
        connection = Connection(self, peer, self._clock)
        self._dialled[peer.id] = connection
        return connection

    def _answer(self, peer: Named, packet: bytes) -> None:
        earlier = [connection for connection in self._answered if connection.peer.id == peer.id]
        if len(earlier) >= MAX_ANSWERED_PER_PEER:
            stalest = min(earlier, key=lambda old: (old.quic.established, old.quic.heard_at))
            stalest.end("it has restarted")
        if len(self._answered) >= MAX_CONNECTIONS:
            return
        self.peer_restarted(peer)
        connection = Connection(self, peer, self._clock, packet)
        # Until our first packet arrives, the dialler calls the connection by an id of its own making.
        connection.connection_id_issued(destination_id(packet))
        self._answered.append(connection)
        connection.quic.receive([packet])

    def _gone(self, peer: Named, connection_id: bytes) -> None:
        for connection in self._connections_with(peer):
            if connection.quic.peer_connection_id == connection_id:
                connection.end_as_forgotten()

    def _connections(self) -> list[Connection]:
        return [*self._dialled.values(), *self._answered]

    def _connections_with(self, peer: Named) -> list[Connection]:
        return [connection for connection in self._connections() if connection.peer.id == peer.id]
