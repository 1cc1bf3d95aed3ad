"""Datagrams: sent once, in no order. They bypass QUIC, whose own must fit in one small packet."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import trio

from overlay_agent.apps.streams.transport import Transport
from overlay_agent.base.decisions import Named
from overlay_agent.base.errors import InputError
from peers.wire.streams import FLOW_NUMBER, MAX_DATAGRAM_BYTES, DatagramKind

# Datagrams that wait for the application: 2 MiB at worst. The oldest gives way, since it is the stalest.
MAX_WAITING = 256


_FLOW_PREFIX_BYTES = 1 + FLOW_NUMBER.size
_PLAIN = bytes([DatagramKind.PLAIN])


class Flow(NamedTuple):
    """One direction of a UDP conversation with a service. The node that exposes it chose the number."""

    peer_id: bytes
    direction: DatagramKind
    number: int

    @property
    def prefix(self) -> bytes:
        return bytes([self.direction]) + FLOW_NUMBER.pack(self.number)


class Datagrams:
    def __init__(self, transport: Transport, counts: Counter[str]) -> None:
        self._transport = transport
        self._counts = counts
        self._waiting: deque[tuple[Named, bytes]] = deque(maxlen=MAX_WAITING)
        self._readers = trio.lowlevel.ParkingLot()
        self._flows: dict[tuple[bytes, bytes], Callable[[bytes], object]] = {}
        self._closed = False
        # Whose datagrams reach the application. Those of a service's flows have passed its list.
        self.is_welcome: Callable[[bytes], bool] = lambda peer_id: True

    def send(self, peer: Named, data: bytes) -> None:
        check_size(data)
        self._transport.send_datagram(peer.id, _PLAIN + data)

    async def next(self) -> tuple[Named, bytes]:
        await trio.lowlevel.checkpoint()
        while not self._waiting:
            if self._closed:
                raise trio.ClosedResourceError("This node has stopped.")
            await self._readers.park()
        return self._waiting.popleft()

    def flow_sender(self, flow: Flow) -> Callable[[bytes], None]:
        """What is too large is lost, as on any network."""
        prefix = flow.prefix

        def send(data: bytes) -> None:
            if len(data) <= MAX_DATAGRAM_BYTES:
                self._transport.send_datagram(flow.peer_id, prefix + data)
            else:
                self._counts["datagrams_too_large"] += 1

        return send

    @contextmanager
    def receiving(self, flow: Flow, handler: Callable[[bytes], object]) -> Iterator[None]:
        key = flow.peer_id, flow.prefix
        self._flows[key] = handler
        try:
            yield
        finally:
            if self._flows.get(key) is handler:
                del self._flows[key]

    def receive(self, peer: Named, payload: bytes, direct: bool = True) -> None:
        """Parses outside bytes."""
        if handler := self._flows.get((peer.id, payload[:_FLOW_PREFIX_BYTES])):
            handler(payload[_FLOW_PREFIX_BYTES:])
        elif payload[:1] == _PLAIN and len(payload) <= 1 + MAX_DATAGRAM_BYTES and self.is_welcome(peer.id):
            if len(self._waiting) == MAX_WAITING:
                self._counts["datagrams_unread"] += 1
            self._waiting.append((peer, payload[1:]))
            self._readers.unpark()
        else:
            self._counts["datagrams_undelivered"] += 1

    def close(self) -> None:
        self._closed = True
        self._readers.unpark_all()


def check_size(data: bytes) -> None:
    if len(data) > MAX_DATAGRAM_BYTES:
        raise InputError(
            f"A datagram holds at most {MAX_DATAGRAM_BYTES:,} bytes, and this one has {len(data):,}: "
            "use a message or a stream."
        )
