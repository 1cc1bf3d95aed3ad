"""Carrying end-to-end packets across the overlay. A relay sees only the envelope."""

from overlay_agent.base.context import NodeContext
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.relay_load import RelayLoad
from overlay_agent.overlay.settings import OverlaySettings
from peers.packets import ENVELOPE, Frame
from peers.record import Record
from peers.routing import bucket, distance
from peers.wire.codec import MalformedError, NodeId
from peers.wire.overlay import MAX_HOPS

# Peers still hold the old record for a while after a step down.
GRACE_S = 60.0
# A packet that cannot get nearer may go sideways, but not for long.
DETOUR_HOPS = 4
# The two ends slow down for a queue here, so it can be longer than that of their own datagrams.
FRESH_S = 0.25


class Relay:
    def __init__(
        self,
        context: NodeContext,
        own: OwnRecord,
        link: LinkLayer,
        supernodes: LinkedSupernodes,
        settings: OverlaySettings,
    ) -> None:
        self._now = context.host.clock.now
        self._own = own
        self._peers = link.peers
        self._supernodes = supernodes
        self._links = link.links
        self._counts = context.counts
        self._serves_until = float("-inf")
        self.load = RelayLoad(context, link, settings)
        link.paths.send_across = self.send
        link.links.on_frames(Frame.ROUTED, self._on_routed, ENVELOPE.size)
        own.changed.connect(self._on_own_record)

    def _on_own_record(self, before: Record) -> None:
        if before.supernode != self._own.is_supernode:
            self._serves_until = float("inf") if self._own.is_supernode else self._now() + GRACE_S

    def send(self, to: NodeId, home: NodeId, packets: list[bytes]) -> None:
        own_home = self._return_address(home)
        if home == self._own.id:
            # The peer is our own client, or was: only a link of its own can reach it.
            peer = self._peers.get(to)
            others = [each for each in peer.record.relays if each != home] if peer else []
            if not others:
                return
            home = others[0]
        hop = self._supernodes.get(home)
        if hop is None or not hop.linked:
            # Our own homes first: all who joined by one ticket still have a link to its supernodes.
            homes = self._own.record.homes
            others = [each for each in self._supernodes.ids() if each not in homes] if homes else []
            hop = self._supernodes.nearest(home, others) or self._supernodes.nearest(home)
        if hop and own_home and (packets := self._within_share(hop, to, packets)):
            # The pacer of the whole path has let these through, so they do not wait for this link's.
            self._links.send_many(hop, Frame.ROUTED, packets, ENVELOPE.pack(MAX_HOPS, to, home, own_home))

    def _within_share(self, hop: Peer, to: NodeId, packets: list[bytes]) -> list[bytes]:
        return packets if hop.id == to else self.load.within_share(hop, to, packets)

    def _return_address(self, their_home: NodeId) -> NodeId | None:
        record = self._own.record
        if record.supernode:
            return record.id
        # A supernode that both ends are linked to makes the route one hop each way.
        for each in (their_home, *record.homes):
            if (gateway := self._supernodes.get(each)) and gateway.linked:
                return each
        return next(iter(self._supernodes.ids()), None)

    def _onward(self, home: NodeId, sender: Peer) -> Peer | None:
        """Links outside the routing table lead mostly to the oldest supernodes, so the table wins a tie."""
        nearest = self._supernodes.nearest(home, (sender.id,))
        if nearest is None or nearest.held:
            return nearest
        neighbour = self._supernodes.nearest(home, (sender.id,), held=True)
        if neighbour and bucket(neighbour.id, home) == bucket(nearest.id, home) < bucket(self._own.id, home):
            return neighbour
        return nearest

    def _on_routed(self, sender: Peer, envelope: bytes, packets: list[bytes], direct: bool) -> None:
        """Parses outside bytes."""
        if len(envelope) < ENVELOPE.size or not direct or not all(packets):
            raise MalformedError("a bad envelope")
        hops, to, home, senders_home = ENVELOPE.unpack(envelope)
        if to == self._own.id:
            self._links.on_relayed(packets, senders_home)
            return
        now = self._now()
        hop = self._peers.get(to)
        if (hop is None or not hop.linked) and home != self._own.id:
            hop = self._onward(home, sender)
            if hop and distance(hop.id, home) > distance(self._own.id, home):
                hops = min(hops, DETOUR_HOPS)
        if hop is None or hop.path is None or not 0 < hops <= MAX_HOPS or now > self._serves_until:
            self._counts["relay_no_route"] += len(packets)
            return
        if packets := self._within_share(hop, to, self.load.admit(sender, packets)):
            onward = bytes([hops - 1]) + envelope[1:]
            self._links.send_paced(hop, Frame.ROUTED, packets, onward, sender.id, FRESH_S, "relay_over_line")
