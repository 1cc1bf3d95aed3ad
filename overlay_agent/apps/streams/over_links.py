"""Joins streams and datagrams to the node's sessions."""

import math
from collections.abc import Callable

from overlay_agent.apps.streams.datagrams import Datagrams
from overlay_agent.apps.streams.service import Streams
from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.base.context import NodeContext
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Parcel
from peers.packets import Frame
from peers.round_trip import RoundTrip
from peers.wire.codec import NodeId

_STREAM, _DATAGRAM = Frame.STREAM, Frame.DATAGRAM
# Under a lasting overload, a datagram that has waited this long gives way to newer ones.
FRESH_S = 0.05


class LinkTransport:
    """A stream outlives a session: each packet that finds none calls `reconnect`, which must not block."""

    def __init__(self, link: LinkLayer, reconnect: Callable[[NodeId], object]) -> None:
        self._links = link.links
        self._peers = link.peers
        self._pacing = link.pacing
        self._requests = link.requests
        self._reconnect = reconnect

    def send_packets(self, peer_id: bytes, packets: list[bytes], talks: bool = False) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            if talks:
                self._peers.talk(peer)
            self._links.send_many(peer, _STREAM, packets)
        else:
            self._reconnect(NodeId(peer_id))

    def send_datagram(self, peer_id: bytes, payload: bytes) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            self._peers.talk(peer)
            self._links.send_paced(peer, _DATAGRAM, [payload], b"", _DATAGRAM, FRESH_S, "datagrams_over_rate")
        else:
            self._reconnect(NodeId(peer_id))

    def room(self, peer_id: bytes) -> int:
        peer = self._peers.get(NodeId(peer_id))
        return self._links.room(peer) if peer else 0

    def round_trip(self, peer_id: bytes) -> RoundTrip:
        peer = self._peers.get(NodeId(peer_id))
        return peer.round_trip if peer else RoundTrip()

    def quota(self, peer_id: bytes) -> float:
        peer = self._peers.get(NodeId(peer_id))
        return self._pacing.room(peer) if peer else math.inf

    def wait_for_quota(self, peer_id: bytes, wake: Callable[[], bool]) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            self._pacing.wait(peer, wake)

    def on_frame(self, peer_id: bytes, frame: bytes) -> None:
        if peer := self._peers.get(NodeId(peer_id)):
            self._requests.on_large_frame(peer, frame)


class _FrameStreams:
    def __init__(self, link: LinkLayer, streams: Streams) -> None:
        self._links = link.links
        self._streams = streams

    def send(self, peer: Peer, frame: bytes) -> Parcel | None:
        if path := peer.path_in_use:
            self._links.note_large(peer, path, len(frame))
        return self._streams.send_frame(peer, frame)

    def moved_at(self, peer: Peer) -> float:
        return self._streams.frames_moved_at(peer)


def streams_over_links(
    context: NodeContext, link: LinkLayer, reconnect: Callable[[NodeId], object], settings: StreamSettings
) -> Streams:
    transport, clock = LinkTransport(link, reconnect), context.host.clock
    datagrams = Datagrams(transport, context.counts)
    streams = Streams(transport, datagrams, clock, context.recorder, settings)
    link.links.on_frames_in_order(_STREAM, streams.receive)
    link.links.on_frame(_DATAGRAM, datagrams.receive)
    link.peers.restarted.connect(streams.peer_restarted)
    link.requests.streams = _FrameStreams(link, streams)
    return streams
