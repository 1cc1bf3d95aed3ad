"""Joins streams and datagrams to the node's sessions."""

from collections.abc import Callable

from overlay_agent.apps.streams.datagrams import Datagrams
from overlay_agent.apps.streams.service import Streams
from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.base.context import NodeContext
from overlay_agent.link.course import way_in_use
from overlay_agent.link.layer import LinkLayer
from peers.packets import Frame
from peers.round_trip import Deadline, RoundTrip
from peers.wire.codec import NodeId

_STREAM, _DATAGRAM = Frame.STREAM, Frame.DATAGRAM
# The floor is what the start of a flood takes at 0.4 Mbit/s.
BEHIND_A_BURST = Deadline(floor_s=0.35, timeouts=1)


class LinkTransport:
    """A stream outlives a session: each packet that finds none calls `reconnect`, which must not block."""

    def __init__(self, link: LinkLayer, reconnect: Callable[[NodeId], object]) -> None:
        self._links = link.links
        self._peers = link.peers
        self._reconnect = reconnect

    def send_packets(self, peer_id: bytes, packets: list[bytes]) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            self._links.send_many(peer, _STREAM, packets)
        else:
            self._reconnect(NodeId(peer_id))

    def send_datagram(self, peer_id: bytes, payload: bytes) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            self._links.send_many(peer, _DATAGRAM, [payload])
        else:
            self._reconnect(NodeId(peer_id))

    def room(self, peer_id: bytes) -> int:
        peer = self._peers.get(NodeId(peer_id))
        return self._links.room(peer) if peer else 0

    def round_trip(self, peer_id: bytes) -> RoundTrip:
        peer = self._peers.get(NodeId(peer_id))
        return peer.round_trip if peer else RoundTrip()

    def way(self, peer_id: bytes) -> object:
        peer = self._peers.get(NodeId(peer_id))
        return way_in_use(peer) if peer else None

    def relayed_receipt_timeout(self, peer_id: bytes) -> float | None:
        peer = self._peers.get(NodeId(peer_id))
        if peer is None or peer.path_in_use:
            return None
        return peer.round_trip.allow(BEHIND_A_BURST)

    def held_back(self, peer_id: bytes) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            peer.meter.held_back()


def streams_over_links(
    context: NodeContext, link: LinkLayer, reconnect: Callable[[NodeId], object], settings: StreamSettings
) -> Streams:
    transport, clock = LinkTransport(link, reconnect), context.host.clock
    datagrams = Datagrams(transport, clock, context.counts)
    streams = Streams(transport, datagrams, clock, context.recorder, settings)
    link.links.on_frames_in_order(_STREAM, streams.receive)
    link.links.on_frame(_DATAGRAM, datagrams.receive)
    link.peers.restarted.connect(streams.peer_restarted)
    link.peers.restarted.connect(datagrams.forget)
    link.peers.gone.connect(datagrams.forget)
    return streams
