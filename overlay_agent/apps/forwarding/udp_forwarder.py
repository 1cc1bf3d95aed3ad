"""The forwarding end for UDP: each local socket that sends to the port gets a flow of its own."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import trio

from overlay_agent.apps.forwarding.far_end import FarEnd
from overlay_agent.apps.forwarding.forwarder import ErrorHandler, Forwarder
from overlay_agent.apps.streams.channel import Channel
from overlay_agent.apps.streams.datagrams import Datagrams, Flow
from overlay_agent.base.bugs import contained
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.host import Clock
from overlay_agent.base.sockets import Sent, UdpSocket
from peers.wire.streams import FLOW_NUMBER, MAX_DATAGRAM_BYTES, DatagramKind
from planner.address import Address

# Seconds of silence both ways that end a flow. Longer than WireGuard's two minutes between handshakes.
FLOW_LIFETIME = 180.0
# Seconds before a source whose flow failed may try again.
FLOW_RETRY = 1.0
# Local sources at once. Each query of a DNS client is one, so an old one gives way to a new one.
MAX_FLOWS = 256
# A query that still awaits its answer gives way only when there are this many sources. That is less than
# one service's share of the streams to a peer, since each flow holds a stream.
MAX_FLOWS_IN_A_BURST = 768
# Seconds for which a query may await its answer. Resolvers ask again after this long.
ANSWER_WITHIN = 5.0
# Seconds. A source that has sent for longer holds a conversation, and gives way after all that have not.
ONE_SHOT_WITHIN = 1.0
# Datagrams kept while their flow opens.
MAX_EARLY_DATAGRAMS = 32


class _Source:
    """One local program's socket, and its flow."""

    def __init__(self, now: float) -> None:
        self.early: list[bytes] = []
        self.send: Callable[[bytes], None] | None = None
        self.began_at = self.sent_at = self.active_at = now
        self.unanswered = 0
        self.scope = trio.CancelScope()

    def claim(self, now: float) -> "_Claim":
        converses = self.sent_at - self.began_at > ONE_SHOT_WITHIN
        awaits = not converses and self.unanswered > 0 and now - self.sent_at < ANSWER_WITHIN
        return _Claim(converses, awaits, self.active_at)


class _Claim(NamedTuple):
    """The source with the least claim gives way first."""

    converses: bool
    awaits_answer: bool
    active_at: float


class UdpForwarder(Forwarder):
    """Its flows end with its port, for their answers leave by it."""

    def __init__(
        self,
        sockets: list[UdpSocket],
        far_end: FarEnd,
        on_error: ErrorHandler,
        datagrams: Datagrams,
        clock: Clock,
        counts: Counter[str],
    ) -> None:
        super().__init__(sockets[0].local, far_end, on_error)
        self._sockets = sockets
        self._datagrams = datagrams
        self._now = clock.now
        self._counts = counts
        self._sources: dict[Address, _Source] = {}
        self._told_too_large = False

    def _close_port(self) -> None:
        for udp in self._sockets:
            udp.close()

    async def run(self) -> None:
        with self._listening:
            async with trio.open_nursery() as nursery:
                try:
                    for udp in self._sockets:
                        udp.on_datagram = partial(self._from_program, nursery, udp)
                    await trio.sleep_forever()
                finally:
                    self._close_port()  # Before the nursery ends, which then takes no more tasks.

    def _from_program(self, nursery: trio.Nursery, udp: UdpSocket, data: bytes, address: Address) -> None:
        now = self._now()
        source = self._sources.get(address)
        if source is None:
            if not self._make_room(now):
                self._counts["datagrams_undelivered"] += 1
                return
            source = self._sources[address] = _Source(now)
            nursery.start_soon(contained, self._keep_flow, udp, address, source)
        source.sent_at = source.active_at = now
        source.unanswered += 1
        if len(data) > MAX_DATAGRAM_BYTES and not self._told_too_large:
            self._told_too_large = True
            self._on_error(
                OverlayError(
                    f"Dropped a datagram of {len(data):,} bytes, since a forward carries at most "
                    f"{MAX_DATAGRAM_BYTES:,}. `overlay-agent status` counts any more."
                )
            )
        if source.send:
            source.send(data)
        elif len(source.early) < MAX_EARLY_DATAGRAMS:
            source.early.append(data)
        else:
            self._counts["datagrams_undelivered"] += 1

    def _make_room(self, now: float) -> bool:
        """Ends old flows for a new one. Returns False if there is no room even so."""
        sources = self._sources
        if len(sources) < MAX_FLOWS:
            return True
        for claim, address in sorted((source.claim(now), address) for address, source in sources.items()):
            if len(sources) < (MAX_FLOWS_IN_A_BURST if claim.awaits_answer else MAX_FLOWS):
                break
            # Under a flood, ending flows that are still opening would let none of them ever open.
            if claim.awaits_answer and sources[address].early:
                return False
            sources.pop(address).scope.cancel()
        return True

    async def _keep_flow(self, udp: UdpSocket, address: Address, source: _Source) -> None:
        self.open_count += 1
        try:
            with source.scope:
                try:
                    await self._carry_flow(udp, address, source)
                except OverlayError as error:
                    self._report(error)
                    await trio.sleep(FLOW_RETRY)
        finally:
            self.open_count -= 1
            self._counts["datagrams_undelivered"] += len(source.early)
            if self._sources.get(address) is source:
                del self._sources[address]

    async def _carry_flow(self, udp: UdpSocket, address: Address, source: _Source) -> None:
        def from_service(data: bytes) -> None:
            source.active_at = self._now()
            source.unanswered -= 1
            if udp.send(data, address) is not Sent.OK:
                self._counts["datagrams_undelivered"] += 1

        channel = await self.far_end.open()
        self.last_error = None
        try:
            number, peer, datagrams = await _read_flow_number(channel), channel.peer, self._datagrams
            if number is not None:
                with datagrams.receiving(Flow(peer.id, DatagramKind.FROM_SERVICE, number), from_service):
                    source.send = datagrams.flow_sender(Flow(peer.id, DatagramKind.TO_SERVICE, number))
                    while source.early:
                        source.send(source.early.pop(0))
                    while not channel.finished and self._now() < source.active_at + FLOW_LIFETIME:
                        with trio.move_on_at(source.active_at + FLOW_LIFETIME):
                            await channel.wait_finished()
            if channel.error:
                raise channel.error
        finally:
            source.send = None
            channel.close()


async def _read_flow_number(channel: Channel) -> int | None:
    data = b""
    with suppress(trio.BrokenResourceError):
        while more := await channel.receive(FLOW_NUMBER.size - len(data)):
            data += more
            if len(data) == FLOW_NUMBER.size:
                return int.from_bytes(data)
    return None
